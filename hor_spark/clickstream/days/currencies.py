"""Keeping to one currency. In mixed logs, a price in a dearer currency looks like a discount."""

from collections import Counter

from hor_spark.backends.sql_text import Sql, literal
from hor_spark.clickstream.calendar import Period
from hor_spark.clickstream.days.file_index import FileIndex
from hor_spark.errors import InputError, listing


def foreign_lines(currency: str | None) -> dict[str, Sql]:
    """Return the drop reasons for order lines. A line without a currency has that of its view."""
    return {"other_currency": f"_currency <> {literal(currency.upper())}"} if currency else {}


def foreign_views(currency: str | None) -> dict[str, Sql]:
    """Return the drop reasons for views.

    A view without a currency is dropped too, since it may have led to a line that is dropped.
    """
    return foreign_lines(currency) | {"no_currency": "_currency IS NULL"} if currency else {}


def require_one_currency(
    currency: str | None, views: FileIndex, orders: FileIndex, period: Period
) -> None:
    """Raise an `InputError` if no view is in `currency`, or if none is chosen among several.

    Order lines from before the period count too, because they give prices.
    """
    in_views = views.currencies(period.first, period.last)
    if currency and currency.upper() not in in_views:
        available = (
            f"only in {listing(sorted(in_views))}" if in_views else "nor in any other currency"
        )
        raise InputError(f"No view says that it is in {currency!r}, {available}.")
    in_both: Counter[str] = in_views + orders.currencies(None, period.last)
    if not currency and len(in_both) > 1:
        ranked = in_both.most_common(12)
        rows = ", ".join(f"{count:,} in {code}" for code, count in ranked)
        raise InputError(
            f"The logs' rows are in several currencies, which cannot be compared: {rows}. Keep one "
            f'at the top of a pipeline file, as in currency = "{ranked[0][0]}".'
        )
