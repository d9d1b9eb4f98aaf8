"""Reading files and catalog tables with Spark, to the same values as `arrow_reader`."""

from collections.abc import Collection, Sequence
from functools import cached_property, partial, reduce
from operator import or_
from typing import Any

import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StringType

from hor_spark.engine.spark import SparkSource
from hor_spark.errors import InputError, first_line
from hor_spark.model.spellings import NOTHING
from hor_spark.spark.frames import is_connect, named, resolved
from hor_spark.storage.places import PathLike, Place, is_remote, without_secrets
from hor_spark.tables import csv_rows
from hor_spark.tables.csv_layout import CsvLayout, csv_layouts, layout_of
from hor_spark.tables.files import Files, find_files, format_of
from hor_spark.tables.request import Request
from hor_spark.tables.text_types import NO_VALUES, SPELLINGS, Clues, PossibleTypes

FILE = "_hor_file"  # a column with the URI of each row's file
_CSV = {"header": "true", "escape": '"', "mode": "FAILFAST"}
_MOST_IRREGULAR = 1 << 30  # bytes of a file that an executor takes whole


def read_table(spark: SparkSession, name: str) -> DataFrame:
    try:
        return resolved(spark.table(name))
    except AnalysisException as error:
        raise InputError(f"table:{name} cannot be read: {first_line(error)}") from None


