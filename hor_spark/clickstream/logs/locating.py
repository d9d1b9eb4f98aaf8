"""Finding a mapped table's rows: in the catalog, in files, or in the source itself."""

from typing import NamedTuple

from pyspark.sql import DataFrame, SparkSession

from hor_spark.clickstream.logs.mapping import Table
from hor_spark.errors import InputError
from hor_spark.storage.places import is_remote, table_name
from hor_spark.tables.opening import Data, is_path, is_spark, to_spark
from hor_spark.tables.request import Request, Use, Written
from hor_spark.tables.spark_reader import SparkFiles, read_table


class Located(NamedTuple):
    frame: DataFrame
    origin: str  # for messages and the manifest
    files: SparkFiles | None = None


def locate(spark: SparkSession, source: Data, name: str, table: Table) -> Located:
    """Return the rows of the mapping's table `name`, before its `sql` and `where`."""
    path = table.path
    if in_catalog := table.table or table_name(path or source):
        return Located(read_table(spark, in_catalog), f"table:{in_catalog}")
    if path and not (is_remote(path) or path.startswith(("/", "file:"))):
        if not is_path(source) or table_name(source):
            raise InputError(f"[{name}] reads {path}, so the source must be its folder.")
        path = f"{str(source).rstrip('/')}/{path}"
    if not path and source is None:
        raise InputError(f"[{name}] has no path, table or sql, and there is no source.")
    if not path and not is_path(source):
        return Located(source if is_spark(source) else to_spark(spark, source), "a DataFrame")
    files = SparkFiles(
        spark,
        path or source,
        Request(dict.fromkeys(table.needed(), Use.TEXT), options=Written.of(table)),
    )
    return Located(files.rows(), files.name, files)
