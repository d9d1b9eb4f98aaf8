"""One mapped table: its rows, and its mapped values as ids, times, numbers and flags."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from hor_spark.clickstream import times
from hor_spark.clickstream.mapping import FeatureValue, Table, Value
from hor_spark.errors import InputError, suggestion
from hor_spark.frames import named
from hor_spark.io import tables
from hor_spark.io.files import find_files, is_remote
from hor_spark.io.spark_reader import first_line, read_untyped
from hor_spark.spellings import NO, NOTHING, YES


class Reader:
    """Builds typed columns. `complaints` collects the values that do not have their type."""

    def __init__(
        self, spark: SparkSession, source: Any, name: str, table: Table, zone: str
    ) -> None:
        self.name = name
        self.is_text = False  # a CSV file, whose columns have no types of their own
        self.complaints: list[Column] = []
        self._table, self._zone = table, zone
        with self._explaining("its source"):
            frame = self._rows(spark, source)
            self.frame = frame.where(table.where) if table.where else frame

    def _rows(self, spark: SparkSession, source: Any) -> DataFrame:
        table = self._table
        if table.table:
            return spark.table(table.table)
        if table.sql and "{source}" not in table.sql:
            return spark.sql(table.sql)
        frame = self._file_or_frame(spark, source)
        if not table.sql:
            return frame
        escaped = table.sql.replace("{", "{{").replace("}", "}}").replace("{{source}}", "{source}")
        return spark.sql(escaped, source=frame)

    def _file_or_frame(self, spark: SparkSession, source: Any) -> DataFrame:
        path = self._table.path
        if path and not (is_remote(path) or path.startswith(("/", "file:"))):
            if not tables.is_path(source):
                raise InputError(f"[{self.name}] reads {path}, so the source must be its folder.")
            path = f"{str(source).rstrip('/')}/{path}"
        if not path and source is None:
            raise InputError(f"[{self.name}] has no path, table or sql, and there is no source.")
        if not path and not tables.is_path(source):
            return source if tables.is_spark(source) else tables.to_spark(spark, source)
        found = find_files(path or source)
        self.is_text = found.format == "csv"
        return read_untyped(spark, found)

    @contextmanager
    def _explaining(self, what: str) -> Iterator[None]:
        try:
            yield
        except AnalysisException as error:
            mismatch = self.is_text and "DATATYPE_MISMATCH" in str(error)
            hint = " A CSV file's columns are text: write double(NAME)." if mismatch else ""
            raise InputError(
                f"[{self.name}] cannot use {what}: {first_line(error)}{hint}"
            ) from None

    def has(self, value: Value) -> bool:
        return not (value.optional and value.column and self._find(value.column) is None)

    def _find(self, name: str) -> str | None:
        matches = [c for c in self.frame.columns if c.lower() == name.lower()]
        return name if name in matches else next(iter(matches), None)

    def raw(self, value: Value | None) -> tuple[Column, T.DataType]:
        """The value, null where it is listed as missing, and its type."""
        if value is None or not self.has(value):
            return F.lit(None).cast("string"), T.StringType()
        if value.column and self._find(value.column) is None:
            raise InputError(
                f"[{self.name}] has no column {value.column!r}. "
                + suggestion(value.column, self.frame.columns)
            )
        with self._explaining(repr(value.column or value.sql)):
            column = F.expr(value.sql) if value.sql else named(self._find(value.column or "") or "")
            dtype = self.frame.select(column).schema[0].dataType
        if isinstance(dtype, T.DoubleType | T.FloatType):
            column = F.when(~F.isnan(column), column)
        if value.missing:
            text = F.trim(column.cast("string"))
            column = F.when(~text.isin(*value.missing, *(f"{m}.0" for m in value.missing)), column)
        return column, dtype

    def text(self, value: Value | None) -> Column:
        column, dtype = self.raw(value)
        if self.is_text and value and value.column and not self._table.sql:
            return column  # the reader has trimmed it, and made the empty ones null
        if isinstance(dtype, T.DoubleType | T.FloatType):
            # Ids that pandas made floats of must still match their integer twins.
            whole = column.try_cast("decimal(38,0)")
            return F.when(whole == column, whole.cast("string")).otherwise(column.cast("string"))
        return F.nullif(F.trim(column.cast("string")), F.lit(""))

    def time(self, value: Value) -> Column:
        return times.instant(*self.raw(value), self._zone, self._table.time_format)

    def end_time(self, value: Value) -> Column:
        """The first moment after an inclusive end. A bare date includes its whole day."""
        whole_day = times.is_whole_day(*self.raw(value), self._table.time_format)
        end = self.time(value)
        return F.when(whole_day, times.next_local_midnight(end, self._zone)).otherwise(end + 1)

    def number(self, value: Value | None) -> Column:
        column, dtype = self.raw(value)
        if isinstance(dtype, T.NumericType | T.BooleanType):
            return column.cast("double")
        text = self._stated(column)
        return self._checked(text.try_cast("double"), text, value, "a number")

    def flag(self, value: Value | None) -> Column:
        text = self._stated(self.raw(value)[0])
        flag = F.when(F.lower(text).isin(*YES), True).when(F.lower(text).isin(*NO), False)
        return self._checked(flag, text, value, "yes or no")

    def feature(self, value: FeatureValue) -> Column:
        if value.type == "number":
            return self.number(value)
        if value.type == "category":
            return self.text(value)
        if value.type == "is-missing":
            return self.text(value).isNull().cast("int")
        if value.type == "months-since":  # here the month's number; the visit subtracts it
            text = self._stated(self.raw(value)[0])
            month = F.when(text.rlike(r"^\d{4}-\d\d"), F.substring(text, 1, 7).try_cast("date"))
            return self._checked(month_number(month), text, value, "a month such as 2017-08")
        return self.raw(value)[0]

    @staticmethod
    def _stated(column: Column) -> Column:
        text = F.trim(column.cast("string"))
        return F.when(~F.lower(text).isin(*NOTHING), text)

    def _checked(self, typed: Column, text: Column, value: Value | None, kind: str) -> Column:
        if value is not None:
            self.complain(typed.isNull() & text.isNotNull(), text, value, kind)
        return typed

    def complain(self, when: Column, text: Column, value: Value, kind: str) -> None:
        before = f"[{self.name}] {value.column or value.sql} holds '"
        after = f"', which is not {kind}. Correct it, list it under missing, or convert it by sql."
        self.complaints.append(F.when(when, F.concat(F.lit(before), text, F.lit(after))))

    def complaint(self) -> Column:
        """A row's first complaint, or null. Call it after building all the table's columns."""
        return F.coalesce(*self.complaints, F.lit(None).cast("string")).alias("_complaint")


def month_number(date: Column) -> Column:
    return F.year(date) * 12 + F.month(date)
