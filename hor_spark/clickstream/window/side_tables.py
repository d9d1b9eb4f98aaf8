"""The tables that visits are joined to: users, products, audited views and promotions."""

from collections.abc import Sequence
from dataclasses import dataclass

from hor_spark.backends.database import Database
from hor_spark.backends.sql_text import Rows, Sql, count_where, listed, name
from hor_spark.clickstream.logs.parse_errors import ParseError
from hor_spark.clickstream.logs.sources import SideTable, Sources
from hor_spark.model.funnel import KeyedTable


@dataclass(frozen=True)
class UniqueTable:
    """A table with one row for each key, and what the funnel says of it."""

    rows: Rows
    joinable: Rows  # the same rows, marked for a broadcast join if they are few
    counts: KeyedTable


@dataclass(frozen=True)
class SideTables:
    """The side tables of a mapping. Each is None if the mapping lacks it."""

    users: UniqueTable | None
    items: UniqueTable | None
    audited: UniqueTable | None
    promotions: Rows | None


def read_side_tables(sources: Sources) -> SideTables:
    """Read each side table once. Raises the first parse error."""
    database, promotions = sources.database, None
    users = _unique_table(database, sources.users, ["user_id"], "user_id IS NOT NULL")
    items = _unique_table(database, sources.items, ["item_id"], "item_id IS NOT NULL")
    audited = _unique_table(database, sources.audited, ["user_id", "item_id", "_time"], "true")
    if sources.promotions:
        promotions = database.cached(sources.promotions.rows)
        _fetch_checked(database, promotions)
    return SideTables(users, items, audited, promotions)


def _unique_table(
    database: Database, table: SideTable | None, keys: Sequence[str], is_kept: Sql
) -> UniqueTable | None:
    """Reduce a table to one row per key, keep the keys where `is_kept`, and count them."""
    if table is None:
        return None
    values = [column for column in table.columns if column not in keys]
    # Cached first, or the filter would read each id a second time.
    rows = database.cached(one_row_per_key(table.rows, keys, values))
    rows = f"(SELECT * FROM {rows} WHERE {is_kept})"
    count, source_rows, conflicts = _fetch_checked(
        database, rows, "count(*)", "coalesce(sum(_rows), 0)", count_where("_conflict")
    )
    rows = f"(SELECT {listed(map(name, table.columns))} FROM {rows})"
    counts = KeyedTable(keys=count, duplicate_rows=source_rows - count, conflicting_keys=conflicts)
    return UniqueTable(rows, database.small(rows, count, len(table.columns)), counts)


def _fetch_checked(database: Database, rows: Rows, *aggregates: Sql) -> list[int]:
    """Return the aggregates of the rows, or raise their first parse error."""
    ((parse_error, *values),) = database.fetch(
        f"(SELECT {listed(('min(_complaint)', *aggregates))} FROM {rows})"
    )
    if parse_error:
        raise ParseError(parse_error)
    return values


def one_row_per_key(table: Rows, keys: Sequence[str], values: Sequence[str]) -> Rows:
    """Return one row for each key (rule 8).

    Where a key's rows disagree on a value it is unknown, and `_conflict` is set.
    """
    differs = {column: f"min({column}) <> max({column})" for column in map(name, values)}
    agreed = (
        f"if({differ}, NULL, min({column})) AS {column}" for column, differ in differs.items()
    )
    return f"""(
        SELECT {listed((*keys, *agreed))}, count(*) AS _rows, min(_complaint) AS _complaint,
            {" OR ".join((*differs.values(), "false"))} AS _conflict
        FROM {table} GROUP BY {listed(keys)})"""