class SparkFiles:
    """A table of files. Over Spark Connect only the server can list remote ones."""

    def __init__(self, spark: SparkSession, path: PathLike, encoding: str | None = None) -> None:
        self._spark, self._path, self._encoding = spark, str(path), encoding
        self.name = without_secrets(str(path))
        self.found: Files | None = (
            None if is_remote(path) and is_connect(spark) else find_files(path)
        )
        for file in self.found.files if self.found else ():
            if ":" in file.name and file.is_local:
                raise InputError(f"Spark cannot read {file}, as its name has a colon. Rename it.")
        self.format = self.found.format if self.found else format_of(self._path) or "parquet"

    @cached_property
    def layouts(self) -> dict[Place, CsvLayout]:
        return (
            csv_layouts(self.found, self._encoding) if self.found and self.format == "csv" else {}
        )

    def typed(self, request: Request) -> DataFrame:
        frame = self.rows()
        if self.format == "parquet":
            return frame
        texts = {field.name for field in frame.schema if isinstance(field.dataType, StringType)}
        names = [name for name in request.typed_columns(frame.columns) if name in texts]
        return with_types(frame, names, request.clues(self.name, self.layouts.values()))

    def rows(self, only: Collection[Place] | None = None, tagged: bool = False) -> DataFrame:
        """Return the rows of all files, or of `only` some.

        A CSV file's columns are trimmed text, with null for empty.
        """
        files = list(only or (self.found.files if self.found else ()))
        try:
            read = self._csv if self.format == "csv" else self._self_describing
            frame = resolved(read(files, F.col("_metadata.file_path") if tagged else F.lit("")))
        except AnalysisException as error:
            raise InputError(f"{self.name} cannot be read: {first_line(error)}") from None
        return frame if tagged else frame.drop(FILE)

    def _load(self, files: Sequence[Place], schema: Any = None) -> DataFrame:
        reader = self._spark.read.format(self.format).options(mergeSchema=True, mode="FAILFAST")
        if self.found and self.found.is_folder:
            reader = reader.option("basePath", self.found.place.uri)
        reader = reader.schema(schema) if schema else reader
        return reader.load([file.pattern for file in files] or self._path)

    @cached_property
    def _whole(self) -> DataFrame:
        return self._load(self.found.files if self.found else ())

    def _self_describing(self, files: Sequence[Place], tag: Column) -> DataFrame:
        is_all = not self.found or len(files) == len(self.found.entries)
        frame = self._whole if is_all else self._load(files, self._whole.schema)
        if "_corrupt_record" in frame.columns and self.format == "json":
            raise InputError(f"{self.name} is not JSON Lines, which has one object on each line.")
        return frame.withColumn(FILE, tag)

    def _csv(self, files: Sequence[Place], tag: Column) -> DataFrame:
        if not self.found:
            top = self._spark.read.text(self._path).limit(200).collect()
            layout = layout_of("\n".join(row[0] for row in top).encode(), self.name, None, True)
            return self._careful([self._path], layout.names)
        groups: dict[CsvLayout | None, list[str]] = {}
        sizes = {entry.path: entry.size for entry in self.found.entries}
        for file in files:
            layout = self.layouts[file]
            if layout.irregular and sizes[file.path] > _MOST_IRREGULAR:
                raise InputError(
                    f"{file} is not plain UTF-8 CSV with its header on top, and such a file may "
                    f"have at most {_MOST_IRREGULAR >> 20:,} MB. Convert or split it."
                )
            groups.setdefault(None if layout.irregular else layout, []).append(file.pattern)
        names = next(iter(self.layouts.values())).names
        parts = [
            self._plain(uris, shared, tag) if shared else self._careful(uris, names)
            for shared, uris in groups.items()
        ]
        ordered = [part.select(*map(named, (*names, FILE))) for part in parts]
        return reduce(lambda left, right: left.union(right), ordered)

    def _plain(self, uris: list[str], layout: CsvLayout, tag: Column) -> DataFrame:
        # With line breaks in values a file cannot be divided among tasks, so they need quotes.
        reader = self._spark.read.options(**_CSV, sep=layout.separator, multiLine=layout.quoted)
        reader = reader.options(ignoreLeadingWhiteSpace=True, ignoreTrailingWhiteSpace=True)
        places = [f"c{i}" for i in range(len(layout.names))]
        frame = reader.schema(", ".join(f"{place} string" for place in places)).csv(uris)
        columns = [F.col(place) for place in places]
        if layout.quoted:
            columns = [F.nullif(F.trim(column), F.lit("")) for column in columns]
        is_row = F.coalesce(*columns).isNotNull()
        if not layout.surely_encoded:
            fault = (
                f"Unreadable input: {self.name} is not valid UTF-8 text throughout. Name its "
                "encoding with the option encoding, such as 'windows-1252', or 'utf-8' to go on."
            )
            garbled = reduce(or_, (F.col(place).contains("\ufffd") for place in places))
            is_row = F.when(garbled, F.raise_error(fault).isNull()).otherwise(is_row)
        return frame.where(is_row).select(*columns, tag).toDF(*layout.names, FILE)

    def _careful(self, uris: list[str], names: Sequence[str]) -> DataFrame:
        files = self._spark.read.format("binaryFile").load(uris)
        schema = ", ".join(f"c{i} string" for i in range(len(names) + 1))
        read = partial(csv_rows.on_executors, names, self._encoding)
        return (
            files.select("_metadata.file_path", "content")
            .mapInArrow(read, schema)
            .toDF(*names, FILE)
        )


def with_types(frame: DataFrame, names: list[str], clues: Clues) -> DataFrame:
    """Return the frame, each named column of trimmed text as the first type of all its values."""
    found = SparkSource(frame).summarize(names, PossibleTypes.of) if names else None
    typed = {}
    for name, possible in found.by_column.items() if found else ():
        if chosen := possible.choose(name, clues):
            typed[name] = _as(chosen, named(name)).alias(name)
    return frame.select([typed.get(name, named(name)) for name in frame.columns])


def _as(spelling: str, text: Column) -> Column:
    if spelling == NO_VALUES:
        return F.lit(None)
    value, to_plain = F.when(~F.lower(text).isin(*NOTHING), text), SPELLINGS[spelling].to_plain
    if to_plain:
        # The very function that the in-process engine applies.
        convert: Any = F.pandas_udf
        value = convert(lambda texts: to_plain(pa.array(texts, pa.string())).to_pandas(), "string")(
            value
        )
    return value.cast(SPELLINGS[spelling].dtype)
