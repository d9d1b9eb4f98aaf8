"""The engine for a pipeline's logs: what in it needs Spark, and what is better served by it."""

from contextlib import suppress

from hor_spark.clickstream.logs.locating import whereabouts
from hor_spark.clickstream.logs.portable import sparks_own
from hor_spark.errors import InputError
from hor_spark.pipeline.config import LogPipeline
from hor_spark.spark.presence import spark_is_set_up
from hor_spark.sql.choice import machine_memory
from hor_spark.storage.places import PathLike, is_s3, without_secrets
from hor_spark.tables.files import find_files
from hor_spark.tables.opening import Data, is_path, is_spark, needs_spark

MOST_BYTES = 64 << 30  # of logs that one machine serves well


def need_of_spark(pipeline: LogPipeline, *outputs: PathLike | None) -> str | None:
    """Return why only Spark can read these logs or write these `outputs`, if that is so."""
    if own := sparks_own(pipeline.mapping):
        return own
    for data in (*_inputs(pipeline), *outputs):
        if is_spark(data):
            return "the source is a Spark DataFrame"
        if needs_spark(data):
            return f"{without_secrets(str(data))} is not on a local disk"
    return None


def use_for_spark(pipeline: LogPipeline, to_memory: bool, *outputs: PathLike | None) -> str | None:
    """Return why "auto" should take Spark, if it should. Visits `to_memory` must fit there."""
    if pipeline.engines.engine != "auto":
        return None
    if pipeline.spark:
        return "the pipeline has a [spark] table"
    if any(map(is_s3, (*_inputs(pipeline), *outputs))) and (sign := spark_is_set_up()):
        return sign
    size = 0
    for path in {str(d) for d in _inputs(pipeline) if is_path(d) and not needs_spark(d)}:
        with suppress(InputError):  # either engine's reader says what is wrong
            size += find_files(path).size
    most = machine_memory() // 16 if to_memory else MOST_BYTES
    return f"the logs have {size / 1e9:,.1f} GB" if size > most else None


def _inputs(pipeline: LogPipeline) -> list[Data]:
    tables = pipeline.mapping.tables().items()
    return [whereabouts(pipeline.source, name, own) for name, own in tables if not own.sql]
