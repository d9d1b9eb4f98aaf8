"""The signs that a user works with Spark. Nothing here starts it or imports it."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_SIGNS = {
    "PYSPARK_GATEWAY_PORT": "this is spark-submit",
    "PYSPARK_SUBMIT_ARGS": "PYSPARK_SUBMIT_ARGS is set",
    "SPARK_REMOTE": "SPARK_REMOTE is set",
}
_OF_A_SITE = ("SPARK_HOME", "SPARK_CONF_DIR", "HADOOP_CONF_DIR")
_is_job: ContextVar[bool] = ContextVar("is_job", default=False)


@contextmanager
def as_spark_job() -> Iterator[None]:
    """Within this block engine="auto" means Spark, however Python was started."""
    token = _is_job.set(True)
    try:
        yield
    finally:
        _is_job.reset(token)


def spark_at_hand() -> str | None:
    """Return the sign that the user works with Spark, if there is one."""
    if sign := next((words for name, words in _SIGNS.items() if name in os.environ), None):
        return sign
    if _is_job.get():
        return "this is a Spark job"
    if "pyspark.sql" in sys.modules:
        from hor_spark.spark.session import running_session

        return "a Spark session is running" if running_session() else None
    return None


def spark_is_set_up() -> str | None:
    """Return the same, or else the sign that this machine has a Spark of its own.

    Such a Spark may have its own way to `s3://`, as on Amazon EMR.
    """
    return spark_at_hand() or next((f"{v} is set" for v in _OF_A_SITE if v in os.environ), None)
