"""The tree as an outline of text, which the terminal and the page each draw."""

from dataclasses import dataclass

from hor_spark.model.conditions import rule_text
from hor_spark.model.tree import FittedModel, Path
from hor_spark.report.formatting import estimate_text
from hor_spark.report.summary import Summary


@dataclass(frozen=True)
class Branch:
    """One node of the outline: the condition that leads to it, its figures, and its children."""

    label: str
    detail: str
    action: str = ""  # a segment's decision
    children: tuple["Branch", ...] = ()


def outline(model: FittedModel, summary: Summary) -> Branch:
    """Return the root's branch, with all the others below it."""
    ids = model.segment_ids()

    def branch(index: int, last_step: Path) -> Branch:
        node = model.nodes[index]
        label, detail = rule_text(model, last_step, short=True), f"{node.rows:,} rows"
        if node.split and node.children:
            sides = zip(node.children, (True, False), strict=True)
            below = tuple(branch(child, ((node.split, left),)) for child, left in sides)
            return Branch(label, detail, children=below)
        segment = summary.segments[ids[index]]
        detail = f"segment {segment.id}, {detail}"
        for effect in segment.effects:
            if effect.arm == segment.decision.arm and effect.interval.estimate is not None:
                arm = f"arm {effect.arm}: " if summary.several_arms else ""
                detail += f", {arm}{estimate_text(effect)}"
        return Branch(label, detail, segment.decision.action)

    return branch(0, ())


def on_rounding(shown: FittedModel, exact: FittedModel) -> list[str]:
    """Return a note if rounding the cuts for display changed the text of any rule."""
    if all(rule_text(shown, path) == rule_text(exact, path) for _, path in exact.walk()):
        return []
    return ["Cuts are rounded for reading. Scores, SQL and segments.csv have the exact ones."]
