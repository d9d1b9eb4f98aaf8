"""What a report says where the treatment is a number: its meaning, its doubts and its advice."""

from hor_spark.decisions.actions import CANNOT_TELL, DO_NOT_TREAT, TREAT
from hor_spark.report.formatting import spanned
from hor_spark.report.summary import Group, Summary
from hor_spark.stats.effects.doses import OfDose

_MOST_NAMED = 4  # more segments than that are left to the table


def scale_of(summary: Summary) -> OfDose | None:
    """Return the model's effect, if it is that of a dose."""
    return scale if isinstance(scale := summary.scale, OfDose) else None


def depth_text(depth: float, is_share: bool = True) -> str:
    return f"{round(depth, 2) + 0.0:.0%}" if is_share else f"{depth:.6g}"


def gain_text(gain: float) -> str:
    return f"{gain:+.0%}"


def meaning(summary: Summary) -> list[str]:
    """Return the overall estimate in everyday words, and where the curve does not fit."""
    scale, estimate = scale_of(summary), summary.overall[0].interval.estimate
    if scale is None or estimate is None:
        return []
    said = [f"One more unit of {summary.treatment} multiplies the rate by that."]
    if scale.of_price:
        change = gain_text(0.9 ** max(estimate, -100) - 1)
        said = [f"On that curve, a price 10% lower changes {summary.outcome} by {change}."]
    misfits = [g for g in summary.groups if (own := g.effects[0].response) and own.disagrees]
    if misfits:
        where = f" in segment {', '.join(g.id for g in misfits)}" if summary.splits else ""
        said.append(
            f"The bands of depth disagree with the curve{where}, so the {scale.label} is only an "
            "average over the depths seen. Read the bands."
        )
    return said


def advice(summary: Summary, scale: OfDose) -> str:
    """Return the aim, and where a deeper discount or a larger dose serves it."""
    basis, groups = summary.decision.basis, summary.groups
    more = "a lower price" if scale.of_price else f"more {summary.treatment}"
    if basis == "profit":
        more = "a deeper discount"
    verdicts = {
        TREAT: f"{more} pays",
        DO_NOT_TREAT: f"{more} does not pay",
        CANNOT_TELL: f"the data cannot tell whether {more} pays",
    }
    if basis == "outcome":
        verdicts = {
            TREAT: f"{more} raises it",
            DO_NOT_TREAT: f"{more} lowers it",
            CANNOT_TELL: f"the data cannot tell what {more} does",
        }
    said = []
    for action, verdict in verdicts.items():
        if own := [group for group in groups if group.decision.action == action]:
            where = f" in segment {', '.join(g.id for g in own)}" if len(own) < len(groups) else ""
            said.append(verdict + where)
    aim = f"For {summary.outcome if basis == 'outcome' else basis}"
    if summary.forest:
        aim += ", over all rows"
    treated = [group for group in groups if group.decision.action == TREAT]
    named = [_best_depth(group, len(groups) > 1) for group in treated[:_MOST_NAMED]]
    return " ".join([f"{aim}: {'; '.join(said)}.", *filter(None, named)])


def _best_depth(group: Group, among_others: bool) -> str:
    best, gain, shown = (
        group.decision.best_depth,
        group.decision.profit_gain,
        group.effects[0].response,
    )
    if not (best and gain and shown) or best.estimate is None:
        return ""
    edge = ", the deepest that the data holds" if best.estimate >= shown.bands[-1].depth else ""
    said = (
        f"{depth_text(best.estimate)} off earns most{edge}: {spanned(gain, gain_text)} in profit."
    )
    return f"In segment {group.id}, {said}" if among_others else said
