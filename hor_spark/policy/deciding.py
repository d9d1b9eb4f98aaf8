"""A node's decision, whether the treatment has arms or is a dose."""

from hor_spark.model.tree import FittedModel, Node
from hor_spark.policy import actions
from hor_spark.policy.actions import Decision
from hor_spark.policy.depth import decide_dose


def decision_for(model: FittedModel, node: Node) -> Decision:
    """Return what to do with the node's rows."""
    if model.effect.dose:
        has_costs = model.options["unit_cost"] is not None
        return decide_dose(node.effects[0], model.effect, has_costs, model.sign)
    return actions.decide(model, node)


def decisions_by_arm(model: FittedModel, node: Node) -> list[Decision]:
    """Return each treated arm's own verdict and figures."""
    return [decision_for(model, node)] if model.effect.dose else actions.by_arm(model, node)
