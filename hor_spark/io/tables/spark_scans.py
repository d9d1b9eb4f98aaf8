"""Files of one layout as a Spark DataFrame: by Spark's own reader, or by ours on executors."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_
from urllib.parse import unquote, urlsplit

import pyarrow as pa
from pyspark.sql import Column, DataFrame, DataFrameReader, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from hor_spark.errors import InputError, listing
from hor_spark.io.storage.paths import without_secrets
from hor_spark.io.tables.formats.base import FileLayout, Format
from hor_spark.io.tables.lakes.base import Values
from hor_spark.io.tables.merging import conformed, names_in_file
from hor_spark.io.tables.request import Request
from hor_spark.io.tables.spark_types import for_spark, spark_schema
from hor_spark.io.tables.streams import explaining_read_errors
from hor_spark.spark.frames import named

Columns = dict[str, Column]
Finished = tuple[DataFrame, Columns]  # the filtered rows, and the columns to select from them

FILE = "_hor_file"  # a column with the URI of each row's file
# Options that make Spark's CSV reader agree with ours.
_CSV = {"escape": '"', "unescapedQuoteHandling": "RAISE_ERROR", "maxCharsPerColumn": "4000000"}
_CSV |= {"ignoreLeadingWhiteSpace": "true", "ignoreTrailingWhiteSpace": "true"}


@dataclass(frozen=True)
class Scan:
    """Spark's own reader, for files whose partition `folders` lie directly below `base`."""

    spark: SparkSession
    format: Format
    request: Request
    layout: FileLayout
    base: str | None
    folders: tuple[str, ...]

    def file_schema(self, uris: Sequence[str]) -> T.StructType:
        """Return the files' columns as Spark is to read them."""
        return self._reader().load(list(uris)).schema

    def rows(self, uris: Sequence[str], file_schema: T.StructType) -> DataFrame:
        """Return the files' columns, their partition columns as text, and `FILE`."""
        folders = [T.StructField(name, T.StringType()) for name in self.folders]
        reader = self._reader().schema(T.StructType([*file_schema, *folders]))
        frame = (reader.option("basePath", self.base) if self.base else reader).load(list(uris))
        frame, columns = self._finished(
            frame, {name: named(name) for name in file_schema.names}, uris
        )
        columns |= {name: named(name) for name in self.folders}
        columns[FILE] = F.col("_metadata.file_path")
        return frame.select([column.alias(name) for name, column in columns.items()])

    def _reader(self) -> DataFrameReader:
        reader = self.spark.read.format(self.format.name)
        return reader.options(mode="FAILFAST", **self.layout.on_spark or {})

    def _finished(self, frame: DataFrame, columns: Columns, uris: Sequence[str]) -> Finished:
        return frame, columns


class CsvScan(Scan):
    def file_schema(self, uris: Sequence[str]) -> T.StructType:
        indexes = range(len(self.layout.schema))
        return T.StructType([T.StructField(f"_hor_{i}", T.StringType()) for i in indexes])

    def _reader(self) -> DataFrameReader:
        return super()._reader().options(**_CSV)

    def _finished(self, frame: DataFrame, columns: Columns, uris: Sequence[str]) -> Finished:
        columns = dict(zip(self.layout.schema.names, columns.values(), strict=True))
        is_row = F.coalesce(*columns.values()).isNotNull() | F.lit(len(columns) == 1)
        if not self.layout.is_whole:  # further down, it may repeat its header or not be UTF-8
            is_row &= reduce(
                or_, (~column.eqNullSafe(n) for n, column in list(columns.items())[:3])
            )
        if not (self.layout.is_whole or self.request.options.encoding):
            message = (
                f"Unreadable input: {uris[0]}{', or a part like it,' * (len(uris) > 1)} is not "
                "UTF-8 throughout. Set encoding to 'windows-1252', say, or to 'utf-8' to go on."
            )
            garbled = reduce(or_, (column.contains("\ufffd") for column in columns.values()))
            is_row = F.when(garbled, F.raise_error(message).isNull()).otherwise(is_row)
        if (self.layout.on_spark or {})["multiLine"] == "True":
            columns = {
                name: F.nullif(F.trim(column), F.lit("")) for name, column in columns.items()
            }
        # The condition is made nondeterministic, so that Spark infers no constraints from it. It
        # would infer one for each mix of the columns' old and new names, and 17 columns fill the
        # driver.
        return frame.where(F.when(F.spark_partition_id() >= 0, is_row)), columns


