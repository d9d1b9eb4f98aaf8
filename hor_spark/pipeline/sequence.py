"""The one sequence of every run: preflight, rows, fit, gates, publish.

Runs differ in where their rows come from and in where their results go. `seams.py` states what
the sequence asks of those two parts. Nothing here imports PySpark.
"""

from hor_spark import estimators
from hor_spark.pipeline.config import Pipeline, TablePipeline
from hor_spark.pipeline.gates import check_gates
from hor_spark.pipeline.preflight import preflight
from hor_spark.pipeline.rows.table import FromTable
from hor_spark.pipeline.seams import Origin
from hor_spark.progress import Stopwatch, stopwatch
from hor_spark.results import Model


def run_pipeline(pipeline: Pipeline, origin: Origin, watch: Stopwatch) -> Model:
    """Return the model, which is published if it passes the gates. `watch` times the run."""
    with preflight(pipeline, origin) as output, origin.rows(output) as rows:
        options = pipeline.fit.model_copy(update={"engine": rows.engine})
        model = estimators.fit(rows.data, options)
        slot = output.reserve(rows)
        gates = check_gates(pipeline.gates, model, rows.data, options, slot.replaces)
        slot.publish(model, gates, watch)
    return model


def run_table(pipeline: TablePipeline) -> Model:
    """Return the model of a run on a table, such as `hor-spark fit` makes."""
    with stopwatch() as watch:
        return run_pipeline(pipeline, FromTable(pipeline), watch)
