"""The tree as nested branches of text, which the terminal and the page each draw."""

from dataclasses import dataclass

from hor_spark.model.conditions import rule_text
from hor_spark.model.tree import FittedModel, Path
from hor_spark.report.headline import is_all_withheld
from hor_spark.report.plain_rules import plain_rule
from hor_spark.report.sections.responses import response_text
from hor_spark.report.summary import Summary


@dataclass(frozen=True)
class Branch:
    """One node of the tree: the condition that leads to it, its figures, and its children."""

    label: str
    size: str
    response: str = ""  # a segment's effect
    action: str = ""  # the label of a segment's decision
    segment: int | None = None
    children: tuple["Branch", ...] = ()


def outline(model: FittedModel, summary: Summary) -> Branch:
    """Return the root's branch, with all the others below it."""
    ids, words = model.segment_ids(), summary.words

    def branch(index: int, last_step: Path) -> Branch:
        node = model.nodes[index]
        label = plain_rule(model, last_step) or summary.name_of("everybody")
        size = summary.size_of(node.rows)
        if node.split and node.children:
            sides = zip(node.children, (True, False), strict=True)
            below = tuple(branch(child, ((node.split, left),)) for child, left in sides)
            return Branch(label, size, children=below)
        segment = summary.segments[ids[index]]
        effect = next(own for own in segment.effects if own.arm == segment.decision.arm)
        response = f"{effect.arm}: " * summary.several_arms + response_text(summary, effect)
        if is_all_withheld(summary):  # a figure would tempt to act
            response = ""
        action = words.actions[segment.decision.action]
        return Branch(label, size, response, action, segment.id)

    return branch(0, ())


def on_rounding(shown: FittedModel, exact: FittedModel) -> list[str]:
    """Return a note if rounding the cuts for display changed the text of any rule."""
    if all(rule_text(shown, path) == rule_text(exact, path) for _, path in exact.walk()):
        return []
    return ["Cuts are rounded for reading. Scores, SQL and segments.csv have the exact ones."]
