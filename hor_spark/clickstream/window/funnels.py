"""The audit's three funnels: how many views, lines and visits each rule removed."""

from collections import Counter
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from hor_spark.clickstream.calendar import Period, date_of
from hor_spark.clickstream.days.first_stage import Days
from hor_spark.clickstream.days.ledger import thin_days
from hor_spark.clickstream.fates import fate, tally
from hor_spark.clickstream.window.stitching import SESSION
from hor_spark.errors import InputError

_VIEW_FATES = ("no_user", "no_time", "no_product", "repeat_view")
_LINE_FATES = ("duplicate", "cancelled", "incomplete", "no_view", "earlier_view", "free")
_VISIT_FATES = ("unlisted_user", "still_open", "only_free", "never_bought", "price_changes")


def of_views(days: Days, formed: int, period: Period) -> dict[str, Any]:
    """From views to the `formed` visits, and what the logs lack."""
    logs = {"views": days.ledgers["views"], "lines": days.ledgers["orders"]}
    fates = logs["views"].fates(period)
    repeats = {"repeat_view": fates.pop(None) - formed}
    examples = {name: own.unreadable_example() for name, own in logs.items()}
    audit = {
        "views": _funnel(formed, {**fates, **repeats}, _VIEW_FATES),
        "unreadable_times": {name: text for name, text in examples.items() if text},
        "period": period.record(),
        "thin_days": {
            name: [str(date_of(day)) for day in thin]
            for name, other in zip(logs, reversed(logs.values()), strict=True)
            if (thin := thin_days(logs[name], other, period))
        },
    }
    absent = [name for name, own in logs.items() if period.last not in own.digests()]
    return audit | ({"missing_on_date": absent} if period.has_end else {})


def of_lines(days: Days, lines: DataFrame, dated: Column, early: Column) -> dict[str, Any]:
    """The `dated` lines are the period's, and the `early` ones were viewed before it."""
    reasons = {"no_view": F.col("viewed").isNull(), "earlier_view": early, "free": F.col("free")}
    paid = ~F.col("free")
    judged = lines.select("_day", "copies", "free", "discounted", fate(reasons))
    others = days.lines.where(F.col("_fate").isNotNull()).select("_day", "copies", "_fate")
    counted = tally(
        judged.unionByName(others, allowMissingColumns=True).where(dated),
        duplicate=F.sum(F.col("copies") - 1),
        paid=F.count_if(paid),
        discounted=F.count_if(paid & F.col("discounted")),
    )
    removed = Counter(counted["removed"]) + days.ledgers["orders"].fates(None)
    removed["duplicate"] = counted["duplicate"]
    return {
        "lines": _funnel(counted["kept"], removed, _LINE_FATES),
        "paid_lines": counted["paid"],
        "discounted_lines": counted["discounted"],
    }


def of_visits(visits: DataFrame, formed: int, order_hours: float) -> dict[str, Any]:
    """`visits` have their fates. Those of unlisted users are gone already."""
    kept = F.col("_fate").isNull()
    sessions = visits.groupBy("_fate", *SESSION).agg(
        F.count("*").alias("visits"),
        F.count_if(kept & (F.col("bought") == 1)).alias("bought"),
        F.count_if(kept & (F.col("discounted") == 1)).alias("discounted"),
    )
    sums = {name: F.sum(name) for name in ("bought", "discounted")}
    counted = tally(sessions, _rows=F.sum("visits"), sessions=F.count_if(kept), **sums)
    removed = counted["removed"] | {"unlisted_user": formed - counted["_rows"]}
    if removed.get("still_open") and not counted["kept"]:
        raise InputError(
            f"All {removed['still_open']:,} visits are still open: they may lead to an order "
            f"for {order_hours:g} hours. Run again with the next day's logs."
        )
    return {
        "visits": _funnel(counted["kept"], removed, _VISIT_FATES),
        "sessions": counted["sessions"],
        "bought": counted["bought"],
        # At the checkout, even where `discounted` comes from the views or a calendar.
        "bought_discounted": counted["discounted"],
    }


def _funnel(out: int, removed: dict[str, int], reasons: tuple[str, ...]) -> dict[str, Any]:
    """`reasons` gives the order, and lists those that are 0."""
    listed = {reason: removed.get(reason, 0) for reason in reasons}
    return {"in": out + sum(removed.values()), "removed": listed, "out": out}
