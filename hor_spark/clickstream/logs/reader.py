"""One mapped table: its rows, and its mapped values as ids, times, numbers and flags."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.backends.database import Database, FileTable, UnresolvedError
from hor_spark.backends.sql_text import (
    NO_TEXT,
    Rows,
    Sql,
    Steps,
    aliased,
    among,
    listed,
    literal,
    matches,
    name,
    rounded,
    verbatim,
)
from hor_spark.clickstream import times
from hor_spark.clickstream.logs import parsers
from hor_spark.clickstream.logs.locations import locate, request_for
from hor_spark.clickstream.logs.mapping import FeatureValue, Orders, Table, Value, Views
from hor_spark.clickstream.logs.parse_errors import ParsedColumn, encode_parse_error
from hor_spark.clickstream.logs.parsers import integer_text, is_fraction, is_number, null_if_blank
from hor_spark.clickstream.logs.sniffer import Sniffer
from hor_spark.errors import InputError, suggestion
from hor_spark.io.storage.paths import StoragePath
from hor_spark.io.tables.file_cache import FileCache
from hor_spark.io.tables.merging import clues_of
from hor_spark.io.tables.opening import Data
from hor_spark.io.tables.request import Request, Use, Written, respelled
from hor_spark.io.tables.spelled import CURRENCY, DAY_OR_MONTH_FIRST, PARSERS, decimal_mark
from hor_spark.io.tables.text_profile import TIMES, TextProfile
from hor_spark.io.tables.text_types import settle
from hor_spark.model.spellings import NO, YES
from hor_spark.model.values import is_text

# How Spark and DuckDB say that a column or a field does not exist.
_ABSENT = "UNRESOLVED_COLUMN|FIELD_NOT_FOUND|not found|Could not find key"
_ZERO_DATE = "^0000-00-00"  # how MySQL writes a missing time


class Reader:
    """Builds the SQL that parses a table's mapped values, with parse errors where they can fail."""

    def __init__(
        self,
        database: Database,
        source: Data,
        name: str,
        table: Table,
        zone: str,
        memory: FileCache,
    ) -> None:
        self.name, self.table, self._zone, self._database = name, table, zone, database
        self.files: FileTable | None = None
        self.origin = "a query"  # for the manifest
        self.guesses: dict[str, Any] = {}  # the sniffed formats of the columns built so far
        self._steps = Steps()
        self.let = self._steps.let
        self._types: dict[str, pa.DataType] = {}
        with self._explaining("its source"):
            rows = None
            if not table.sql or "{source}" in table.sql:
                rows, self.origin, self.files = locate(database, source, name, table, memory)
            if table.sql or rows is None:
                rows = database.query(table.sql or "", rows)
            self.rows = self._filtered(rows)
            self.schema = database.schema(self.rows)
        self._clues = (
            self.files.clues if self.files else clues_of("", Request(options=Written.of(table)))
        )
        by_file = self.files if table.is_by_file else None
        read_settings = table.where, table.unnest, Written.of(table)
        self._sniffer = Sniffer(
            database, self._steps, self.rows, by_file, self.read_files, read_settings
        )

    @property
    def is_text(self) -> bool:
        """Return whether the table is CSV, whose columns have no types of their own."""
        return bool(self.files and self.files.format.is_text and not self.files.format.is_sparse)

    def is_untyped(self, value: Value) -> bool:
        """Return whether this is a CSV column, whose type must be inferred from its values."""
        return bool(self.is_text and value.column and self.raw(value)[1] == pa.string())

    def read_files(self, files: Sequence[StoragePath]) -> Rows:
        """Return the rows of these files. If there are several, each is tagged with its file."""
        assert self.files
        return self._filtered(self.files.table(files, tagged=len(files) > 1))

    def select(self, columns: Mapping[str, Sql], rows: Rows | None = None) -> Rows:
        """Return these columns of the table, or of some of its `rows`."""
        return self._steps.select(columns, rows or self.rows)

    def _filtered(self, rows: Rows) -> Rows:
        """Return the rows that `where` keeps, with one row for each element of `unnest`."""
        where, nested = self.table.where, self.table.unnest
        rows = f"(SELECT * FROM {rows} WHERE {verbatim(where)})" if where else rows
        if not nested:
            return rows
        names = self._database.schema(rows).names
        if nested not in names:
            raise InputError(f"[{self.name}] has no column {nested!r}. {suggestion(nested, names)}")
        elements = name(nested)
        if refund := getattr(
            self.table, "refund", None
        ):  # a whole order's refund has an empty list
            flag = verbatim(refund.sql) if refund.sql else name(refund.column)
            is_refund = among(f"lower(CAST({flag} AS STRING))", YES)
            elements = f"if({is_refund} AND $is_empty({elements}), $listing(NULL), {elements})"
        columns = {column: name(column) for column in names} | {nested: f"$unnest({elements})"}
        return f"(SELECT {aliased(columns)} FROM {rows})"

    @contextmanager
    def _explaining(self, subject: str) -> Iterator[None]:
        """Turn an engine's error about unknown names or types into one that names the table."""
        try:
            yield
        except UnresolvedError as error:
            mismatch = self.is_text and "DATATYPE_MISMATCH" in str(error)
            hint = " A CSV file's columns are text: write double(NAME)." if mismatch else ""
            raise InputError(f"[{self.name}] cannot use {subject}: {error}{hint}") from None

    def has(self, value: Value) -> bool:
        """Return False if the value is optional and the table lacks what it needs."""
        if not value.optional:
            return True
        if value.column:
            return self._find_column(value.column) is not None
        try:
            self._resolve(value)
        except InputError as error:
            if not re.search(_ABSENT, str(error)):
                raise
            return False
        return True

    def _find_column(self, name: str) -> str | None:
        """Return the table's own spelling of a column's name, or None if it has no such column."""
        spelled = respelled(self.schema.names, [name])
        return self.schema.names[spelled.index(name)] if name in spelled else None

    def _resolve(self, value: Value) -> tuple[Sql, pa.DataType]:
        """Return the SQL of a mapped column or expression, and its type."""
        if value.sql:
            column = verbatim(re.sub(r"(?i)\s+AS\s+[\w`]+\s*$", "", value.sql))
            if column not in self._types:
                with self._explaining(repr(value.sql)):
                    (probe,) = self._database.schema(f"(SELECT {column} AS probe FROM {self.rows})")
                self._types[column] = probe.type
            return self.let(column), self._types[column]
        if (actual_name := self._find_column(value.column or "")) is None:
            raise InputError(
                f"[{self.name}] has no column {value.column!r}. "
                + suggestion(value.column or "", self.schema.names)
            )
        with self._explaining(repr(value.column)):
            if self.schema.names.count(actual_name) > 1:
                raise UnresolvedError("several columns have that name.")
        return name(actual_name), self.schema.field(actual_name).type

    def raw(self, value: Value | None) -> tuple[Sql, pa.DataType]:
        """Return the value, null where it is listed as missing, and its type."""
        if value is None or not self.has(value):
            return NO_TEXT, pa.string()
        column, dtype = self._resolve(value)
        if pa.types.is_floating(dtype):
            column = self.let(f"CASE WHEN NOT isnan({column}) THEN {column} END")
        if value.missing:
            markers = [*value.missing, *(f"{marker}.0" for marker in value.missing)]
            is_missing = among(self._trimmed(value, column, dtype), markers)
            column = self.let(f"CASE WHEN NOT {is_missing} THEN {column} END")
        return column, pa.string() if is_text(dtype) else dtype

    def _trimmed(self, value: Value | None, column: Sql, dtype: pa.DataType) -> Sql:
        """Return the column as trimmed text. CSV columns were trimmed when they were read."""
        if pa.types.is_floating(dtype):
            return f"$digits({column})"
        if pa.types.is_binary(dtype):
            return f"$trim($of_bytes({column}))"
        if getattr(dtype, "tz", None):
            return f"$of_instant({column})"
        if pa.types.is_decimal(dtype):  # with no room before the point, DuckDB writes .25
            return f"CAST(CAST({column} AS DECIMAL(38, {dtype.scale})) AS STRING)"
        is_trimmed = value and value.column and self.is_text and not self.table.sql
        text = f"CAST({column} AS STRING)"
        return text if is_trimmed or is_number(dtype) else f"$trim({text})"

    def _non_blank(self, value: Value | None) -> Sql:
        return self.let(null_if_blank(self.let(self._trimmed(value, *self.raw(value)))))

    def text(self, value: Value | None) -> Sql:
        """Return the value as text, null if empty. Whole numbers have no decimals."""
        column, dtype = self.raw(value)
        text = self._trimmed(value, column, dtype)
        if is_fraction(dtype):
            return self.let(integer_text(f"CAST({column} AS STRING)", text))
        return self.let(f"nullif({text}, '')")

    def id(self, value: Value | None) -> Sql:
        if value is None or is_number(self.raw(value)[1]):
            return self.text(value)
        where = f"[{self.name}] In {self.origin}"
        return self.let(parsers.identifier(self.text(value), self._clues.decimal, where))

    def item(self, table: Views | Orders) -> Sql:
        """Return the product's id, or where that is missing its name."""
        mapped = [value for value in (table.item, table.item_name) if value and self.has(value)]
        ids = [self.id(value) for value in mapped] or [
            self.id(table.item.model_copy(update={"optional": False}))
        ]
        return ids[0] if len(ids) == 1 else self.let(f"coalesce({listed(ids)})")

    def is_zoneless(self, value: Value) -> bool:
        """Return whether the times lack a zone, judged by the first rows."""
        dtype, pattern = self.raw(value)[1], self.table.time_format
        if pa.types.is_temporal(dtype):
            return not getattr(dtype, "tz", None)
        if pattern or is_number(dtype):
            return bool(pattern) and not parsers.names_a_zone(pattern or "")
        as_iso = PARSERS[self._date_order(value) or "ymd"](self._first_values(value)).drop_null()
        return bool(pc.all(pc.match_substring_regex(as_iso, r"^.{10}[ T\d:.]*$")).as_py())

    def time(self, value: Value) -> Sql:
        """Return the time in microseconds, or null where it is unreadable."""
        (column, dtype), pattern = self.raw(value), self.table.time_format
        arguments = self._zone, pattern, self._date_order(value), self._steps, self._database
        return self.let(parsers.instant(column, dtype, *arguments))

    def _first_values(self, value: Value) -> pa.Array:
        return pa.array(self._sniffer.first_values(self._non_blank(value)), pa.string())

    def _date_order(self, value: Value) -> str | None:
        """Return the order of day and month, as configured or sniffed, or None if not in doubt."""
        key, dtype = f"time {value.column or value.sql}", self.raw(value)[1]
        if self.table.time_format or self.table.date_format or dtype != pa.string():
            return self.table.date_format
        if key not in self.guesses:
            self.guesses[key] = None
            if any(
                re.match(DAY_OR_MONTH_FIRST, text) for text in self._first_values(value).to_pylist()
            ):
                date = f"regexp_extract({self.text(value)}, {literal(DAY_OR_MONTH_FIRST)}, 0)"
                dates = pa.array(sorted(self._sniffer.distinct_values(date)), pa.string())
                survey = TextProfile.of(dates, Use.VALUE)
                message_start = f"[{self.name}] In {self.origin}, {value.column or value.sql} holds"
                self.guesses[key] = settle(survey, TIMES, message_start, self._clues)
        order: str | None = self.guesses[key]
        return order

    def end_time(self, value: Value) -> Sql:
        """Return the first moment after an inclusive end. A bare date includes its whole day."""
        end, dtype = self.time(value), self.raw(value)[1]
        is_day = parsers.is_whole_day(self.text(value), dtype, self.table.time_format)
        return self.let(f"if({is_day}, {times.next_local_midnight(end, self._zone)}, {end} + 1)")

    def number(self, value: Value | None, may_be_percent: bool = False) -> ParsedColumn:
        """Parse a number. The first rows show its decimal mark and any currency sign."""
        column, dtype = self.raw(value)
        if is_number(dtype) or dtype == pa.bool_() or not (value and self.has(value)):
            return ParsedColumn(f"CAST({column} AS DOUBLE)")
        text, first_values = self._non_blank(value), self._first_values(value)
        mark = self.table.decimal or decimal_mark(first_values) or self._clues.decimal
        currency = min(re.findall(CURRENCY, " ".join(first_values.to_pylist())), default=None)
        self.guesses[f"number {value.column or value.sql}"] = mark, currency

        has_point = mark == "point" or (not mark and self._clues.point_is_likely)
        castable = text if has_point else self.let(f"if(contains({text}, '.'), NULL, {text})")
        plain = self.let(parsers.plain_number(castable))
        parser = PARSERS[mark or ("likely point" if has_point else "sure")]
        is_allowed = "true" if may_be_percent else f"NOT contains({text}, '%')"
        unparsed = self.let(f"CASE WHEN {plain} IS NULL AND {is_allowed} THEN {text} END")
        spelled = self.let(self._database.apply(parser, unparsed))
        number = self.let(f"coalesce({plain}, CAST({spelled} AS DOUBLE))")
        notation = f"with a decimal {mark}" if mark else "whose decimal mark is certain"
        checked = self.checked(number, text, value, f"a number {notation} (see the option decimal)")
        if not currency:
            return checked
        is_same_currency = among(f"regexp_extract({text}, {literal(CURRENCY)}, 0)", ["", currency])
        other_currency = self.parse_error(
            f"NOT {is_same_currency}", text, value, f"in {currency} like the others"
        )
        return ParsedColumn(number, (other_currency, *checked.errors))

    def price(self, value: Value | None, divisor: float = 1.0) -> ParsedColumn:
        """Return the number, rounded: a division's 5.989999999999999 is the price 5.99."""
        number = self.number(value)
        price = number.value if divisor == 1 else f"{number.value} / {literal(divisor)}"
        return ParsedColumn(rounded(price), number.errors) if value else number

    def flag(self, value: Value | None) -> ParsedColumn:
        """Parse yes or no, in any of their usual spellings."""
        if value is None:
            return ParsedColumn("CAST(NULL AS BOOLEAN)")
        text = self._non_blank(value)
        yes, no = (among(self.let(f"lower({text})"), words) for words in (YES, NO))
        flag = self.let(f"CASE WHEN {yes} THEN true WHEN {no} THEN false END")
        return self.checked(flag, text, value, "yes or no")

    def flag_or_time(self, value: Value | None) -> ParsedColumn:
        """Return whether something happened, from a yes or a time. A placeholder time means no."""
        dtype = self.raw(value)[1]
        if value is None or dtype == pa.bool_():
            return self.flag(value)
        flag, text = self.flag(value).value, self._non_blank(value)
        if pa.types.is_temporal(dtype):
            time = self.time(value)
        else:  # only whether there is a time matters, so day and month may come in either order
            rest = self.let(f"CASE WHEN {flag} IS NULL THEN {text} END")
            arguments = self._steps, self._database
            formats = [(None, "dmy"), (None, "mdy"), (self.table.time_format, None)]
            attempts = (
                parsers.instant(rest, pa.string(), "UTC", *order, *arguments)
                for order in formats
                if any(order)
            )
            time = self.let(f"coalesce({listed(map(self.let, attempts))})")
        happened = f"""CASE WHEN {flag} IS NOT NULL THEN {flag}
            WHEN {time} IS NOT NULL THEN {parsers.plausible_time(f"nullif({time}, 0)")} IS NOT NULL
            WHEN {matches(text, _ZERO_DATE)} THEN false END"""
        return self.checked(self.let(happened), text, value, "yes, no or a time")

    def feature(self, value: FeatureValue) -> Sql | ParsedColumn:
        """Return a feature's column, parsed as its `type` says."""
        if value.type == "number":
            return self.number(value, may_be_percent=True)
        if value.type == "category":
            return self.text(value)
        if value.type == "is-missing":
            return f"CAST({self.text(value)} IS NULL AS INT)"
        if value.type == "months-since":  # here the month's number; the visit subtracts it
            text = self._non_blank(value)
            is_month = matches(text, r"^\d{4}-(0[1-9]|1[0-2])")
            number = f"CAST(substr({text}, 1, 4) AS INT) * 12 + CAST(substr({text}, 6, 2) AS INT)"
            month = self.let(f"CASE WHEN {is_month} THEN {number} END")
            return self.checked(month, text, value, "a month such as 2017-08")
        column, dtype = self.raw(value)
        is_duration = pa.types.is_duration(dtype) or pa.types.is_interval(dtype)
        return f"$seconds({column})" if is_duration else column

    def find_value(self, column: str, text: str) -> str | None:
        """Return the file and line in which a column holds this text, if that can be found."""
        if not (self.files and self.files.listed):
            return None
        return self.files.listed.find_value(request_for(self.table), column, text)

    def checked(self, typed: Sql, text: Sql, value: Value, kind: str) -> ParsedColumn:
        """Return `typed`, with a parse error wherever it is null although `text` is not."""
        is_unreadable = f"{typed} IS NULL AND {text} IS NOT NULL"
        return ParsedColumn(typed, (self.parse_error(is_unreadable, text, value, kind),))

    def parse_error(self, when: Sql, text: Sql, value: Value, kind: str) -> Sql:
        """Return the error that `text` is not of this `kind` where `when` holds, and else null."""
        column = value.column or value.sql or ""
        before = f"[{self.name}] In {self.origin}, {column} holds '"
        after = f"', which is not {kind}. Correct it, list it under missing, or convert it by sql."
        error = encode_parse_error(self.name, column, before, text, after)
        return f"CASE WHEN {when} THEN {error} END"
