"""Tables whose files only the session knows: in a format that it has, or on a Connect server."""

import io

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession

from hor_spark.errors import InputError, first_line
from hor_spark.io.storage.places import PathLike, place_of, without_secrets
from hor_spark.io.tables.formats.base import Format
from hor_spark.io.tables.formats.registry import CSV, PARQUET, format_of
from hor_spark.io.tables.lakes.finding import LAKES, lake_at
from hor_spark.io.tables.request import Request
from hor_spark.io.tables.spark_scans import FILE, OnExecutors
from hor_spark.spark.frames import resolved


def by_its_own_reader(spark: SparkSession, path: PathLike) -> DataFrame | None:
    """Return a Delta, Iceberg or Hudi table, if this is its root and the session can read it."""
    lake = lake_at(place_of(path))
    return _loaded(spark, lake.on_spark, lake.location()) if lake and lake.on_spark else None


def _loaded(spark: SparkSession, format_name: str, path: str) -> DataFrame | None:
    try:
        return resolved(spark.read.format(format_name).option("mergeSchema", True).load(path))
    except Exception as error:
        if "DATA_SOURCE_NOT_FOUND" in str(error):
            return None
        if isinstance(error, AnalysisException):
            why = first_line(error).partition("] ")[2].partition(" SQLSTATE")[0]
            raise InputError(f"{without_secrets(path)} cannot be read: {why}") from None
        raise


def on_the_server(spark: SparkSession, path: str, request: Request) -> tuple[DataFrame, Format]:
    """Return a remote table over Spark Connect, whose client cannot list it."""
    folders = [path := path.rstrip("/")]
    while "/" in (above := folders[-1].rpartition("/")[0]).partition("//")[2]:
        folders.append(above)
    for folder in folders:
        for kind in (kind for kind in LAKES if kind.on_spark):
            log = f"{folder}/{kind.log_folder}" + (
                "/*.metadata.json" if kind.log_folder.isalpha() else ""
            )
            if _exists(spark, log):
                frame = _loaded(spark, str(kind.on_spark), path) if folder == path else None
                if frame is None:
                    raise InputError(
                        f"{without_secrets(folder)} is a {kind.kind} table. Over Spark Connect, "
                        f"name that folder, on a server that has {kind.kind}."
                    )
                return frame, PARQUET
    file_format = format_of(path) or PARQUET
    if file_format is CSV:
        top = "\n".join(row[0] for row in spark.read.text(path).limit(200).collect()).encode()
        schema = CSV.layout(io.BytesIO(top), without_secrets(path) + " ", request, 1 << 24).schema
        return OnExecutors(CSV, request, schema, {}).rows(spark, [path]).drop(FILE), CSV
    if (frame := _loaded(spark, file_format.name, path)) is None:
        raise InputError(f"Over Spark Connect, a remote {file_format.name} file cannot be read.")
    return frame, file_format


def _exists(spark: SparkSession, pattern: str) -> bool:
    try:
        resolved(spark.read.format("binaryFile").load(pattern))
    except Exception:  # it does not exist, or we lack permission
        return False
    return True
