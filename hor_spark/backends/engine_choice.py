"""Choosing the engine for a job, and opening it. Importing this module does not import Spark."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING

from hor_spark.backends.database import Database
from hor_spark.errors import InputError
from hor_spark.options import EngineOptions
from hor_spark.progress import log
from hor_spark.spark.presence import spark_at_hand

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


def using_given(spark: "SparkSession | None") -> AbstractContextManager[object]:
    """Return a context in which the caller's session, if they gave one, is the running one."""
    if spark is None:
        return nullcontext()
    from hor_spark.spark.session import using

    return using(spark)


def choose(options: EngineOptions, needs: str | None, prefers: str | None = None) -> str:
    """Return "spark" or "local". For engine="auto", log the choice and its reason.

    `needs` is a reason why only Spark can do the job, and `prefers` a reason why Spark is better.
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
) -> AbstractContextManager[Database]:
    """Return a context that yields the engine's `Database`. `settings` are for a new session."""
    if engine == "local":
        from hor_spark.backends.on_duckdb import on_duckdb

        return on_duckdb(options.memory_limit)
    from hor_spark.backends.on_spark import on_spark
    from hor_spark.spark.session import get_spark

    with using_given(spark):
        return on_spark(get_spark(settings), source)
