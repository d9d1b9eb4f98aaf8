"""The funnel's three flows: how many views, lines and visits each rule removed."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from hor_spark.backends.database import Database
from hor_spark.backends.sql_text import Rows, Sql, count_where, listed
from hor_spark.clickstream.calendar import Period, date_of
from hor_spark.clickstream.days.file_index import thin_days
from hor_spark.clickstream.days.first_stage import Days
from hor_spark.clickstream.drop_reasons import drop_reason
from hor_spark.clickstream.window.stitching import SESSION
from hor_spark.errors import InputError
from hor_spark.model.funnel import Flow

# The drop reasons that every funnel lists, even with no rows, in the order of the rules.
_VIEW_REASONS = ("no_user", "no_time", "no_product", "repeat_view")
_LINE_REASONS = (
    "duplicate",
    "cancelled",
    "returned",
    "incomplete",
    "no_view",
    "earlier_view",
    "free",
)
_VISIT_REASONS = ("unlisted_user", "still_open", "only_free", "never_bought", "price_changes")


@dataclass(frozen=True)
class LineCounts:
    flow: Flow
    paid: int
    discounted: int  # of the paid ones
    by_day: dict[int, tuple[int, int]]  # (lines with a view, lines that should have one)
    matched: tuple[tuple[int, int], tuple[int, int]]  # the same, at full price and discounted


@dataclass(frozen=True)
class VisitCounts:
    flow: Flow
    repeat_views: int  # of all visits, kept or not
    sessions: int
    bought: int
    bought_discounted: int  # by the price paid, even if views or promotions state the discounts
    audited: int  # unbought, with a discount that was looked up


@dataclass(frozen=True)
class LogGaps:
    """What the two logs lack. The funnel calls them "views" and "lines"."""

    unreadable_times: dict[str, str]  # an example from each log that has any
    thin_days: dict[str, list[str]]
    missing_on_date: list[str] | None  # None if the period has no end
    days: list[int]  # those that are thin in either log


class UnbalancedError(RuntimeError):
    """The funnel counted a different number of rows than the scan of the logs did."""


def count_views(days: Days, visits: VisitCounts, period: Period) -> Flow:
    """Count the period's views by drop reason. Each visit, kept or not, is one view out."""
    drop_counts = days.views.drop_counts(period)
    removed = {reason: rows for reason, rows in drop_counts.items() if reason}
    flow = flow_of(
        visits.flow.rows_in, removed | {"repeat_view": visits.repeat_views}, _VIEW_REASONS
    )
    return balanced(flow, drop_counts.total(), "views")


def balanced(flow: Flow, scanned: int, unit: str) -> Flow:
    """Return the flow, after checking that it accounts for every scanned row."""
    if flow.rows_in != scanned:
        raise UnbalancedError(
            f"The logs have {scanned:,} {unit}, but {flow.rows_in:,} were counted."
        )
    return flow


def count_lines(
    database: Database, days: Days, lines: Rows, early: Sql, period: Period, thin: list[int]
) -> LineCounts:
    """Count the period's lines by drop reason.

    `early` is true if the view precedes the period. `thin` are the days that are left out.
    """
    reasons = {"no_view": "viewed IS NULL", "earlier_view": early, "free": "free"}
    is_paid = "_fate IS NULL AND NOT free"
    groups = database.fetch(f"""(
        SELECT _day, coalesce(_fate, {drop_reason(reasons)}), count(*), sum(copies - 1),
            {count_where("NOT free")}, {count_where("discounted AND NOT free")},
            {count_where(is_paid)}, {count_where(f"{is_paid} AND discounted")}
        FROM {lines} GROUP BY 1, 2)""")
    drop_counts = Counter(
        {reason: rows for reason, rows in days.orders.drop_counts(None).items() if reason}
    )
    matched, matchable = Counter[int](), Counter[int]()
    by_price = np.zeros((2, 2), dtype=int)
    for day, reason, rows, copies, paid, discounted, _, _ in groups:
        drop_counts[reason or "kept"] += rows
        drop_counts["duplicate"] += copies
        if reason is None or reason in reasons:
            matchable[day] += rows
            matched[day] += 0 if reason == "no_view" else rows
            if day not in thin:
                by_price += np.outer([paid - discounted, discounted], [reason != "no_view", True])
    at_full_price, at_a_discount = ((with_view, total) for with_view, total in by_price.tolist())
    flow = flow_of(drop_counts.pop("kept", 0), drop_counts, _LINE_REASONS)
    return LineCounts(
        flow=balanced(flow, days.orders.drop_counts(period).total(), "order lines"),
        paid=sum(group[-2] for group in groups),
        discounted=sum(group[-1] for group in groups),
        by_day={day: (matched[day], rows) for day, rows in matchable.items()},
        matched=(at_full_price, at_a_discount),
    )


