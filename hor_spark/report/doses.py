"""The report's sentences for a numeric treatment (a dose): its best depth, and its slope."""

from hor_spark.policy.actions import TREAT
from hor_spark.report.formatting import change_text
from hor_spark.report.summary import Group, Summary

_MOST_NAMED = 4  # more segments than that are left to the table


def depth_text(depth: float, is_share: bool = True) -> str:
    """Return a discount as a whole percentage, or with `is_share` false a dose as a number."""
    return f"{round(depth, 2) + 0.0:.0%}" if is_share else f"{depth:.6g}"


def _where(groups: list[Group], summary: Summary, even_if_all: bool = False) -> str:
    """Return a phrase such as " in segments 1 and 3".

    It is empty for a model without splits, and for all of the segments unless `even_if_all`.
    """
    if not summary.splits or (len(groups) == len(summary.groups) and not even_if_all):
        return ""
    *others, last = (group.id for group in groups)
    return f" in segments {', '.join(others)} and {last}" if others else f" in segment {last}"


def meaning(summary: Summary) -> list[str]:
    """Return sentences that explain the overall slope or elasticity, and warn of a poor fit."""
    scale, estimate = summary.scale.dose, summary.overall[0].interval.estimate
    if scale is None or estimate is None:
        return []
    sentences = [f"One more unit of {summary.treatment} multiplies the rate by that."]
    overall_response = summary.overall[0].response
    if (
        overall_response
        and len(overall_response.bands) > 1
        and overall_response.bands[-1].depth - overall_response.bands[0].depth < 1
    ):
        sentences = [
            f"That is the rate's factor for one more unit of {summary.treatment}, and 0.1 more "
            f"changes the rate by {change_text(max(estimate, 0) ** 0.1 - 1)}."
        ]
    if scale.of_price:
        change = change_text(0.9 ** max(estimate, -100) - 1)
        sentences = [f"On that curve, a price 10% lower changes sales by {change}."]
    misfits = [
        group
        for group in summary.groups
        if (response := group.effects[0].response) and response.disagrees
    ]
    if misfits:
        where = _where(misfits, summary, even_if_all=True)
        sentences.append(
            f"Sales do not follow one smooth curve{where}, so the {summary.scale.label} is only an "
            "average. The table “The response by depth” shows each size of discount."
        )
    return sentences


def on_margins(summary: Summary) -> list[str]:
    """Return warnings of segments that sell below cost, or whose margins vary with the discount."""
    losing, mixed = [], []
    for group in summary.groups:
        if not ((response := group.effects[0].response) and response.margin):
            continue
        if any(
            band.is_reference and response.margin.at(band.depth) <= 0 for band in response.bands
        ):
            losing.append(group)
        elif response.mixes_margins:
            mixed.append(group)
    sentences = []
    if losing:
        sentences.append(f"The cost is above the usual price{_where(losing, summary)}.")
    if mixed:
        sentences.append(
            f"Products on deep and on shallow discounts had different margins"
            f"{_where(mixed, summary)}, so the profit is less sure. To judge them "
            "separately, add a column with each product's margin to the features."
        )
    return sentences


def best_depths(summary: Summary) -> list[str]:
    """Return a sentence for each group whose most profitable price clearly gains."""
    return list(filter(None, (_best_depth(summary, g) for g in summary.groups)))[:_MOST_NAMED]


def _best_depth(summary: Summary, group: Group) -> str:
    best = group.decision.best_depth
    gain = group.decision.profit_gain
    response = group.effects[0].response
    if not (best and gain and response) or best.estimate is None or gain.estimate is None:
        return ""
    usual_depth = next(band.depth for band in response.bands if band.is_reference)
    regular = "the regular price" if summary.has_regular_price else "the product's highest price"
    offer = f"{depth_text(best.estimate)} below {regular}"
    if best.estimate < usual_depth and (gain.ci_low or 0) > 0:
        if best.estimate < 0:
            offer = f"{depth_text(-best.estimate)} above {regular}"
        edge = " (we have too little data on higher ones)" * (
            best.estimate <= response.bands[0].depth
        )
    elif group.decision.action == TREAT:
        edge = " (we have too little data on lower ones)" * (
            best.estimate >= response.bands[-1].depth
        )
    else:
        return ""
    rule = summary.in_words(group.rule)
    opening = f"Where {rule}, the" if rule else "The"
    ends = ""
    if gain.ci_low is not None and gain.ci_high is not None:
        ends = f" ({change_text(gain.ci_low)} to {change_text(gain.ci_high)})"
    return (
        f"{opening} best price is {offer}{edge}, which changes profit by "
        f"{change_text(gain.estimate)}{ends}."
    )
