"""Detecting whether the user works with Spark, without starting or importing it."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# The environment variables that show it, each with the reason that the log gives.
_REASONS = {
    "PYSPARK_GATEWAY_PORT": "this is spark-submit",
    "PYSPARK_SUBMIT_ARGS": "PYSPARK_SUBMIT_ARGS is set",
    "SPARK_REMOTE": "SPARK_REMOTE is set",
}
# The environment variables that show that this machine has its own Spark installation.
_SITE_VARIABLES = ("SPARK_HOME", "SPARK_CONF_DIR", "HADOOP_CONF_DIR")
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
    """Return why the user seems to work with Spark, such as "SPARK_REMOTE is set", or None."""
    if reason := next((text for name, text in _REASONS.items() if name in os.environ), None):
        return reason
    if _is_job.get():
        return "this is a Spark job"
    if "pyspark.sql" in sys.modules:
        from hor_spark.spark.session import running_session

        return "a Spark session is running" if running_session() else None
    return None


def spark_is_set_up() -> str | None:
    """Like `spark_at_hand`, but a Spark installation on this machine counts too.

    Such a Spark may have its own connector for `s3://`, as on Amazon EMR.
    """
    return spark_at_hand() or next(
        (f"{v} is set" for v in _SITE_VARIABLES if v in os.environ), None
    )
