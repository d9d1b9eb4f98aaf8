"""One mapped table: its rows, and its mapped values as ids, times, numbers and flags."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.backends.database import Database, FileTable, UnresolvedError
from hor_spark.backends.text import (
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
from hor_spark.clickstream.logs import spellings
from hor_spark.clickstream.logs.complaints import Checked
from hor_spark.clickstream.logs.glimpses import Glimpses
from hor_spark.clickstream.logs.locating import locate, request_for
from hor_spark.clickstream.logs.mapping import FeatureValue, Orders, Table, Value, Views
from hor_spark.clickstream.logs.spellings import is_fraction, is_number, stated, whole_as_such
from hor_spark.errors import InputError, suggestion
from hor_spark.io.storage.places import Place
from hor_spark.io.tables.memory import Memory
from hor_spark.io.tables.opening import Data
from hor_spark.io.tables.parts import clues_of
from hor_spark.io.tables.request import Request, Use, Written, respelled
from hor_spark.io.tables.spelled import CURRENCY, DAY_OR_MONTH_FIRST, READINGS, decimal_mark
from hor_spark.io.tables.survey import TIMES, Survey
from hor_spark.io.tables.text_types import settle
from hor_spark.model.spellings import NO, YES
from hor_spark.model.values import is_text

_ABSENT = (
    "UNRESOLVED_COLUMN|FIELD_NOT_FOUND|not found|Could not find key"  # in either engine's words
)
_REQUIRED = {"optional": False}
_NO_TIME_AT_ALL = "^0000-00-00"  # as MySQL writes it


class Reader:
    """Builds typed columns. Those whose values may lack the type come with their complaints."""

    def __init__(
        self, database: Database, source: Data, name: str, table: Table, zone: str, memory: Memory
    ) -> None:
        self.name, self.table, self._zone, self._database = name, table, zone, database
        self.files: FileTable | None = None
        self.origin = "a query"  # for the manifest
        self.guesses: dict[str, Any] = {}  # the formats that the built columns' values told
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
        how = table.where, table.unnest, Written.of(table)
        self._glimpses = Glimpses(database, self._steps, self.rows, by_file, self.part, how)

    @property
    def is_text(self) -> bool:
        """Return whether the table is CSV, whose columns have no types of their own."""
        return bool(self.files and self.files.format.is_text and not self.files.format.is_sparse)

    def is_untyped(self, value: Value) -> bool:
        """Return whether this is a column of such a table, whose values must tell its type."""
        return bool(self.is_text and value.column and self.raw(value)[1] == pa.string())

    def part(self, files: Sequence[Place]) -> Rows:
        """Return the rows of some files, each with its file's tag if they are several."""
        assert self.files
        return self._filtered(self.files.table(files, tagged=len(files) > 1))

    def select(self, columns: Mapping[str, Sql], rows: Rows | None = None) -> Rows:
        """Return these columns of the table, or of some of its `rows`."""
        return self._steps.select(columns, rows or self.rows)

    def _filtered(self, rows: Rows) -> Rows:
        """Return the rows that `where` keeps, and of those one for each element of `unnest`."""
        where, nested = self.table.where, self.table.unnest
        rows = f"(SELECT * FROM {rows} WHERE {verbatim(where)})" if where else rows
        if not nested:
            return rows
        names = self._database.schema(rows).names
        if nested not in names:
            raise InputError(f"[{self.name}] has no column {nested!r}. {suggestion(nested, names)}")
        elements = name(nested)
        if refund := getattr(self.table, "refund", None):  # that of a whole order lists nothing
            flag = verbatim(refund.sql) if refund.sql else name(refund.column)
            is_refund = among(f"lower(CAST({flag} AS STRING))", YES)
            elements = f"if({is_refund} AND $is_empty({elements}), $listing(NULL), {elements})"
        columns = {own: name(own) for own in names} | {nested: f"$unnest({elements})"}
        return f"(SELECT {aliased(columns)} FROM {rows})"

    @contextmanager
    def _explaining(self, what: str) -> Iterator[None]:
        try:
            yield
        except UnresolvedError as error:
            mismatch = self.is_text and "DATATYPE_MISMATCH" in str(error)
            hint = " A CSV file's columns are text: write double(NAME)." if mismatch else ""
            raise InputError(f"[{self.name}] cannot use {what}: {error}{hint}") from None

    def has(self, value: Value) -> bool:
        if not value.optional:
            return True
        if value.column:
            return self._find(value.column) is not None
        try:
            self._typed(value)
        except InputError as error:
            if not re.search(_ABSENT, str(error)):
                raise
            return False
        return True

    def _find(self, name: str) -> str | None:
        spelled = respelled(self.schema.names, [name])
        return self.schema.names[spelled.index(name)] if name in spelled else None

    def _typed(self, value: Value) -> tuple[Sql, pa.DataType]:
        if value.sql:
            column = verbatim(re.sub(r"(?i)\s+AS\s+[\w`]+\s*$", "", value.sql))
            if column not in self._types:
                with self._explaining(repr(value.sql)):
                    (own,) = self._database.schema(f"(SELECT {column} AS own FROM {self.rows})")
                self._types[column] = own.type
            return self.let(column), self._types[column]
        if (found := self._find(value.column or "")) is None:
            raise InputError(
                f"[{self.name}] has no column {value.column!r}. "
                + suggestion(value.column or "", self.schema.names)
            )
        with self._explaining(repr(value.column)):
            if self.schema.names.count(found) > 1:
                raise UnresolvedError("several columns have that name.")
        return name(found), self.schema.field(found).type

    def raw(self, value: Value | None) -> tuple[Sql, pa.DataType]:
        """Return the value, null where it is listed as missing, and its type."""
        if value is None or not self.has(value):
            return NO_TEXT, pa.string()
        column, dtype = self._typed(value)
        if pa.types.is_floating(dtype):
            column = self.let(f"CASE WHEN NOT isnan({column}) THEN {column} END")
        if value.missing:
            spelled = [*value.missing, *(f"{own}.0" for own in value.missing)]
            is_missing = among(self._trimmed(value, column, dtype), spelled)
            column = self.let(f"CASE WHEN NOT {is_missing} THEN {column} END")
        return column, pa.string() if is_text(dtype) else dtype

    def _trimmed(self, value: Value | None, column: Sql, dtype: pa.DataType) -> Sql:
        """Return the column as text. The reader of CSV has trimmed its own already."""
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

    def _stated(self, value: Value | None) -> Sql:
        return self.let(stated(self.let(self._trimmed(value, *self.raw(value)))))

    def text(self, value: Value | None) -> Sql:
        column, dtype = self.raw(value)
        text = self._trimmed(value, column, dtype)
        if is_fraction(dtype):
            return self.let(whole_as_such(f"CAST({column} AS STRING)", text))
        return self.let(f"nullif({text}, '')")

    def id(self, value: Value | None) -> Sql:
        if value is None or is_number(self.raw(value)[1]):
            return self.text(value)
        where = f"[{self.name}] In {self.origin}"
        return self.let(spellings.identifier(self.text(value), self._clues.decimal, where))

    def item(self, table: Views | Orders) -> Sql:
        """Return the product's id, or where that is missing its name."""
        known = [value for value in (table.item, table.item_name) if value and self.has(value)]
        ids = [self.id(value) for value in known] or [
            self.id(table.item.model_copy(update=_REQUIRED))
        ]
        return ids[0] if len(ids) == 1 else self.let(f"coalesce({listed(ids)})")

    def is_zoneless(self, value: Value) -> bool:
        """Return whether the times lack a zone, as far as the first ones tell."""
        dtype, pattern = self.raw(value)[1], self.table.time_format
        if pa.types.is_temporal(dtype):
            return not getattr(dtype, "tz", None)
        if pattern or is_number(dtype):
            return bool(pattern) and not spellings.names_a_zone(pattern or "")
        as_iso = READINGS[self._date_order(value) or "ymd"](self._peek(value)).drop_null()
        return bool(pc.all(pc.match_substring_regex(as_iso, r"^.{10}[ T\d:.]*$")).as_py())

    def time(self, value: Value) -> Sql:
        (column, dtype), pattern = self.raw(value), self.table.time_format
        how = self._zone, pattern, self._date_order(value), self._steps, self._database
        return self.let(spellings.instant(column, dtype, *how))

    def _peek(self, value: Value) -> pa.Array:
        return pa.array(self._glimpses.first(self._stated(value)), pa.string())

    def _date_order(self, value: Value) -> str | None:
        """Return whether the day or the month is first, if the first times have either first."""
        key, dtype = f"time {value.column or value.sql}", self.raw(value)[1]
        if self.table.time_format or self.table.date_format or dtype != pa.string():
            return self.table.date_format
        if key not in self.guesses:
            self.guesses[key] = None
            if any(re.match(DAY_OR_MONTH_FIRST, own) for own in self._peek(value).to_pylist()):
                date = f"regexp_extract({self.text(value)}, {literal(DAY_OR_MONTH_FIRST)}, 0)"
                dates = pa.array(sorted(self._glimpses.distinct(date)), pa.string())
                seen = Survey.of(dates, Use.VALUE)
                holds = f"[{self.name}] In {self.origin}, {value.column or value.sql} holds"
                self.guesses[key] = settle(seen, TIMES, holds, self._clues)
        order: str | None = self.guesses[key]
        return order

    def end_time(self, value: Value) -> Sql:
        """Return the first moment after an inclusive end. A bare date includes its whole day."""
        end, dtype = self.time(value), self.raw(value)[1]
        is_day = spellings.is_whole_day(self.text(value), dtype, self.table.time_format)
        return self.let(f"if({is_day}, {times.next_local_midnight(end, self._zone)}, {end} + 1)")

    def number(self, value: Value | None, may_be_percent: bool = False) -> Checked:
        column, dtype = self.raw(value)
        if is_number(dtype) or dtype == pa.bool_() or not (value and self.has(value)):
            return Checked(f"CAST({column} AS DOUBLE)")
        text, seen = self._stated(value), self._peek(value)
        mark = self.table.decimal or decimal_mark(seen) or self._clues.decimal
        currency = min(re.findall(CURRENCY, " ".join(seen.to_pylist())), default=None)
        self.guesses[f"number {value.column or value.sql}"] = mark, currency

        has_point = mark == "point" or (not mark and self._clues.point_is_likely)
        castable = text if has_point else self.let(f"if(contains({text}, '.'), NULL, {text})")
        plain = self.let(spellings.plain_number(castable))
        reading = READINGS[mark or ("likely point" if has_point else "sure")]
        is_allowed = "true" if may_be_percent else f"NOT contains({text}, '%')"
        unread = self.let(f"CASE WHEN {plain} IS NULL AND {is_allowed} THEN {text} END")
        spelled = self.let(self._database.apply(reading, unread))
        number = self.let(f"coalesce({plain}, CAST({spelled} AS DOUBLE))")
        how = f"with a decimal {mark}" if mark else "whose decimal mark is certain"
        checked = self.checked(number, text, value, f"a number {how} (see the option decimal)")
        if not currency:
            return checked
        is_own = among(f"regexp_extract({text}, {literal(CURRENCY)}, 0)", ["", currency])
        foreign = self.complaint(f"NOT {is_own}", text, value, f"in {currency} like the others")
        return Checked(number, (foreign, *checked.complaints))

    def price(self, value: Value | None, divisor: float = 1.0) -> Checked:
        """Return the number, rounded: a division's 5.989999999999999 is the price 5.99."""
        number = self.number(value)
        price = number.value if divisor == 1 else f"{number.value} / {literal(divisor)}"
        return Checked(rounded(price), number.complaints) if value else number

    def flag(self, value: Value | None) -> Checked:
        if value is None:
            return Checked("CAST(NULL AS BOOLEAN)")
        text = self._stated(value)
        yes, no = (among(self.let(f"lower({text})"), words) for words in (YES, NO))
        flag = self.let(f"CASE WHEN {yes} THEN true WHEN {no} THEN false END")
        return self.checked(flag, text, value, "yes or no")

    def flag_or_time(self, value: Value | None) -> Checked:
        """Return whether something has happened: it says yes, or when. A placeholder says no."""
        dtype = self.raw(value)[1]
        if value is None or dtype == pa.bool_():
            return self.flag(value)
        flag, text = self.flag(value).value, self._stated(value)
        if pa.types.is_temporal(dtype):
            time = self.time(value)
        else:  # either order of day and month says that there was a time
            rest = self.let(f"CASE WHEN {flag} IS NULL THEN {text} END")
            how = self._steps, self._database
            orders = [(None, "dmy"), (None, "mdy"), (self.table.time_format, None)]
            read = (spellings.instant(rest, pa.string(), "UTC", *o, *how) for o in orders if any(o))
            time = self.let(f"coalesce({listed(map(self.let, read))})")
        happened = f"""CASE WHEN {flag} IS NOT NULL THEN {flag}
            WHEN {time} IS NOT NULL THEN {spellings.plausible(f"nullif({time}, 0)")} IS NOT NULL
            WHEN {matches(text, _NO_TIME_AT_ALL)} THEN false END"""
        return self.checked(self.let(happened), text, value, "yes, no or a time")

    def feature(self, value: FeatureValue) -> Sql | Checked:
        if value.type == "number":
            return self.number(value, may_be_percent=True)
        if value.type == "category":
            return self.text(value)
        if value.type == "is-missing":
            return f"CAST({self.text(value)} IS NULL AS INT)"
        if value.type == "months-since":  # here the month's number; the visit subtracts it
            text = self._stated(value)
            is_month = matches(text, r"^\d{4}-(0[1-9]|1[0-2])")
            number = f"CAST(substr({text}, 1, 4) AS INT) * 12 + CAST(substr({text}, 6, 2) AS INT)"
            month = self.let(f"CASE WHEN {is_month} THEN {number} END")
            return self.checked(month, text, value, "a month such as 2017-08")
        column, dtype = self.raw(value)
        is_duration = pa.types.is_duration(dtype) or pa.types.is_interval(dtype)
        return f"$seconds({column})" if is_duration else column

    def find_value(self, column: str, text: str) -> str | None:
        """Return the file and line in which a column holds this text, if that can be found."""
        if not (self.files and self.files.found):
            return None
        return self.files.found.find_value(request_for(self.table), column, text)

    def checked(self, typed: Sql, text: Sql, value: Value, kind: str) -> Checked:
        """Return `typed`, with a complaint wherever it is null though there was a `text`."""
        is_unreadable = f"{typed} IS NULL AND {text} IS NOT NULL"
        return Checked(typed, (self.complaint(is_unreadable, text, value, kind),))

    def complaint(self, when: Sql, text: Sql, value: Value, kind: str) -> Sql:
        """Return the message that `text` is not of this `kind` where `when` holds, else null."""
        before = f"[{self.name}] In {self.origin}, {value.column or value.sql} holds '"
        after = f"', which is not {kind}. Correct it, list it under missing, or convert it by sql."
        return f"CASE WHEN {when} THEN {literal(before)} || {text} || {literal(after)} END"
