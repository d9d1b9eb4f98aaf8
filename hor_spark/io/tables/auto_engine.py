"""Whether engine="auto" reads files with Spark, or in this process because their rows fit."""

from hor_spark.host.memory import usable_memory
from hor_spark.io.tables.files import Files
from hor_spark.progress import log
from hor_spark.spark.presence import spark_at_hand

_LARGE_BYTES = 256 << 20  # on disk. Larger tables go to Spark if the user already works with it.
_COPIES = 3  # a fit's peak memory holds so many copies of the decoded table
_ROW_BYTES = 100  # and so many more bytes for each row


def suits_spark(files: Files, streams: bool) -> bool:
    """Return whether Spark should read these files. A job that `streams` them needs no memory.

    Remote files never go to Spark, since a session that we start could not read a bucket.
    """
    if not files.root.is_local:
        return False
    if files.size > _LARGE_BYTES and spark_at_hand():
        return True
    if streams:
        return False
    extent, memory = files.extent(), usable_memory()
    if is_too_large := _COPIES * extent.size + _ROW_BYTES * extent.rows > memory:
        rows, gigabytes = f"{extent.rows:,}", memory / 1e9
        log.info("Engine: Spark, as about %s records do not fit in %.1f GB.", rows, gigabytes)
    return is_too_large
