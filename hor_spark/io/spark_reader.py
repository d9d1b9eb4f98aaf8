"""Reading files with Spark, to the same values as `arrow_reader`."""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import reduce
from pathlib import Path

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from hor_spark.engine.spark import SparkSource
from hor_spark.errors import InputError
from hor_spark.frames import named, setting
from hor_spark.io.files import CsvLayout, Files, csv_layouts, spark_uri
from hor_spark.io.text_types import NO_VALUES, PossibleTypes, WantsType
from hor_spark.spellings import NOTHING

_CSV = {"header": "true", "escape": '"', "mode": "FAILFAST"}
_BAD_EXPRESSION = (
    r"\[(CAST_INVALID_INPUT|DIVIDE_BY_ZERO|INVALID_DATETIME_PATTERN|INCONSISTENT_BEHAVIOR_CROSS).*"
)
_PRUNING = "spark.sql.csv.parser.columnPruning.enabled"


def read_spark(spark: SparkSession, files: Files, wants_type: WantsType) -> DataFrame:
    frame = read_untyped(spark, files)
    if files.format != "csv":
        return frame
    return with_types(frame, [name for name in frame.columns if wants_type(name)])


def with_types(frame: DataFrame, names: list[str]) -> DataFrame:
    """Give each named column of trimmed text the first type that all its values have."""
    found = SparkSource(frame).summarize(names, PossibleTypes.of) if names else None
    typed = {}
    for name, dtype in (found.chosen() if found else {}).items():
        value = F.when(~F.lower(named(name)).isin(*NOTHING), named(name))
        typed[name] = (F.lit(None) if dtype == NO_VALUES else value.cast(dtype)).alias(name)
    return frame.select([typed.get(name, named(name)) for name in frame.columns])


def read_untyped(spark: SparkSession, files: Files) -> DataFrame:
    """A CSV file's columns come as trimmed text, with null for empty."""
    places = _uris([files.folder] if files.folder else files.files) or [files.path]
    try:
        if files.format == "parquet":
            return spark.read.option("mergeSchema", "true").parquet(*places)
        if files.format == "json":
            return spark.read.option("mode", "FAILFAST").json(places)
        if not files.files:
            frame = spark.read.options(**_CSV, enforceSchema="false", multiLine="true").csv(places)
            return _trimmed(frame, [name.strip() for name in frame.columns])
    except AnalysisException as error:
        raise InputError(f"{files.path} cannot be read: {first_line(error)}") from None
    parts = [_csv(spark, layout, group) for layout, group in csv_layouts(files).items()]
    return reduce(lambda left, right: left.unionByName(right), parts)


def _uris(paths: Collection[Path]) -> list[str]:
    # Spark reads every path as a glob.
    return [re.sub(r"([\[\]{}*?\\])", r"\\\1", spark_uri(path)) for path in paths]


def _csv(spark: SparkSession, layout: CsvLayout, files: list[Path]) -> DataFrame:
    # A file with line breaks in values cannot be divided among tasks, so only quotes ask for it.
    reader = spark.read.options(**_CSV, sep=layout.separator, multiLine=str(layout.quoted))
    schema = ", ".join(f"c{i} string" for i in range(len(layout.names)))
    return _trimmed(reader.schema(schema).csv(_uris(files)), layout.names)


def _trimmed(frame: DataFrame, names: Collection[str]) -> DataFrame:
    columns = [F.nullif(F.trim(named(column)), F.lit("")) for column in frame.columns]
    return frame.select([column.alias(name) for column, name in zip(columns, names, strict=True)])


def first_line(error: Exception) -> str:
    return str(error).strip().splitlines()[0]


@contextmanager
def strict_reading(spark: SparkSession) -> Iterator[None]:
    """Within this block a broken input file is an `InputError`, whichever action meets it."""
    try:
        # With pruning, Spark does not notice ragged rows.
        with setting(spark, _PRUNING, "false"):
            yield
    except InputError:
        raise
    except Exception as error:
        text = str(error)
        if hasattr(error, "getStackTrace"):
            text += error.getStackTrace() or ""
        if ours := re.search(r"OSError: Unreadable input: (.*)", text):
            raise InputError(ours[1]) from None
        if failed := re.search(_BAD_EXPRESSION, text):
            raise InputError(f"A mapping's sql, where or time_format fails: {failed[0]}") from None
        file = re.search(r"(?:while reading|Could not read footer for) file:? (\S+?)\.?\s", text)
        if not file or "FAILED_READ_FILE" not in text:
            raise
        causes = re.findall(r"Caused by: [\w.$]+: (.*)", text)
        raise InputError(
            f"{file[1]} cannot be read: {causes[-1] if causes else text[:300]}"
        ) from None
