"""The tables that visits are joined to: users, products, audited views and promotions."""

from collections.abc import Sequence
from dataclasses import dataclass

from hor_spark.backends.database import Database
from hor_spark.backends.text import Rows, Sql, count_where, listed, name
from hor_spark.clickstream.logs.sources import SideTable, Sources
from hor_spark.clickstream.window.period import one_row_per_key
from hor_spark.errors import InputError
from hor_spark.model.funnel import KeyedTable


@dataclass(frozen=True)
class Keyed:
    """A table with one row for each key, and what the funnel says of it."""

    rows: Rows
    joinable: Rows  # the same, for a join
    counts: KeyedTable


@dataclass(frozen=True)
class References:
    """Each table is None if the mapping has no such one."""

    users: Keyed | None
    items: Keyed | None
    audited: Keyed | None
    promotions: Rows | None


def read_references(sources: Sources) -> References:
    """Return the tables, each read once. Raises the first complaint about a value."""
    database, promotions = sources.database, None
    users = _keyed(database, sources.users, ["user_id"], "user_id IS NOT NULL")
    items = _keyed(database, sources.items, ["item_id"], "item_id IS NOT NULL")
    audited = _keyed(database, sources.audited, ["user_id", "item_id", "_time"], "true")
    if sources.promotions:
        promotions = database.cached(sources.promotions.rows)
        _checked(database, promotions)
    return References(users, items, audited, promotions)


def _keyed(
    database: Database, table: SideTable | None, keys: Sequence[str], is_kept: Sql
) -> Keyed | None:
    if table is None:
        return None
    values = [own for own in table.columns if own not in keys]
    # Cached first, or the filter would read each id a second time.
    rows = database.cached(one_row_per_key(table.rows, keys, values))
    rows = f"(SELECT * FROM {rows} WHERE {is_kept})"
    count, read, conflicts = _checked(
        database, rows, "count(*)", "coalesce(sum(_rows), 0)", count_where("_conflict")
    )
    rows = f"(SELECT {listed(map(name, table.columns))} FROM {rows})"
    counts = KeyedTable(keys=count, duplicate_rows=read - count, conflicting_keys=conflicts)
    return Keyed(rows, database.small(rows, count, len(table.columns)), counts)


def _checked(database: Database, rows: Rows, *figures: Sql) -> list[int]:
    """Return the figures, unless some row has a complaint."""
    ((complaint, *found),) = database.fetch(
        f"(SELECT {listed(('min(_complaint)', *figures))} FROM {rows})"
    )
    if complaint:
        raise InputError(complaint)
    return found
