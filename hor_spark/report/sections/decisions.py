"""Each segment's decision, with the figures behind it."""

from collections.abc import Callable

from hor_spark.model.estimates import Interval
from hor_spark.policy.actions import PROFIT, REVENUE, Decision
from hor_spark.report.doses import depth_text
from hor_spark.report.formatting import change_text, number, spanned, total_text
from hor_spark.report.sections.section import Section
from hor_spark.report.summary import Summary


def decisions(summary: Summary) -> Section:
    """Return the table of each segment's decision, with its ratio, break-even, gain or E-value."""
    if summary.scale.dose:
        return _of_doses(summary)
    columns: dict[str, Callable[[Decision], str]] = {"decision": lambda decision: decision.action}
    if summary.several_arms:
        columns["arm"] = lambda decision: decision.arm
    caption = "The figures are for treating all of a segment's rows instead of none"
    if summary.scale.is_ratio:
        ratio = summary.scale.label if summary.scale.fits_rates else "risk ratio"
        columns[f">{ratio}"] = lambda decision: spanned(decision.risk_ratio)
        if summary.is_priced:
            columns[">break-even"] = lambda decision: number(decision.break_even)
            caption += ". Break-even is the ratio at which each arm's own purchases earn the same"
            caption += ", less what other sales lose" * bool(summary.reports.market)
    if summary.is_priced and not summary.ranges:
        columns[f">{summary.measure} per row"] = lambda decision: spanned(
            decision.gain or Interval()
        )
        if not (summary.net and summary.net.borrowed):
            caption += ". Extra purchases may be earlier ones rather than new"
    columns[f">change in {summary.outcome}"] = lambda decision: total_text(decision.extra_purchases)
    if summary.scale.is_ratio and not summary.is_priced:
        columns[">E-value"] = lambda decision: number(decision.e_value.limit)
        span = "range" if summary.ranges else "interval"
        caption += (
            f". A confounder would need the E-value's strength to move the {span} to no effect"
        )
    return _section(summary, columns, caption)


def _of_doses(summary: Summary) -> Section:
    """Return the decisions for a numeric treatment, with the best discount if profit is known."""
    threshold = "break-even" if summary.is_priced else "no effect"
    columns: dict[str, Callable[[Decision], str]] = {
        "decision": lambda decision: decision.action,
        f">{threshold}": lambda decision: number(decision.break_even),
    }
    if summary.decision.basis != PROFIT:
        caption = f"Treat where the whole interval of the {summary.scale.label} is past {threshold}"
        if summary.decision.basis == REVENUE:
            caption += ": a lower price then raises revenue. For profit and a depth, set unit_cost"
        return _section(summary, columns, caption)
    columns |= {
        ">best depth": lambda decision: spanned(decision.best_depth or Interval(), depth_text),
        ">profit there": lambda decision: spanned(decision.profit_gain or Interval(), change_text),
    }
    caption = (
        "Treat where some depth earns more than the band marked 1 below, over the whole interval. "
        "The best depth is sought among those that the segment's rows had: on the curve, or among "
        "the bands where they disagree with it. Purchases may be earlier ones rather than new"
    )
    return _section(summary, columns, caption)


def _section(
    summary: Summary, columns: dict[str, Callable[[Decision], str]], caption: str
) -> Section:
    """Return the table with a row per group. `columns` maps each header to its cell's formatter."""
    if any(group.decision.reason for group in summary.groups):
        columns = {
            "decision": columns["decision"],
            "withheld for": lambda d: d.reason or "",
        } | columns
    rows = [
        [group.id, group.rule, *(text(group.decision) for text in columns.values())]
        for group in summary.groups
    ]
    headers = [">id", "rule", *columns]
    return Section("Decisions", headers, rows, f"{caption}.", name="decisions", action_column=2)
