"""The report's sentences for a numeric treatment (a dose): what its slope means, and the advice."""

from hor_spark.model.effects import DoseScale
from hor_spark.policy.actions import CANNOT_TELL, DO_NOT_TREAT, OUTCOME, PROFIT, TREAT
from hor_spark.report.formatting import spanned
from hor_spark.report.summary import Group, Summary

_MOST_NAMED = 4  # more segments than that are left to the table


def depth_text(depth: float, is_share: bool = True) -> str:
    """Return a discount as a whole percentage, or with `is_share` false a dose as a number."""
    return f"{round(depth, 2) + 0.0:.0%}" if is_share else f"{depth:.6g}"


def gain_text(gain: float) -> str:
    """Return a relative change as a signed, whole percentage, such as "+12%"."""
    return f"{round(gain, 2) + 0.0:+.0%}"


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
            f"changes the rate by {gain_text(max(estimate, 0) ** 0.1 - 1)}."
        ]
    if scale.of_price:
        change = gain_text(0.9 ** max(estimate, -100) - 1)
        sentences = [f"On that curve, a price 10% lower changes sales by {change}."]
    misfits = [
        group
        for group in summary.groups
        if (response := group.effects[0].response) and response.disagrees
    ]
    if misfits:
        where = _where(misfits, summary, even_if_all=True)
        sentences.append(
            f"The bands of depth disagree with the curve{where}, so the {summary.scale.label} is "
            "only an average over the depths seen. Read the bands."
        )
    return sentences


def advice(summary: Summary, scale: DoseScale) -> str:
    """Return the headline for a dose: in which segments a deeper discount or a larger dose pays."""
    basis, groups = summary.decision.basis, summary.groups
    more = "a lower price" if scale.of_price else f"raising {summary.treatment}"
    if basis == PROFIT:
        more = "a deeper discount"
    verdicts = {
        TREAT: f"{more} pays",
        DO_NOT_TREAT: f"{more} does not pay",
        CANNOT_TELL: f"the data cannot tell whether {more} pays",
    }
    if basis == OUTCOME:
        wanted, other = ("lowers", "raises") if summary.goal == "lower" else ("raises", "lowers")
        verdicts = {
            TREAT: f"{more} {wanted} it",
            DO_NOT_TREAT: f"{more} {other} it",
            CANNOT_TELL: f"the data cannot tell what {more} does",
        }
    clauses = []
    for action, verdict in verdicts.items():
        if with_action := [group for group in groups if group.decision.action == action]:
            clauses.append(verdict + _where(with_action, summary))
    aim = f"For {summary.outcome if basis == OUTCOME else basis}"
    aim = f"To lower {summary.outcome}" if summary.goal == "lower" else aim
    if summary.forest:
        aim += ", over all rows"
    best_depths = list(filter(None, (_best_depth(group, len(groups) > 1) for group in groups)))
    return " ".join(
        [f"{aim}: {'; '.join(clauses)}.", *best_depths[:_MOST_NAMED], *_on_margins(summary)]
    )


def _on_margins(summary: Summary) -> list[str]:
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
            f"Other margins sell at other depths{_where(mixed, summary)}, which widens the "
            "interval of the profit. The margin as a feature may part them."
        )
    return sentences


def _best_depth(group: Group, among_others: bool) -> str:
    """Return a sentence on the group's most profitable discount, or "" if none clearly gains.

    With `among_others`, the sentence names its segment.
    """
    best = group.decision.best_depth
    gain = group.decision.profit_gain
    response = group.effects[0].response
    if not (best and gain and response) or best.estimate is None:
        return ""
    usual_depth = next(band.depth for band in response.bands if band.is_reference)
    if best.estimate < usual_depth and (gain.ci_low or 0) > 0:
        offer = f"a price {depth_text(-best.estimate)} above the regular one"
        offer = offer if best.estimate < 0 else f"{depth_text(best.estimate)} off"
        edge = ", the highest price that the data holds" * (
            best.estimate <= response.bands[0].depth
        )
    elif group.decision.action == TREAT:
        offer = f"{depth_text(best.estimate)} off"
        edge = ", the deepest that the data holds" * (best.estimate >= response.bands[-1].depth)
    else:
        return ""
    sentence = f"{offer} earns most{edge}: {spanned(gain, gain_text)} in profit."
    return (
        f"In segment {group.id}, {sentence}" if among_others else sentence[0].upper() + sentence[1:]
    )
