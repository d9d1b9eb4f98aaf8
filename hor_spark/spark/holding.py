"""Caching and checkpointing DataFrames, where the platform allows it.

Serverless platforms refuse both. The rows are then recomputed at each use, with the same result.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

from pyspark import StorageLevel
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame

from hor_spark.progress import log

# How such a platform words its refusal.
_REFUSAL = r"(?i)NOT_SUPPORTED_WITH|(persist|cache|checkpoint).{0,40}not (supported|allowed)"


@contextmanager
def _unless_refused() -> Iterator[None]:
    try:
        yield
    except NotImplementedError:  # Connect raises this for a checkpoint before Spark 4
        pass
    except PySparkException as error:
        if not re.search(_REFUSAL, str(error)):
            raise


@cache
def _warn_once() -> None:
    log.warning(
        "This Spark refuses to persist data, so each pass reads its input again. That is slower, "
        "and the input must not change meanwhile."
    )


def persisted(frame: DataFrame, level: StorageLevel = StorageLevel.MEMORY_AND_DISK) -> DataFrame:
    with _unless_refused():
        return frame.persist(level)
    _warn_once()
    return frame


def let_go(frame: DataFrame, blocking: bool = False) -> None:
    """Unpersist the frame, ignoring any error."""
    with suppress(Exception):  # a lost session must not hide the error that lost it
        frame.unpersist(blocking)


def checkpoint(frame: DataFrame) -> DataFrame:
    """Compute the frame and return its checkpoint. If that is refused, persist and return `frame`.

    A checkpoint is preferred because Spark may reuse a cache for a later read of changed files.
    """
    with _unless_refused():
        return frame.localCheckpoint()
    persisted(frame).count()
    return frame
