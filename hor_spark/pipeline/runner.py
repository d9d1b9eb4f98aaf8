"""A run from top to bottom: preflight, rows, fit, gates, publish.

Every run takes the five steps of `_run_steps`, on logs or on a table, with or without an output.
The module is not called `run.py`, because importing it would hide the function `pipeline.run`.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from hor_spark import estimators
from hor_spark.backends.engine_choice import using_given
from hor_spark.host.signals import cleaning_up_before_exit
from hor_spark.io.storage.paths import PathLike
from hor_spark.pipeline.config import LogPipeline, TablePipeline, read_pipeline
from hor_spark.pipeline.engines import choose_engines
from hor_spark.pipeline.gates import check_gates
from hor_spark.pipeline.preflight import preflight
from hor_spark.pipeline.publish import publish
from hor_spark.pipeline.rows import open_rows
from hor_spark.progress import Stopwatch, stopwatch
from hor_spark.results import Model

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


def _run_steps(
    pipeline: LogPipeline | TablePipeline, spark: "SparkSession | None", watch: Stopwatch
) -> Model:
    """Fit the pipeline's model, publish it if it passes the gates, and return it."""
    with (
        preflight(pipeline, spark) as setup,
        open_rows(pipeline, setup) as rows,
    ):
        model = estimators.fit(rows.data, rows.fit_options, rows.weekly, rows.holds)
        gates = check_gates(pipeline.gates, model, rows, setup.output)
        publish(model, rows, gates, setup.output, watch)
    return model


def run(
    conf: PathLike | Mapping[str, Any], spark: "SparkSession | None" = None, **overrides: Any
) -> Model:
    """Sessionize, fit and report as a pipeline says, and return the model.

    With an output folder, the model, its segments, its report and a manifest are published there,
    and a later run redoes only the days whose logs have changed. Without one, nothing is written
    but the tables that the options `visits` and `scores` ask for. A pipeline with
    `layout = "table"` fits its source as it is, or as its `sql` shapes it.

    Args:
        conf: The pipeline, as a TOML file or as a dict with the same content. "jd", "events",
            "ga4" and "receipts" stand for a pipeline with that layout and nothing else.
        spark: The session to use. By default it is the running one. Without one, local files
            are done in this process, and all else in a new one with the `[spark]` settings.
        **overrides: What replaces the pipeline's own values: `source`, `output`, `audited` (a
            file of audited views), `engine`, `memory_limit`, and any option of the period, of
            sessionizing, of the fit, of the gates or of publishing. None means "not given".

    Returns:
        The fitted `TreeModel`, or a `ForestModel` if `trees` is set.

    Raises:
        InputError: The pipeline, an option or the input has a mistake.
        GateError: A gate stopped the run. Nothing was published.

    Example:
        >>> import hor_spark
        >>> model = hor_spark.run("jd", source="data/demo", output="out/demo", max_depth=2)
        >>> segments = model.segments()
    """
    with cleaning_up_before_exit(), stopwatch() as watch, using_given(spark):
        pipeline = read_pipeline(conf, overrides)
        if isinstance(pipeline, LogPipeline):
            return _run_steps(pipeline, spark, watch)
        if choose_engines(pipeline).rows == "spark":
            from hor_spark.spark.session import get_spark

            get_spark(pipeline.spark)  # or the fit would start a session without these settings
        return run_table(pipeline)


def run_table(pipeline: TablePipeline) -> Model:
    """Run a pipeline on a table, as `hor-spark fit` does, and return the model."""
    with stopwatch() as watch:
        return _run_steps(pipeline, None, watch)
