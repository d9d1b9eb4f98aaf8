"""The funnel's three flows: how many views, lines and visits each rule removed."""

from collections import Counter
from dataclasses import dataclass

from hor_spark.backends.database import Database
from hor_spark.backends.text import Rows, Sql, count_where, listed
from hor_spark.clickstream.calendar import Period, date_of
from hor_spark.clickstream.days.first_stage import Days
from hor_spark.clickstream.days.ledger import thin_days
from hor_spark.clickstream.fates import fate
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
    by_day: dict[int, tuple[int, int]]  # the lines that follow a view, and all that count


@dataclass(frozen=True)
class VisitCounts:
    flow: Flow
    repeat_views: int  # of all visits, kept or not
    sessions: int
    bought: int
    bought_discounted: int  # at the checkout, even where the views or a calendar tell discounts
    audited: int  # unbought, with a discount that was looked up


@dataclass(frozen=True)
class LogGaps:
    """What the two logs lack. The funnel calls them "views" and "lines"."""

    unreadable_times: dict[str, str]  # an example from each log that has any
    thin_days: dict[str, list[str]]
    missing_on_date: list[str] | None  # None if the period has no end


class UnbalancedError(RuntimeError):
    """The rows that a log's scan found are not those that the funnel counted afterwards."""


def of_views(days: Days, visits: VisitCounts, period: Period) -> Flow:
    """Return the way from the period's views to all visits that they form."""
    fates = days.views.fates(period)
    removed = {reason: rows for reason, rows in fates.items() if reason}
    flow = _flow(visits.flow.rows_in, removed | {"repeat_view": visits.repeat_views}, _VIEW_FATES)
    return _balanced(flow, fates.total(), "views")


def _balanced(flow: Flow, scanned: int, what: str) -> Flow:
    if flow.rows_in != scanned:
        raise UnbalancedError(
            f"The logs have {scanned:,} {what}, but {flow.rows_in:,} were counted."
        )
    return flow


def of_lines(database: Database, days: Days, lines: Rows, early: Sql, period: Period) -> LineCounts:
    """Count the period's lines. The `early` ones were viewed before it."""
    reasons = {"no_view": "viewed IS NULL", "earlier_view": early, "free": "free"}
    is_paid = "_fate IS NULL AND NOT free"
    groups = database.fetch(f"""(
        SELECT _day, coalesce(_fate, {fate(reasons)}), count(*), sum(copies - 1),
            {count_where(is_paid)}, {count_where(f"{is_paid} AND discounted")}
        FROM {lines} GROUP BY 1, 2)""")
    fates = Counter({reason: rows for reason, rows in days.orders.fates(None).items() if reason})
    matched, counting = Counter[int](), Counter[int]()
    for day, reason, rows, copies, _, _ in groups:
        fates[reason or "kept"] += rows
        fates["duplicate"] += copies
        if reason is None or reason in reasons:
            counting[day] += rows
            matched[day] += 0 if reason == "no_view" else rows
    flow = _flow(fates.pop("kept", 0), fates, _LINE_FATES)
    return LineCounts(
        flow=_balanced(flow, days.orders.fates(period).total(), "order lines"),
        paid=sum(group[-2] for group in groups),
        discounted=sum(group[-1] for group in groups),
        by_day={day: (matched[day], rows) for day, rows in counting.items()},
    )


def of_visits(
    database: Database, visits: Rows, partly_removed: Rows | None, order_hours: float
) -> VisitCounts:
    """Count the `visits`, which have their fates, in one pass.

    Most sessions are counted by the visit that `_opens` them. One that may have lost just that
    visit, as its start is among the `partly_removed`, is counted as a group of its own.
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
                count(_told) AS audited, sum(_views - 1) AS repeats
            FROM {marked} GROUP BY _fate, _apart, {session})
        GROUP BY _fate)""")
    by_fate = {reason: figures for reason, *figures, _ in groups}
    kept, sessions, bought, discounted, audited = by_fate.pop(None, [0] * 5)
    removed = {reason: rows for reason, (rows, *_) in by_fate.items()}
    if removed.get("still_open") and not kept:
        raise InputError(
            f"All {removed['still_open']:,} visits are still open: they may lead to an order "
            f"for {order_hours:g} hours. Run again with the next day's logs."
        )
    flow, repeats = _flow(kept, removed, _VISIT_FATES), sum(group[-1] for group in groups)
    return VisitCounts(flow, repeats, sessions, bought, discounted, audited)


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
    """Return a flow that lists all the `reasons` in their order, even those that are 0.

    Those that only some mappings have come first, where they removed anything.
    """
    rare = {reason: removed[reason] for reason in sorted(removed) if reason not in reasons}
    in_order = rare | {reason: removed.get(reason, 0) for reason in reasons}
    return Flow(rows_in=out + sum(removed.values()), removed=in_order, rows_out=out)
