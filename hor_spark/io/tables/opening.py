"""Opening whatever the user passes as data, as a table on one of the engines."""

import os
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import pyarrow as pa

from hor_spark.engine.base import Source
from hor_spark.engine.local import LocalSource, StreamedSource
from hor_spark.errors import InputError
from hor_spark.host.spill import Holds, in_memory, spilling
from hor_spark.io.storage.paths import StoragePath, is_remote, is_s3, table_name, without_secrets
from hor_spark.io.tables.arrow_reader import FileRows, read_arrow, streamed
from hor_spark.io.tables.auto_engine import suits_spark
from hor_spark.io.tables.files import find_files, require_existing
from hor_spark.io.tables.ordered import wanted_in_order
from hor_spark.io.tables.pandas_polars import from_pandas, from_polars
from hor_spark.io.tables.request import Request, respelled
from hor_spark.io.tables.strays import StrayTextError
from hor_spark.io.tables.typed_frames import in_types, require_no_strays
from hor_spark.spark.presence import spark_is_set_up

Data = Any  # a Spark, pandas or Polars DataFrame, an Arrow table or a path, or table:NAME


def is_path(data: Data) -> bool:
    return isinstance(data, str | os.PathLike)


def is_spark(data: Data) -> bool:
    """Return whether this is a Spark DataFrame. Before Spark 4, Connect's has its own class."""
    modules = filter(None, map(sys.modules.get, ("pyspark.sql", "pyspark.sql.connect.dataframe")))
    return any(isinstance(data, module.DataFrame) for module in modules)


def is_pandas(data: Data) -> bool:
    return "pandas" in sys.modules and isinstance(data, sys.modules["pandas"].DataFrame)


def is_polars(data: Data) -> bool:
    polars = sys.modules.get("polars")
    return polars is not None and isinstance(data, polars.DataFrame | polars.LazyFrame)


def as_arrow(data: Data, in_order: Collection[str] = ()) -> pa.Table:
    """Convert a table in memory to Arrow. Periods become text, except in the columns `in_order`."""
    if isinstance(data, pa.Table):
        return data
    if isinstance(data, pa.RecordBatch):
        return pa.Table.from_batches([data])
    if is_polars(data):
        return from_polars(data)
    if not is_pandas(data):
        raise InputError(
            "data must be a Spark, pandas or Polars DataFrame, an Arrow table or a path, "
            f"not {type(data).__name__}."
        )
    return from_pandas(data, in_order)


def as_asked(data: Data, request: Request) -> pa.Table:
    """Convert a table in memory to Arrow, in the types that the request's uses call for."""
    names = list(map(str, data.columns)) if is_pandas(data) else []
    return in_types(as_arrow(data, wanted_in_order(names, request)), request)


def renamed(table: Any, names: list[str]) -> Any:
    """Return an Arrow table or a Spark DataFrame with these column names, and its metadata."""
    if names == column_names(table):
        return table
    if isinstance(table, pa.Table):
        return table.rename_columns(names).replace_schema_metadata(table.schema.metadata)
    return table.toDF(*names)


def column_names(table: Any) -> list[str]:
    return table.column_names if isinstance(table, pa.Table) else table.columns


def is_on_disk(data: Data) -> bool:
    return is_path(data) and not is_remote(data) and not table_name(data)


def needs_spark(data: Data) -> bool:
    return is_spark(data) or (is_path(data) and not is_on_disk(data) and not is_s3(data))


@contextmanager
def opened(
    data: Data, engine: str, request: Request | None = None, streams: bool = False
) -> Iterator[Any]:
    """Yield an Arrow table or a Spark DataFrame, by `engine`. Broken files raise `InputError`.

    With `streams`, files that are read in this process come as `FileRows`.
    """
    with _opened(data, engine, request or Request(), streams) as (table, _):
        yield table


