"""What a report says where the treatment is a number: its meaning, its doubts and its advice."""

from hor_spark.model.effects import DoseScale
from hor_spark.policy.actions import CANNOT_TELL, DO_NOT_TREAT, OUTCOME, PROFIT, TREAT
from hor_spark.report.formatting import spanned
from hor_spark.report.summary import Group, Summary

_MOST_NAMED = 4  # more segments than that are left to the table


def depth_text(depth: float, is_share: bool = True) -> str:
    return f"{round(depth, 2) + 0.0:.0%}" if is_share else f"{depth:.6g}"


def gain_text(gain: float) -> str:
    return f"{round(gain, 2) + 0.0:+.0%}"


def _where(some: list[Group], summary: Summary, even_if_all: bool = False) -> str:
    if not summary.splits or (len(some) == len(summary.groups) and not even_if_all):
        return ""
    *others, last = (group.id for group in some)
    return f" in segments {', '.join(others)} and {last}" if others else f" in segment {last}"


def meaning(summary: Summary) -> list[str]:
    """Return the overall estimate in everyday words, and where the curve does not fit."""
    scale, estimate = summary.scale.dose, summary.overall[0].interval.estimate
    if scale is None or estimate is None:
        return []
    said = [f"One more unit of {summary.treatment} multiplies the rate by that."]
    shown = summary.overall[0].response
    if shown and len(shown.bands) > 1 and shown.bands[-1].depth - shown.bands[0].depth < 1:
        said = [
            f"That is the rate's factor for one more unit of {summary.treatment}, and 0.1 more "
            f"changes the rate by {gain_text(max(estimate, 0) ** 0.1 - 1)}."
        ]
    if scale.of_price:
        change = gain_text(0.9 ** max(estimate, -100) - 1)
        said = [f"On that curve, a price 10% lower changes sales by {change}."]
    misfits = [g for g in summary.groups if (own := g.effects[0].response) and own.disagrees]
    if misfits:
        where = _where(misfits, summary, even_if_all=True)
        said.append(
            f"The bands of depth disagree with the curve{where}, so the {summary.scale.label} is "
            "only an average over the depths seen. Read the bands."
        )
    return said


def advice(summary: Summary, scale: DoseScale) -> str:
    """Return the aim, and where a deeper discount or a larger dose serves it."""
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
    said = []
    for action, verdict in verdicts.items():
        if own := [group for group in groups if group.decision.action == action]:
            said.append(verdict + _where(own, summary))
    aim = f"For {summary.outcome if basis == OUTCOME else basis}"
    aim = f"To lower {summary.outcome}" if summary.goal == "lower" else aim
    if summary.forest:
        aim += ", over all rows"
    named = list(filter(None, (_best_depth(group, len(groups) > 1) for group in groups)))
    return " ".join([f"{aim}: {'; '.join(said)}.", *named[:_MOST_NAMED], *_on_margins(summary)])


def _on_margins(summary: Summary) -> list[str]:
    """Return what the margins have to do with the advice."""
    losing, mixed = [], []
    for group in summary.groups:
        if not ((shown := group.effects[0].response) and shown.margin):
            continue
        if any(band.is_reference and shown.margin.at(band.depth) <= 0 for band in shown.bands):
            losing.append(group)
        elif shown.mixes_margins:
            mixed.append(group)
    said = []
    if losing:
        said.append(f"The cost is above the usual price{_where(losing, summary)}.")
    if mixed:
        said.append(
            f"Other margins sell at other depths{_where(mixed, summary)}, which widens the "
            "interval of the profit. The margin as a feature may part them."
        )
    return said


def _best_depth(group: Group, among_others: bool) -> str:
    best, gain, shown = (
        group.decision.best_depth,
        group.decision.profit_gain,
        group.effects[0].response,
    )
    if not (best and gain and shown) or best.estimate is None:
        return ""
    usual = next(band.depth for band in shown.bands if band.is_reference)
    if best.estimate < usual and (gain.ci_low or 0) > 0:
        what = f"a price {depth_text(-best.estimate)} above the regular one"
        what = what if best.estimate < 0 else f"{depth_text(best.estimate)} off"
        edge = ", the highest price that the data holds" * (best.estimate <= shown.bands[0].depth)
    elif group.decision.action == TREAT:
        what = f"{depth_text(best.estimate)} off"
        edge = ", the deepest that the data holds" * (best.estimate >= shown.bands[-1].depth)
    else:
        return ""
    said = f"{what} earns most{edge}: {spanned(gain, gain_text)} in profit."
    return f"In segment {group.id}, {said}" if among_others else said[0].upper() + said[1:]
