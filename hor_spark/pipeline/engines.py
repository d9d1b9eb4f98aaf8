"""The engine for a pipeline's logs: what in it needs Spark, and what is better served by it."""

from contextlib import suppress

from hor_spark.clickstream.logs.locating import whereabouts
from hor_spark.clickstream.logs.portable import sparks_own
from hor_spark.errors import InputError
from hor_spark.host.memory import usable_memory
from hor_spark.io.storage.places import PathLike, is_s3, without_secrets
from hor_spark.io.tables.files import find_files
from hor_spark.io.tables.opening import Data, is_path, is_spark, needs_spark
from hor_spark.pipeline.config import LogPipeline
from hor_spark.spark.presence import spark_is_set_up

MOST_ROWS = 10**9  # of logs that one machine serves well
VISIT_BYTES = 400  # that a visit takes in a fit in process, at its peak
_MOST_ROWS_IN_A_BYTE = 20


def need_of_spark(pipeline: LogPipeline, *outputs: PathLike | None) -> str | None:
    """Return why only Spark can read these logs or write these `outputs`, if that is so."""
    if own := sparks_own(pipeline.mapping):
        return own
    for data in (*inputs_of(pipeline), *outputs):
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
    if any(map(is_s3, (*inputs_of(pipeline), *outputs))) and (sign := spark_is_set_up()):
        return sign
    most = usable_memory() // VISIT_BYTES if to_memory else MOST_ROWS
    paths = {str(d) for d in inputs_of(pipeline) if is_path(d) and not needs_spark(d)}
    rows = sum(_rows_in(path, most) for path in paths)
    return f"the logs have about {rows:,} rows" if rows > most else None


def _rows_in(path: str, most: int) -> int:
    """Return an estimate from the newest file, which a night has to open anyway.

    It is 0 for a table too small to hold `most` rows, however well it is packed.
    """
    with suppress(InputError):  # either engine's reader says what is wrong
        files = find_files(path)
        if files.size * _MOST_ROWS_IN_A_BYTE > most:
            return files.extent([max(files.parts, key=lambda part: part.changed)]).rows
    return 0


def inputs_of(pipeline: LogPipeline) -> list[Data]:
    """Return the path, catalog table or DataFrame of each of the mapping's tables."""
    tables = pipeline.mapping.tables().items()
    return [whereabouts(pipeline.source, name, own) for name, own in tables if not own.sql]
