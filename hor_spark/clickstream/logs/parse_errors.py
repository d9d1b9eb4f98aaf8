"""Parsed columns, each with the error messages for values that could not be parsed.

The messages are SQL, so the pass that reads a table also finds its bad values. They go into the
column `_complaint`, whose name is part of the digest that stored days are checked against.
"""

import json
from collections.abc import Mapping
from typing import NamedTuple

from hor_spark.backends.sql_text import NO_TEXT, Sql, listed, literal
from hor_spark.errors import InputError

_SEPARATOR = "\x1f"  # between a message and its details; JSON escapes it, so the details have none


class ParsedColumn(NamedTuple):
    value: Sql
    errors: tuple[Sql, ...] = ()  # each is a message, or null where the value is valid

    def otherwise(self, default: Sql) -> "ParsedColumn":
        """Return the column with `default` in place of null."""
        return ParsedColumn(f"coalesce({self.value}, {default})", self.errors)


def with_parse_error(columns: Mapping[str, Sql | ParsedColumn]) -> dict[str, Sql]:
    """Return the columns' values, and `_complaint`: each row's first parse error, or null."""
    parsed = {
        name: column if isinstance(column, ParsedColumn) else ParsedColumn(column)
        for name, column in columns.items()
    }
    errors = [error for column in parsed.values() for error in column.errors]
    values = {name: column.value for name, column in parsed.items()}
    return values | {"_complaint": f"coalesce({listed([*errors, NO_TEXT])})"}


def encode_parse_error(table: str, column: str, before: str, value: Sql, after: str) -> Sql:
    """Return the message `before` + `value` + `after`, followed by details for `ParseError`."""
    details = json.dumps([table, column, len(before), len(after)])
    return f"{literal(before)} || {value} || {literal(after + _SEPARATOR + details)}"


class ParseError(InputError):
    """A `value` in a `column` of the mapping's `table` could not be parsed.

    It is built from the text that `encode_parse_error` left in `_complaint`.
    """

    def __init__(self, encoded: str) -> None:
        message, _, details = encoded.rpartition(_SEPARATOR)
        super().__init__(message)
        self.table, self.column, before, after = json.loads(details)
        self.value = message[before : len(message) - after]
