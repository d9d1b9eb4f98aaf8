"""One mapped table: its rows, and its mapped values as ids, times, numbers and flags."""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from hor_spark.clickstream import times
from hor_spark.clickstream.logs.complaints import Checked
from hor_spark.clickstream.logs.locating import locate
from hor_spark.clickstream.logs.mapping import FeatureValue, Table, Value
from hor_spark.errors import InputError, first_line, suggestion
from hor_spark.model.spellings import NO, NOTHING, YES
from hor_spark.spark.frames import named, query, resolved, try_cast
from hor_spark.storage.places import Place
from hor_spark.tables import spelled_numbers
from hor_spark.tables.request import Request, respelled
from hor_spark.tables.spark_reader import SparkFiles

_PEEKED = 200


class _NumberFormat(NamedTuple):
    decimal: spelled_numbers.Decimal | None
    currency: str | None
    point_is_likely: bool


class Reader:
    """Builds typed columns. Those whose values may lack the type come with their complaints."""

    def __init__(
        self, spark: SparkSession, source: Any, name: str, table: Table, zone: str
    ) -> None:
        self.name, self.table, self._zone = name, table, zone
        self._is_sessions_zone = spark.conf.get("spark.sql.session.timeZone") == zone
        self.files: SparkFiles | None = None
        self.origin = "a query"  # for the manifest
        self._time_formats: dict[str, str | None] = {}
        self._number_formats: dict[str, _NumberFormat] = {}
        with self._explaining("its source"):
            if table.sql and "{source}" not in table.sql:
                frame = spark.sql(table.sql)
            else:
                frame, self.origin, self.files = locate(spark, source, name, table)
                frame = query(table.sql, frame) if table.sql else frame
            self.frame = self._filtered(frame)

    @property
    def is_text(self) -> bool:
        """Return whether the table is CSV, whose columns have no types of their own."""
        return bool(self.files and self.files.format == "csv")

    @property
    def guesses(self) -> Mapping[str, object]:
        """Return the formats that the values told, for the columns that have been built."""
        return {**self._time_formats, **self._number_formats}

    def part(self, files: Collection[Place]) -> DataFrame:
        """Return the rows of some files, each with its file's URI if they are several."""
        assert self.files
        return self._filtered(self.files.rows(files, tagged=len(files) > 1))

    def _filtered(self, frame: DataFrame) -> DataFrame:
        return resolved(frame.where(self.table.where) if self.table.where else frame)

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
        spelled = respelled(self.frame.columns, [name])
        return self.frame.columns[spelled.index(name)] if name in spelled else None

    def raw(self, value: Value | None) -> tuple[Column, T.DataType]:
        """Return the value, null where it is listed as missing, and its type."""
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
        if self.is_text and value and value.column and not self.table.sql:
            return column  # the reader has trimmed it, and made the empty ones null
        if isinstance(dtype, T.DoubleType | T.FloatType):
            # Ids that pandas made floats of must still match their integer twins.
            whole = try_cast(column, "decimal(38,0)")
            return F.when(whole == column, whole.cast("string")).otherwise(column.cast("string"))
        return F.nullif(F.trim(column.cast("string")), F.lit(""))

    def time(self, value: Value) -> Column:
        return times.instant(
            *self.raw(value), self._zone, self._time_format(value), self._is_sessions_zone
        )

    def _peek(self, text: Column) -> list[str]:
        return [row[0] for row in self.frame.select(text).limit(_PEEKED).collect() if row[0]]

    def _time_format(self, value: Value) -> str | None:
        """Return the stated pattern; or, for dates such as 13/04/2018, one that a value settles."""
        key, (column, dtype) = f"time {value.column or value.sql}", self.raw(value)
        if self.table.time_format or not isinstance(dtype, T.StringType):
            return self.table.time_format
        if key not in self._time_formats:
            seen = self._peek(text := F.trim(column))
            slashed = [own for own in seen if re.match(times.SLASHED, own)]
            self._time_formats[key] = None
            if 2 * len(slashed) > len(seen):
                order = self.table.date_format or self._date_order(text, value, slashed[0])
                self._time_formats[key] = times.slashed_pattern(max(slashed, key=len), order)
        return self._time_formats[key]

    def _date_order(self, text: Column, value: Value, example: str) -> str:
        fields = (try_cast(F.regexp_extract(text, times.SLASHED, group), "int") for group in (1, 3))
        first, second = self.frame.agg(*map(F.max, fields)).collect()[0]
        if "." in example[:3] or first > 12 >= second:
            return "dmy"
        if second > 12 >= first:
            return "mdy"
        raise InputError(
            f"[{self.name}] In {self.origin}, {value.column or value.sql} holds times such as "
            f"{example!r}, and they do not settle whether the day or the month comes first. Give "
            'their pattern in the mapping, for example time_format = "dd/MM/yyyy HH:mm".'
        )

    def end_time(self, value: Value) -> Column:
        """Return the first moment after an inclusive end. A bare date includes its whole day."""
        whole_day = times.is_whole_day(*self.raw(value), self._time_format(value))
        end = self.time(value)
        return F.when(whole_day, times.next_local_midnight(end, self._zone)).otherwise(end + 1)

    def number(self, value: Value | None) -> Checked:
        column, dtype = self.raw(value)
        if isinstance(dtype, T.NumericType | T.BooleanType) or not (value and self.has(value)):
            return Checked(column.cast("double"))
        text = self._stated(column)
        decimal, currency, point_is_likely = self._number_format(value, column)
        digits = text
        for old, new in spelled_numbers.rewrites(decimal or "point"):
            digits = F.regexp_replace(digits, old, new)
        sign = F.when(text.rlike(spelled_numbers.NEGATIVE), -1).otherwise(1)
        fits = text.rlike(spelled_numbers.pattern(decimal or "point"))
        number = F.when(fits, sign * try_cast(digits, "double"))
        if decimal != "comma":
            number = F.coalesce(try_cast(text, "double"), number)
        if not decimal:
            marked = text.rlike("," if point_is_likely else "[,.]")
            number = F.when(~(marked & text.rlike(spelled_numbers.pattern("comma"))), number)
        mark = f"with a decimal {decimal}" if decimal else "whose decimal mark is certain"
        checked = self.checked(number, text, value, f"a number {mark} (see the option decimal)")
        if not currency:
            return checked
        is_foreign = ~F.regexp_extract(text, spelled_numbers.CURRENCY, 0).isin("", currency)
        foreign = self.complaint(is_foreign, text, value, f"in {currency} like the others")
        return Checked(number, (foreign, *checked.complaints))

    def price(self, value: Value | None) -> Checked:
        """Return the number, rounded: a division's 5.989999999999999 is the price 5.99."""
        number = self.number(value)
        return Checked(F.round(number.column, 9), number.complaints)

    def _number_format(self, value: Value, column: Column) -> _NumberFormat:
        """Return the format as stated, else as the first values or the other columns tell it."""
        key = f"number {value.column or value.sql}"
        if key not in self._number_formats:
            layouts = self.files.layouts.values() if self.files else ()
            clues, seen = (
                Request(options=self.table).clues(self.origin, layouts),
                self._peek(F.trim(column)),
            )
            decimal = self.table.decimal or spelled_numbers.decimal_of(seen) or clues.decimal
            signs = re.findall(spelled_numbers.CURRENCY, " ".join(seen))
            currency = min(signs, default=None)
            self._number_formats[key] = _NumberFormat(decimal, currency, clues.point_is_likely)
        return self._number_formats[key]

    def flag(self, value: Value | None) -> Checked:
        text = self._stated(self.raw(value)[0])
        flag = F.when(F.lower(text).isin(*YES), True).when(F.lower(text).isin(*NO), False)
        return self.checked(flag, text, value, "yes or no")

    def feature(self, value: FeatureValue) -> Column | Checked:
        if value.type == "number":
            return self.number(value)
        if value.type == "category":
            return self.text(value)
        if value.type == "is-missing":
            return self.text(value).isNull().cast("int")
        if value.type == "months-since":  # here the month's number; the visit subtracts it
            text = self._stated(self.raw(value)[0])
            month = F.when(text.rlike(r"^\d{4}-\d\d"), try_cast(F.substring(text, 1, 7), "date"))
            return self.checked(month_number(month), text, value, "a month such as 2017-08")
        return self.raw(value)[0]

    @staticmethod
    def _stated(column: Column) -> Column:
        text = F.trim(column.cast("string"))
        return F.when(~F.lower(text).isin(*NOTHING), text)

    def checked(self, typed: Column, text: Column, value: Value | None, kind: str) -> Checked:
        """Return `typed`, with a complaint wherever it is null though there was a `text`."""
        if value is None:
            return Checked(typed)
        is_unreadable = typed.isNull() & text.isNotNull()
        return Checked(typed, (self.complaint(is_unreadable, text, value, kind),))

    def complaint(self, when: Column, text: Column, value: Value, kind: str) -> Column:
        """Return the message that `text` is not of this `kind` where `when` holds, else null."""
        before = f"[{self.name}] In {self.origin}, {value.column or value.sql} holds '"
        after = f"', which is not {kind}. Correct it, list it under missing, or convert it by sql."
        return F.when(when, F.concat(F.lit(before), text, F.lit(after)))


def month_number(date: Column) -> Column:
    return F.year(date) * 12 + F.month(date)
