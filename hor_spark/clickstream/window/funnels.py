"""The funnel's three flows: how many views, lines and visits each rule removed."""

from collections import Counter
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from hor_spark.clickstream.calendar import Period, date_of
from hor_spark.clickstream.days.first_stage import Days
from hor_spark.clickstream.days.ledger import thin_days
from hor_spark.clickstream.fates import fate, tally
from hor_spark.clickstream.window.stitching import SESSION
from hor_spark.errors import InputError
from hor_spark.model.funnel import Flow

_VIEW_FATES = ("no_user", "no_time", "no_product", "repeat_view")
_LINE_FATES = (
    "duplicate",
    "cancelled",
    "returned",
    "incomplete",
    "no_view",
    "earlier_view",
    "free",
)
_VISIT_FATES = ("unlisted_user", "still_open", "only_free", "never_bought", "price_changes")


@dataclass(frozen=True)
class LineCounts:
    flow: Flow
    paid: int
    discounted: int  # of the paid ones


@dataclass(frozen=True)
class VisitCounts:
    flow: Flow
    sessions: int
    bought: int
    bought_discounted: int  # at the checkout, even where the views or a calendar tell discounts


@dataclass(frozen=True)
class LogGaps:
    """What the two logs lack. The funnel calls them "views" and "lines"."""

    unreadable_times: dict[str, str]  # an example from each log that has any
    thin_days: dict[str, list[str]]
    missing_on_date: list[str] | None  # None if the period has no end


def of_views(days: Days, formed: int, period: Period) -> Flow:
    """Return the way from the period's views to the `formed` visits."""
    fates = days.views.fates(period)
    removed = {reason: rows for reason, rows in fates.items() if reason}
    return _flow(formed, removed | {"repeat_view": fates[None] - formed}, _VIEW_FATES)


def of_lines(days: Days, lines: DataFrame, dated: Column, early: Column) -> LineCounts:
    """Count the `dated` lines, which are the period's. The `early` ones were viewed before it."""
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
    undated = {reason: rows for reason, rows in days.orders.fates(None).items() if reason}
    removed = Counter(counted.removed) + Counter(undated)
    removed["duplicate"] = counted.sums["duplicate"]
    flow = _flow(counted.kept, removed, _LINE_FATES)
    return LineCounts(flow, counted.sums["paid"], counted.sums["discounted"])


def of_visits(visits: DataFrame, formed: int, order_hours: float) -> VisitCounts:
    """Count the `visits`, which have their fates. Those of unlisted users are gone already."""
    kept = F.col("_fate").isNull()
    sessions = visits.groupBy("_fate", *SESSION).agg(
        F.count("*").alias("visits"),
        F.count_if(kept & (F.col("bought") == 1)).alias("bought"),
        F.count_if(kept & (F.col("discounted") == 1)).alias("discounted"),
    )
    sums = {name: F.sum(name) for name in ("bought", "discounted")}
    counted = tally(sessions, _rows=F.sum("visits"), sessions=F.count_if(kept), **sums)
    removed = counted.removed | {"unlisted_user": formed - counted.rows}
    if removed.get("still_open") and not counted.kept:
        raise InputError(
            f"All {removed['still_open']:,} visits are still open: they may lead to an order "
            f"for {order_hours:g} hours. Run again with the next day's logs."
        )
    return VisitCounts(
        flow=_flow(counted.kept, removed, _VISIT_FATES),
        sessions=counted.sums["sessions"],
        bought=counted.sums["bought"],
        bought_discounted=counted.sums["discounted"],
    )


def log_gaps(days: Days, period: Period) -> LogGaps:
    """Return the unreadable times, thin days and missing last day that the ledgers show."""
    logs = {"views": days.views, "lines": days.orders}
    examples = {name: own.unreadable_example() for name, own in logs.items()}
    thin = {
        "views": thin_days(days.views, days.orders, period),
        "lines": thin_days(days.orders, days.views, period),
    }
    absent = [name for name, own in logs.items() if period.last not in own.digests()]
    return LogGaps(
        unreadable_times={name: text for name, text in examples.items() if text},
        thin_days={name: [str(date_of(day)) for day in own] for name, own in thin.items() if own},
        missing_on_date=absent if period.has_end else None,
    )


def _flow(out: int, removed: dict[str, int], reasons: tuple[str, ...]) -> Flow:
    """Return a flow that lists all the `reasons` in their order, even those that are 0."""
    listed = {reason: removed.get(reason, 0) for reason in reasons}
    return Flow(rows_in=out + sum(removed.values()), removed=listed, rows_out=out)
