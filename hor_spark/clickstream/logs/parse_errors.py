"""Parsed columns, each with the error messages for values that could not be parsed.

The messages are SQL, so the pass that reads a table also finds its bad values. They go into the
column `_complaint`, whose name is part of the digest that stored days are checked against.
"""

from collections.abc import Mapping
from typing import NamedTuple

from hor_spark.backends.text import NO_TEXT, Sql, listed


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
