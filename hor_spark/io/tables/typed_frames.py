"""Parsing the text columns of DataFrames and Arrow tables, where a column's use needs a type."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.io.tables.casting import retyped
from hor_spark.io.tables.formats.base import row_of
from hor_spark.io.tables.merging import clues_of, to_be_typed
from hor_spark.io.tables.ordered import with_order
from hor_spark.io.tables.request import Request, Use
from hor_spark.io.tables.strays import StrayTextError
from hor_spark.io.tables.text_profile import NUMBERS
from hor_spark.io.tables.text_types import profile_of, refuse_strays, typed
from hor_spark.model.roles import recorded_roles
from hor_spark.model.values import is_text

_NAME = "the table"  # what messages call a table that has no path
_PROBE_ROWS = 1_000  # sampled to see whether a text column is mostly numbers


def in_types(table: Any, request: Request) -> Any:
    """Return an Arrow table or a Spark DataFrame, with text parsed where its use needs a type."""
    clues = clues_of(_NAME, request)
    if not isinstance(table, pa.Table):
        from hor_spark.io.tables.spark_types import with_types
        from hor_spark.spark.frames import arrow_schema

        uses = to_be_typed(arrow_schema(table), False, (), request)
        return with_types(table, uses, clues) if uses else table
    table = with_order(table, request)
    with _naming_the_row(table):
        for name, use in to_be_typed(table.schema, False, (), request).items():
            if (index := table.schema.get_field_index(name)) >= 0:  # unless several have that name
                column = typed(table.column(index).cast(pa.string()), name, use, clues)
                table = retyped(table, index, column)
    return table


def require_no_strays(table: pa.Table, request: Request) -> None:
    """Refuse a numeric column that is text only because of a stray word, as from `read_csv`."""
    if recorded_roles(table.schema):  # a mapping has said which features are categories
        return
    uses, needed = request.every_use(table.column_names), request.needed(table.column_names)
    for name, column in zip(table.column_names, table.columns, strict=True):
        if name in needed and uses[name] in (Use.VALUE, Use.ARM) and is_text(column.type):
            text = column.cast(pa.string())
            starts_as_number = pc.match_substring_regex(text[:_PROBE_ROWS], r"^\W*\d")
            if (pc.mean(starts_as_number).as_py() or 0) > 0.4:
                profile = profile_of(text, uses[name])
                profile.strays[NUMBERS].add_blanks(profile.blanks)
                with _naming_the_row(table):
                    refuse_strays(profile, name, uses[name], clues_of(_NAME, request))


@contextmanager
def _naming_the_row(table: pa.Table) -> Iterator[None]:
    try:
        yield
    except StrayTextError as stray:
        raise stray.at(f"{_NAME}, row {row_of(table, stray.column, stray.value):,}") from None