@contextmanager
def _opened(
    data: Data, engine: str, request: Request, streams: bool
) -> Iterator[tuple[Any, list[StoragePath]]]:
    """Yield the table, and its files if executors can decode them by themselves."""
    if engine == "auto" and is_s3(data) and spark_is_set_up():
        engine = "spark"
    files = None
    if engine != "spark" and is_path(data) and not needs_spark(data):
        files = find_files(data)
    elif is_on_disk(data):
        require_existing(data)  # before Spark starts
    if engine == "auto":
        engine = (
            "spark" if needs_spark(data) or (files and suits_spark(files, streams)) else "local"
        )
    if engine == "local" and needs_spark(data):
        raise InputError(
            "engine='local' would bring every row of a Spark DataFrame, a catalog table or a "
            "Hadoop URI to the driver. If it is small, pass it as a pandas DataFrame."
        )
    if not (is_path(data) or is_spark(data)):
        require_no_strays(data := as_asked(data, request), request)
    with _naming_the_line(data, request):
        if engine == "spark":
            with _on_spark(data, request) as table_and_files:
                yield table_and_files
        elif files and streams:
            with spilling() as keep:
                yield streamed(files, request, keep), []
        else:
            yield read_arrow(files, request) if files else data, []


@contextmanager
def _on_spark(data: Data, request: Request) -> Iterator[tuple[Any, list[StoragePath]]]:
    from hor_spark.io.tables.spark_errors import strict_reading
    from hor_spark.io.tables.spark_reader import SparkFiles, read_table
    from hor_spark.spark.session import get_spark

    spark = data.sparkSession if is_spark(data) else get_spark()
    with strict_reading(spark, without_secrets(str(data)) if is_path(data) else "The input"):
        if name := table_name(data):
            yield in_types(read_table(spark, name), request), []
        elif is_path(data):
            spark_files = SparkFiles(spark, data, request)
            yield spark_files.typed(), spark_files.plain_parquet
        else:
            yield in_types(data, request) if is_spark(data) else to_spark(spark, data), []


@contextmanager
def _naming_the_line(data: Data, request: Request) -> Iterator[None]:
    """Add the file and line to a `StrayTextError` that is raised in this block."""
    try:
        yield
    except StrayTextError as stray:
        location = None
        if is_path(data) and not table_name(data):
            with suppress(InputError):  # only the session may be able to list the files
                location = find_files(data).find_value(request, stray.column, stray.value)
        raise stray.at(location or stray.where) from None


def to_spark(spark: Any, data: Data) -> Any:
    """Return a pandas DataFrame or an Arrow table as a Spark DataFrame, with its roles."""
    from hor_spark.io.tables.spark_types import for_spark, spark_schema
    from hor_spark.model.roles import recorded_roles
    from hor_spark.model.values import categories, kind_of
    from hor_spark.spark.frames import from_arrow, named

    table = as_arrow(data)
    columns = [
        categories(c) if pa.types.is_dictionary(c.type) and kind_of(c.type) == "category" else c
        for c in table.columns
    ]
    converted = for_spark(pa.table(columns, names=table.column_names)).combine_chunks()
    frame = from_arrow(spark, converted, spark_schema(converted.schema))
    if (roles := recorded_roles(table.schema)) and roles.outcome in frame.columns:
        recorded = named(roles.outcome).alias(roles.outcome, metadata=roles.as_metadata())
        return frame.withColumn(roles.outcome, recorded)
    return frame


@contextmanager
def open_source(
    data: Data, engine: str, request: Request | None = None, holds: Holds = "rows"
) -> Iterator[Source]:
    """Yield the table on its engine, with the requested columns spelled as they were asked for."""
    request = request or Request()
    with _opened(data, engine, request, streams=holds != "rows") as (opened_table, files):
        if isinstance(opened_table, FileRows):
            with nullcontext(in_memory) if holds == "blocks" else spilling() as keep:
                yield StreamedSource(
                    opened_table, respelled(opened_table.schema.names, request.uses), keep
                )
            return
        table = renamed(opened_table, respelled(column_names(opened_table), request.uses))
        if isinstance(table, pa.Table):
            yield LocalSource(table)
            return
        from hor_spark.engine.spark import ParquetSource, SparkSource
        from hor_spark.spark.frames import is_connect

        if files and table is opened_table and not is_connect(table.sparkSession):
            yield ParquetSource(table, [Path(file.path) for file in files])
        else:
            yield SparkSource(table)
