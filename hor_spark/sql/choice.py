"""Which engine runs a job. Nothing here starts Spark or imports it."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import TYPE_CHECKING

from hor_spark.errors import InputError
from hor_spark.options import EngineOptions
from hor_spark.progress import log

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from hor_spark.sql.database import Database

_SIGNS = {
    "PYSPARK_GATEWAY_PORT": "this is spark-submit",
    "PYSPARK_SUBMIT_ARGS": "PYSPARK_SUBMIT_ARGS is set",
    "SPARK_REMOTE": "SPARK_REMOTE is set",
}
_is_job: ContextVar[bool] = ContextVar("is_job", default=False)


@contextmanager
def as_spark_job() -> Iterator[None]:
    """Within this block engine="auto" means Spark, however Python was started."""
    token = _is_job.set(True)
    try:
        yield
    finally:
        _is_job.reset(token)


def using_given(spark: "SparkSession | None") -> AbstractContextManager[object]:
    """Return a block in which the caller's session, if they gave one, is the running one."""
    if spark is None:
        return nullcontext()
    from hor_spark.spark.session import using

    return using(spark)


def machine_memory() -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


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


def choose(options: EngineOptions, needs: str | None, prefers: str | None = None) -> str:
    """Return "spark" or "local", and say which one "auto" took.

    `needs` is a reason why only Spark can do the job, and `prefers` one why it is the better.
    """
    if options.engine == "local" and needs:
        raise InputError(f"engine='local' cannot do this, as {needs}. Use engine='spark'.")
    if options.engine != "auto":
        return options.engine
    if reason := needs or spark_at_hand() or prefers:
        log.info("Engine: Spark, as %s.", reason)
        return "spark"
    log.info("Engine: DuckDB, in this process. engine='spark' would use Spark.")
    return "local"


def opened(
    engine: str,
    options: EngineOptions,
    spark: "SparkSession | None" = None,
    settings: Mapping[str, str] | None = None,
    source: str = "The input",
) -> AbstractContextManager["Database"]:
    """Return the block that holds the chosen engine. `settings` are for a new Spark session."""
    if engine == "local":
        from hor_spark.sql.on_duckdb import on_duckdb

        return on_duckdb(options.memory_limit)
    from hor_spark.spark.session import get_spark
    from hor_spark.sql.on_spark import on_spark

    return on_spark(spark or get_spark(dict(settings or {})), source)
