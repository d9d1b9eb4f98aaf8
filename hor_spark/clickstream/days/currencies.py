"""Logs in several currencies, where the smaller numbers would look like discounts."""

from collections import Counter

from hor_spark.backends.text import Sql, literal
from hor_spark.clickstream.calendar import Period
from hor_spark.clickstream.days.ledger import Ledger
from hor_spark.errors import InputError, listing


def foreign_lines(kept: str | None) -> dict[str, Sql]:
    """Return the reasons to drop a line. One that states no currency has that of its view."""
    return {"other_currency": f"_currency <> {literal(kept.upper())}"} if kept else {}


def foreign_views(kept: str | None) -> dict[str, Sql]:
    """Return the same for a view. Without a currency it may have led to a line that is dropped."""
    return foreign_lines(kept) | {"no_currency": "_currency IS NULL"} if kept else {}


def require_one_currency(kept: str | None, views: Ledger, orders: Ledger, period: Period) -> None:
    """Stop unless the rows that count can be compared. Lines before the period give prices."""
    seen = views.currencies(period.first, period.last)
    if kept and kept.upper() not in seen:
        has = f"only in {listing(sorted(seen))}" if seen else "nor in any other currency"
        raise InputError(f"No view says that it is in {kept!r}, {has}.")
    found: Counter[str] = seen + orders.currencies(None, period.last)
    if not kept and len(found) > 1:
        ranked = found.most_common(12)
        rows = ", ".join(f"{count:,} in {own}" for own, count in ranked)
        raise InputError(
            f"The logs' rows are in several currencies, which cannot be compared: {rows}. Keep one "
            f'at the top of a pipeline file, as in currency = "{ranked[0][0]}".'
        )
