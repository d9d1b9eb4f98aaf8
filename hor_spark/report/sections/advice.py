"""The first screen's table and charts: each group's action and gain, and the use of a budget."""

from functools import partial
from typing import TYPE_CHECKING

from hor_spark.policy.actions import CANNOT_TELL, DO_NOT_TREAT, TREAT
from hor_spark.policy.advice import AdvisedGroup
from hor_spark.report.budget_plot import draw_budget
from hor_spark.report.drawing import GREEN, GREY, RED, Span, draw_spans
from hor_spark.report.formatting import amount, rounded, spanned, total_text
from hor_spark.report.sections.responses import BRACKETS
from hor_spark.report.sections.section import Part, Section
from hor_spark.report.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DRAWN = 10  # so that the chart stays on the first screen
_LOOKS = {TREAT: (GREEN, "s"), CANNOT_TELL: (GREY, "o"), DO_NOT_TREAT: (RED, "X")}


def whom_to_treat(summary: Summary) -> Section:
    """Return the table of each group's action, size, cost and gain, with a plot if there is one.

    For a single group the headline says it all, so the table is then not shown.
    """
    groups, words, is_past = summary.stakes.groups, summary.words, summary.stakes.of_past_discounts
    money = partial(rounded, currency=summary.currency)
    columns = {
        "where" if words.is_shelf else "who": [summary.name_of(g.rule) for g in groups],
        "advice": [words.actions[g.action] for g in groups],
    }
    if summary.several_arms:
        columns[words.noun] = [g.arm or "varies" for g in groups]
    if not is_past:
        columns[f">{words.units}"] = [f"{g.rows:,}" for g in groups]
    if any(g.cost for g in groups):
        cost = ">discounts given" if is_past else ">cost"
        columns[cost] = ["" if g.cost is None else money(g.cost) for g in groups]
    drawing = None
    if any(g.gain.ci_low is not None for g in groups):
        columns[f">{summary.measure}"] = [
            "not known" if g.reason else spanned(g.gain, money) for g in groups
        ]
        drawing = partial(_draw_gains, summary, groups)
    elif summary.ranges and summary.is_priced:
        drawing = partial(_draw_ranges, summary)
    return Section(
        "What to do",
        list(columns),
        [list(row) for row in zip(*columns.values(), strict=True)],
        caption=" ".join(
            [f"The figures are for giving {words.treatment} to a whole group."] * (not is_past)
            + [BRACKETS] * (not summary.ranges)
        )
        * bool(drawing),
        name="advice",
        plot=drawing,
        part=Part.ANSWER,
        action_column=1,
        table_on_page=len(groups) > 1,
        in_terminal=len(groups) > 1 and bool(drawing),
        in_notebook=len(groups) > 1,
    )


def budget(summary: Summary) -> Section | None:
    """Return the curve of gain against budget, or None if it has fewer than two points."""
    advice = summary.advice
    if not advice or len(advice.curve) < 2:
        return None
    return Section(
        "Gain against budget",
        [">budget", f">{summary.measure} (95%)"],
        [
            [amount(point.budget, summary.currency), total_text(point.gain, summary.currency)]
            for point in advice.curve
        ],
        name="budget",
        plot=partial(
            draw_budget,
            advice.curve,
            summary.measure,
            advice.total,
            "advised budget",
            summary.currency,
        ),
        # A shelf's first screen is about past discounts, and a budget about future ones.
        part=Part.FINDINGS if summary.stakes.of_past_discounts else Part.ANSWER,
        table_on_page=False,
        in_terminal=False,
    )


def _draw_gains(summary: Summary, groups: tuple[AdvisedGroup, ...], axes: "Axes") -> None:
    """Draw each group's gain with its interval, marked by its action."""
    spans = []
    for group in (group for group in groups if not group.reason):
        arm = f"{group.arm}: " if summary.several_arms and group.arm else ""
        spans.append(Span(arm + summary.name_of(group.rule), group.gain, *_LOOKS[group.action]))
    draw_spans(spans, 0, axes, most=_MOST_DRAWN)
    axes.xaxis.set_major_formatter(lambda value, _: rounded(value, summary.currency))
    axes.locator_params(axis="x", nbins=4)
    axes.set_xlabel(f"{summary.measure}: best estimate and likely range")
    may_harm = any((span.figure.ci_low or 0) < 0 for span in spans)
    if may_harm and not summary.is_priced and len(spans) <= _MOST_DRAWN:  # else it has a title
        axes.set_title("← worse", loc="left", fontsize=9)
        axes.set_title("better →", loc="right", fontsize=9)


def _draw_ranges(summary: Summary, axes: "Axes") -> None:
    """Draw each group's range of risk ratios, divided by its break-even ratio."""
    spans = [
        Span(
            summary.name_of(group.rule),
            decision.risk_ratio.scaled(1 / decision.break_even),
            *_LOOKS[decision.action],
        )
        for group in summary.groups
        if (decision := group.decision).break_even
    ]
    draw_spans(spans, 1, axes, is_ratio=True, most=_MOST_DRAWN)
    axes.set_xlabel("risk ratio over the one that pays, so 1 is break-even")
