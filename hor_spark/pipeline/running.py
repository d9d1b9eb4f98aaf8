"""`run`, the main job: a pipeline's configuration in, and a published model out."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from hor_spark.backends.choice import using_given
from hor_spark.host.signals import cleaning_up_before_exit
from hor_spark.io.storage.places import PathLike
from hor_spark.io.tables.opening import needs_spark
from hor_spark.pipeline.config import LogPipeline, read_pipeline
from hor_spark.pipeline.rows.logs import FromLogs
from hor_spark.pipeline.sequence import run_pipeline, run_table
from hor_spark.progress import stopwatch
from hor_spark.results import Model

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


def run(
    conf: PathLike | Mapping[str, Any], spark: "SparkSession | None" = None, **overrides: Any
) -> Model:
    """Sessionize, fit and report as a pipeline says, and return the model.

    With an output folder, the model, its segments, its report and a manifest are published there,
    and a later run redoes only the days whose logs have changed. Without one, nothing is written
    but the tables that the options `visits` and `scores` ask for. A pipeline with
    `layout = "table"` fits its source as it is, or as its `sql` shapes it.

    Args:
        conf: The pipeline, as a TOML file or as a dict with the same content. "jd", "events" and
            "ga4" stand for a pipeline with that layout and nothing else.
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
            return run_pipeline(pipeline, FromLogs(pipeline, spark), watch)
        if pipeline.sql or pipeline.spark or needs_spark(pipeline.source):
            from hor_spark.spark.session import get_spark

            get_spark(pipeline.spark)  # or the fit would start a session without these settings
        return run_table(pipeline)
