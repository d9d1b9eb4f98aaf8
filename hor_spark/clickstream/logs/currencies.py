"""Logs in several currencies, where the smaller numbers would look like discounts."""

from hor_spark.clickstream.logs.mapping import LogMapping
from hor_spark.clickstream.logs.reader import Reader
from hor_spark.errors import InputError, listing
from hor_spark.sql.text import Sql, literal


def in_one_currency(mapping: LogMapping, views: Reader, orders: Reader) -> list[Sql | None]:
    """Return which of the views count, and which of the orders. None is all of them."""
    kept = mapping.currency and mapping.currency.upper()
    conditions: list[Sql | None] = []
    found: set[str] = set()
    for read, value in ((views, mapping.views.currency), (orders, mapping.orders.currency)):
        currency = f"upper({read.text(value)})"
        own = read.distinct(currency) if value and read.has(value) else set()
        if kept and kept not in own:
            has = f"only {listing(sorted(own))}" if own else "and states no currency at all"
            raise InputError(f"[{read.name}] has no row in {kept!r}, {has}.")
        found |= own
        conditions.append(f"{currency} = {literal(kept)}" if kept else None)
    if len(found) > 1 and not kept:
        raise InputError(
            f"The logs have prices in {listing(sorted(found))}, which cannot be compared. Keep one "
            f'currency at the top of a pipeline file, as in currency = "{min(found)}".'
        )
    return conditions