class ParquetScan(Scan):
    """Spark has no type for nanoseconds, which pandas writes, but takes them as integers."""

    def file_schema(self, uris: Sequence[str]) -> T.StructType:
        if not (nanoseconds := self._in_nanoseconds()):
            return super().file_schema(uris[:1])
        fields = [
            (f.name, pa.int64() if f.name in nanoseconds else f.type) for f in self.layout.schema
        ]
        return spark_schema(pa.schema(fields))

    def _finished(self, frame: DataFrame, columns: Columns, uris: Sequence[str]) -> Finished:
        nanoseconds = self._in_nanoseconds().items()
        return frame, columns | {
            name: _from_nanoseconds(columns[name], tz) for name, tz in nanoseconds
        }

    def _in_nanoseconds(self) -> dict[str, bool]:
        """Return the timestamp columns in nanoseconds, and whether each has a zone."""
        times = (field for field in self.layout.schema if pa.types.is_timestamp(field.type))
        return {field.name: bool(field.type.tz) for field in times if field.type.unit == "ns"}


SCANS = {"csv": CsvScan, "json": Scan, "parquet": ParquetScan}


def _from_nanoseconds(nanoseconds: Column, is_instant: bool) -> Column:
    instant = F.timestamp_micros(F.call_function("div", nanoseconds, F.lit(1_000)))
    if is_instant:
        return instant
    since_epoch = instant - F.timestamp_micros(F.lit(0))
    return F.expr("TIMESTAMP_NTZ '1970-01-01 00:00:00'") + since_epoch


@dataclass(frozen=True)
class OnExecutors:
    """Our own reader, run on executors. It reads each file whole, and adds the column `FILE`."""

    format: Format
    request: Request
    table: pa.Schema
    # Each file's partition values and encoding, by its key. Over Spark Connect it may be empty.
    known: Mapping[str, tuple[Values, str | None]]

    def rows(self, spark: SparkSession, uris: Sequence[str]) -> DataFrame:
        files = spark.read.format("binaryFile").load(list(uris))
        # `mapInArrow` cannot resolve names with dots, so columns are named by position meanwhile.
        positional = pa.schema(
            [(f"c{i}", dtype) for i, dtype in enumerate([*self.table.types, pa.string()])]
        )
        rows = files.select("_metadata.file_path", "content").mapInArrow(
            self._read, spark_schema(positional)
        )
        return rows.toDF(*self.table.names, FILE)

    def _read(self, files: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for uri, content in (file for batch in files for file in zip(*batch.columns, strict=True)):
            name = without_secrets(unquote(uri.as_py()))
            values, encoding = self.known.get(unquote(urlsplit(uri.as_py()).path), ({}, None))
            if encoding == "cp1252":  # only the whole file can show that none of it is UTF-8
                encoding = None
            request = self.request.with_encoding(encoding or self.request.options.encoding)
            with explaining_read_errors(name):
                rows, _ = self.format.read(pa.BufferReader(content.as_buffer()), name, request)
            present = names_in_file(rows.schema, self.table)
            lacking = [
                column for column in request.needed(self.table.names) if column not in present
            ]
            if lacking and not self.known:
                raise InputError(f"{name} lacks the columns {listing(lacking)}.")
            table = for_spark(conformed(rows, values, self.table, name))
            table = table.append_column(FILE, pa.repeat(uri.cast(pa.string()), len(table)))
            yield from table.rename_columns([f"c{i}" for i in range(table.num_columns)]).to_batches(
                65_536
            )