def count_visits(
    database: Database, visits: Rows, partly_removed: Rows | None, order_hours: float
) -> VisitCounts:
    """Count the visits by drop reason, and the sessions of the kept ones, in one pass.

    Most sessions are counted by their one visit with `_opens`. A session whose start is in
    `partly_removed` may have lost just that visit, so it is counted by grouping instead.
    """
    marked = f"(SELECT *, 1 AS _apart FROM {visits})"
    if partly_removed:
        starts = f"(SELECT _start, 1 AS _apart FROM {partly_removed})"
        marked = f"(SELECT * FROM {visits} v LEFT JOIN {starts} s USING (_start))"
    session = listed(f"if(_apart = 1, {key}, NULL)" for key in SESSION.split(", "))
    groups = database.fetch(f"""(
        SELECT _fate, sum(visits), sum(sessions), sum(bought), sum(discounted), sum(audited),
            sum(repeats)
        FROM (
            SELECT _fate, count(*) AS visits, coalesce(_apart, {count_where("_opens")}) AS sessions,
                sum(bought) AS bought, {count_where("_paid_less = 1")} AS discounted,
                count(_audited_discount) AS audited, sum(_views - 1) AS repeats
            FROM {marked} GROUP BY _fate, _apart, {session})
        GROUP BY _fate)""")
    by_reason = {reason: figures for reason, *figures, _ in groups}
    kept, sessions, bought, discounted, audited = by_reason.pop(None, [0] * 5)
    removed = {reason: rows for reason, (rows, *_) in by_reason.items()}
    if removed.get("still_open") and not kept:
        raise InputError(
            f"All {removed['still_open']:,} visits are still open: they may lead to an order "
            f"for {order_hours:g} hours. Run again with the next day's logs."
        )
    flow, repeats = flow_of(kept, removed, _VISIT_REASONS), sum(group[-1] for group in groups)
    return VisitCounts(flow, repeats, sessions, bought, discounted, audited)


def log_gaps(days: Days, period: Period) -> LogGaps:
    """Return the unreadable times, thin days and missing last day that the file indexes show."""
    logs = {"views": days.views, "lines": days.orders}
    examples = {name: index.unreadable_example() for name, index in logs.items()}
    thin = {
        "views": thin_days(days.views, days.orders, period),
        "lines": thin_days(days.orders, days.views, period),
    }
    absent = [name for name, index in logs.items() if period.last not in index.digests()]
    return LogGaps(
        unreadable_times={name: text for name, text in examples.items() if text},
        thin_days={name: [str(date_of(day)) for day in gap] for name, gap in thin.items() if gap},
        missing_on_date=absent if period.has_end else None,
        days=sorted({*thin["views"], *thin["lines"]}),
    )


def flow_of(rows_out: int, removed: dict[str, int], reasons: tuple[str, ...]) -> Flow:
    """Return a flow that lists all the `reasons` in their order, even those with no rows.

    Reasons that only some mappings have come first, if they removed any rows.
    """
    rare = {reason: removed[reason] for reason in sorted(removed) if reason not in reasons}
    in_order = rare | {reason: removed.get(reason, 0) for reason in reasons}
    return Flow(rows_in=rows_out + sum(removed.values()), removed=in_order, rows_out=rows_out)
