"""One mapped table: its rows, and its mapped values as ids, times, numbers and flags."""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from hor_spark.clickstream import times
from hor_spark.clickstream.logs.complaints import Checked
from hor_spark.clickstream.logs.locating import locate
from hor_spark.clickstream.logs.mapping import FeatureValue, Table, Value
from hor_spark.errors import InputError, first_line, suggestion
from hor_spark.model.spellings import NO, YES
from hor_spark.spark.frames import named, query, resolved, try_cast
from hor_spark.storage.places import Place
from hor_spark.tables.parts import clues_of
from hor_spark.tables.request import Request, Use, Written, respelled
from hor_spark.tables.spark_reader import SparkFiles
from hor_spark.tables.spark_types import plain_text, stated, surveys
from hor_spark.tables.spelled import (
    CURRENCY,
    DAY_OR_MONTH_FIRST,
    READINGS,
    decimal_mark,
    sure_numbers,
)
from hor_spark.tables.survey import TIMES
from hor_spark.tables.text_types import settle

_PEEKED = 200


class Reader:
    """Builds typed columns. Those whose values may lack the type come with their complaints."""

    def __init__(
        self, spark: SparkSession, source: Any, name: str, table: Table, zone: str
    ) -> None:
        self.name, self.table, self._zone = name, table, zone
        self._is_sessions_zone = spark.conf.get("spark.sql.session.timeZone") == zone
        self.files: SparkFiles | None = None
        self.origin = "a query"  # for the manifest
        self._guesses: dict[str, Any] = {}
        with self._explaining("its source"):
            if table.sql and "{source}" not in table.sql:
                frame = spark.sql(table.sql)
            else:
                frame, self.origin, self.files = locate(spark, source, name, table)
                frame = query(table.sql, frame) if table.sql else frame
            self.frame = self._filtered(frame)
        self._clues = (
            self.files.clues if self.files else clues_of("", Request(options=Written.of(table)))
        )

    @property
    def is_text(self) -> bool:
        """Return whether the table is CSV, whose columns have no types of their own."""
        return bool(self.files and self.files.format.is_text and not self.files.format.is_sparse)

    def is_untyped(self, value: Value) -> bool:
        """Return whether this is a column of such a table, whose values must tell its type."""
        return bool(self.is_text and value.column and self.raw(value)[1] == T.StringType())

    @property
    def guesses(self) -> Mapping[str, object]:
        """Return the formats that the values told, for the columns that have been built."""
        return self._guesses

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
        if value and self.is_untyped(value) and not self.table.sql:
            return column  # the reader has trimmed it, and made the empty ones null
        if isinstance(dtype, T.FractionalType):
            return _whole_as_such(column, column.cast("string"))
        return F.nullif(F.trim(column.cast("string")), F.lit(""))

    def id(self, value: Value | None) -> Column:
        """Return an id. NULL is none, and 3000.0, 3e+03 or 3,000 is 3000. 007 and 123e4 stay."""
        if isinstance(self.raw(value)[1], T.NumericType):
            return self.text(value)
        mark, group = (",", ".") if self._clues.decimal == "comma" else (".", ",")
        digits = rf"(0|[1-9]\d*|[1-9]\d{{0,2}}([{group}]\d{{3}})+)"
        is_number = rf"^-?({digits}([{mark}]0*|[.,]00?)?|\d([.,]\d+[eE]\+?|[eE]\+)\d+)$"
        text = self.text(value)
        number = F.replace(
            F.regexp_replace(text, rf"[{group}](?=\d{{3}})", ""), F.lit(","), F.lit(".")
        )
        is_marked = text.contains(".") | text.contains(",") | text.contains("+")
        lost = F.concat(
            F.lit(f"Unreadable input: [{self.name}] In {self.origin}, the id "),
            text,
            F.lit(" has lost digits, as in a spreadsheet. Export that column as text."),
        )
        return (
            F.when(is_marked & text.rlike(r"^\d[.,]\d{5}E\+1[1-9]$"), F.raise_error(lost))
            .when(is_marked & text.rlike(is_number), _whole_as_such(number, text))
            .otherwise(stated(text))
        )

    def time(self, value: Value) -> Column:
        written = self.table.time_format, self._date_order(value)
        return times.instant(*self.raw(value), self._zone, *written, self._is_sessions_zone)

    def _peek(self, text: Column) -> pa.Array:
        found = self.frame.select(stated(F.trim(text))).limit(_PEEKED).collect()
        return pa.array([row[0] for row in found if row[0]], pa.string())

    def _date_order(self, value: Value) -> str | None:
        """Return whether the day or the month is first, if the first times have either first."""
        key, (column, dtype) = f"time {value.column or value.sql}", self.raw(value)
        if self.table.time_format or self.table.date_format or dtype != T.StringType():
            return self.table.date_format
        if key not in self._guesses:
            self._guesses[key] = None
            if any(re.match(DAY_OR_MONTH_FIRST, own) for own in self._peek(column).to_pylist()):
                date = F.nullif(F.regexp_extract(F.trim(column), DAY_OR_MONTH_FIRST, 0), F.lit(""))
                dates = surveys(self.frame.select(date.alias("day")).distinct(), {"day": Use.VALUE})
                holds = f"[{self.name}] In {self.origin}, {value.column or value.sql} holds"
                self._guesses[key] = settle(dates["day"], TIMES, holds, self._clues)
        return self._guesses[key]

    def end_time(self, value: Value) -> Column:
        """Return the first moment after an inclusive end. A bare date includes its whole day."""
        whole_day = times.is_whole_day(*self.raw(value), self.table.time_format)
        end = self.time(value)
        return F.when(whole_day, times.next_local_midnight(end, self._zone)).otherwise(end + 1)

    def number(self, value: Value | None) -> Checked:
        column, dtype = self.raw(value)
        if isinstance(dtype, T.NumericType | T.BooleanType) or not (value and self.has(value)):
            return Checked(column.cast("double"))
        text, key = self._stated(column), f"number {value.column or value.sql}"
        if key not in self._guesses:
            seen = self._peek(column)
            mark = self.table.decimal or decimal_mark(seen) or self._clues.decimal
            self._guesses[key] = (
                mark,
                min(re.findall(CURRENCY, " ".join(seen.to_pylist())), default=None),
            )
        mark, currency = self._guesses[key]
        has_point = mark == "point" or (not mark and self._clues.point_is_likely)
        plain = try_cast(text if has_point else F.when(~text.contains("."), text), "double")
        read = READINGS[mark] if mark else partial(sure_numbers, has_point)
        number = F.coalesce(plain, plain_text(read, F.when(plain.isNull(), text)).cast("double"))
        how = f"with a decimal {mark}" if mark else "whose decimal mark is certain"
        checked = self.checked(number, text, value, f"a number {how} (see the option decimal)")
        if not currency:
            return checked
        is_foreign = ~F.regexp_extract(text, CURRENCY, 0).isin("", currency)
        foreign = self.complaint(is_foreign, text, value, f"in {currency} like the others")
        return Checked(number, (foreign, *checked.complaints))

    def price(self, value: Value | None) -> Checked:
        """Return the number, rounded: a division's 5.989999999999999 is the price 5.99."""
        number = self.number(value)
        return Checked(F.round(number.column, 9), number.complaints)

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
        return stated(F.trim(column.cast("string")))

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


def _whole_as_such(number: Column, text: Column) -> Column:
    """Return a whole number's digits, so that it matches its integer twin; else the text."""
    exact = try_cast(number, "decimal(38,10)")
    return F.when(exact % 1 == 0, exact.cast("decimal(38,0)").cast("string")).otherwise(text)


def month_number(date: Column) -> Column:
    return F.year(date) * 12 + F.month(date)
