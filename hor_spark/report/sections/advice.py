"""The report's first screen: each group's action and gain, and the gain against the budget."""

from functools import partial
from typing import TYPE_CHECKING

from hor_spark.policy.actions import CANNOT_TELL, DO_NOT_TREAT, TREAT
from hor_spark.policy.advice import AdvisedGroup
from hor_spark.report.advice import measure
from hor_spark.report.budget_plot import draw_budget
from hor_spark.report.drawing import GREEN, GREY, RED, Span, draw_spans
from hor_spark.report.formatting import amount, total_text
from hor_spark.report.sections.section import Part, Section
from hor_spark.report.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DRAWN = 10  # so that the chart stays on the first screen
_ORDER = [TREAT, CANNOT_TELL, DO_NOT_TREAT]
_LOOKS = {TREAT: (GREEN, "s"), CANNOT_TELL: (GREY, "o"), DO_NOT_TREAT: (RED, "X")}


def _in_order(summary: Summary) -> list[AdvisedGroup]:
    """Return the groups to treat first, and among each action the largest gain first."""
    groups = summary.advice.groups if summary.advice else ()
    return sorted(groups, key=lambda g: (_ORDER.index(g.action), -(g.gain.estimate or 0)))


def whom_to_treat(summary: Summary) -> Section | None:
    """Return the table of each group's action, rows, cost and gain, with a plot if there is one."""
    if not (groups := _in_order(summary)):
        return None
    columns = {"who": [g.rule for g in groups], "action": [g.action for g in groups]}
    if any(g.reason for g in groups):
        columns["withheld for"] = [g.reason or "" for g in groups]
    if summary.several_arms:
        columns["arm"] = [g.arm or "each segment's best" for g in groups]
    columns[">rows"] = [f"{g.rows:,}" for g in groups]
    if any(g.cost for g in groups):
        columns[">cost"] = [amount(g.cost, summary.currency) for g in groups]
    drawing = None
    if any(g.gain.ci_low is not None for g in groups):
        interval_name = "range" if summary.ranges else "95%"
        columns[f">{measure(summary)} if treated ({interval_name})"] = [
            total_text(g.gain, summary.currency) for g in groups
        ]
        drawing = partial(_draw_gains, summary, groups)
    elif summary.ranges and summary.is_priced:
        drawing = partial(_draw_ranges, summary)
    return Section(
        "Whom to treat",
        list(columns),
        [list(row) for row in zip(*columns.values(), strict=True)],
        name="advice",
        plot=drawing,
        part=Part.ANSWER,
        action_column=1,
        in_notebook=True,
    )


def budget(summary: Summary) -> Section | None:
    """Return the curve of gain against budget, or None if it has fewer than two points."""
    advice = summary.advice
    if not advice or len(advice.curve) < 2:
        return None
    return Section(
        "Gain against budget",
        [">budget", f">{measure(summary)} (95%)"],
        [
            [amount(point.budget, summary.currency), total_text(point.gain, summary.currency)]
            for point in advice.curve
        ],
        name="budget",
        plot=partial(draw_budget, advice.curve, measure(summary), advice.total, "the advice"),
        part=Part.ANSWER,
        table_on_page=False,
        in_terminal=False,
    )


def _draw_gains(summary: Summary, groups: list[AdvisedGroup], axes: "Axes") -> None:
    """Draw each group's gain per treated row with its interval, marked by its action."""
    spans = []
    for group in groups:
        arm = f"arm {group.arm}: " if summary.several_arms and group.arm else ""
        per_row = group.gain.scaled(1 / max(group.rows, 1))
        spans.append(Span(arm + group.rule, per_row, *_LOOKS[group.action]))
    draw_spans(spans, 0, axes, most=_MOST_DRAWN)
    threshold = "break-even" if summary.is_priced or any(g.cost for g in groups) else "no effect"
    axes.set_xlabel(f"{measure(summary)} per treated row; dashed: {threshold}")


def _draw_ranges(summary: Summary, axes: "Axes") -> None:
    """Draw each group's range of risk ratios, divided by its break-even ratio."""
    spans = [
        Span(
            group.rule,
            decision.risk_ratio.scaled(1 / decision.break_even),
            *_LOOKS[decision.action],
        )
        for group in summary.groups
        if (decision := group.decision).break_even
    ]
    draw_spans(spans, 1, axes, is_ratio=True, most=_MOST_DRAWN)
    axes.set_xlabel("risk ratio over the one that pays; dashed: break-even")
