"""The check that the arms which a decision compares are large enough to show their outcomes."""

from hor_spark.checks.facts import Finding, ModelFacts, withheld
from hor_spark.checks.withholding import shown_nodes
from hor_spark.policy.decisions import decision_for


def few_outcomes(facts: ModelFacts) -> Finding | None:
    """Withhold an action if its arm or the control has, and could expect, very few outcomes.

    An arm that has none, where the other arm's rate would have brought it many, is no such case.
    """
    model = facts.model
    scarce = {}
    for index in shown_nodes(model):
        node = model.nodes[index]
        if not any(model.scarce_arms(node)):
            continue
        side = model.scarce_side(node, model.arms.index(decision_for(model, node).arm))
        if side is not None:
            counts = node.counts[side]
            scarce[index] = {"arm": model.arms[side], "rows": sum(counts), "outcomes": counts[1]}
    if not scarce:
        return None
    nodes = None if len(model.nodes) == 1 else list(scarce)
    return withheld("few_outcomes", nodes=nodes, **scarce[min(scarce)])
