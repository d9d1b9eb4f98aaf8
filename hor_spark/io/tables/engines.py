"""Where engine="auto" reads a table of files: in this process, if its rows fit there."""

from hor_spark.host.memory import usable_memory
from hor_spark.io.tables.files import Files
from hor_spark.progress import log
from hor_spark.spark.presence import spark_at_hand

_LARGE_BYTES = 256 << 20  # on disk. A Spark that is at hand takes larger tables.
_COPIES, _ROW_BYTES = 3, 100  # a fit's peak: so many decoded tables, and so much more for each row


def suits_spark(files: Files, streams: bool) -> bool:
    """Return whether Spark should take these files. A job that `streams` them needs no room.

    A Spark that we start could not read a bucket.
    """
    if not files.place.is_local:
        return False
    if files.size > _LARGE_BYTES and spark_at_hand():
        return True
    if streams:
        return False
    extent, memory = files.extent(), usable_memory()
    if is_too_large := _COPIES * extent.size + _ROW_BYTES * extent.rows > memory:
        rows, gigabytes = f"{extent.rows:,}", memory / 1e9
        log.info("Engine: Spark, as about %s rows do not fit in %.1f GB.", rows, gigabytes)
    return is_too_large
