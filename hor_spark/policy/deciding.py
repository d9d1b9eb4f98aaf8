"""A node's decision, whether the treatment has arms or is a dose."""

from hor_spark.model.tree import Node, Tree
from hor_spark.policy import actions
from hor_spark.policy.actions import Decision
from hor_spark.policy.depth import decide_dose


def decision_for(tree: Tree, node: Node) -> Decision:
    """Return what to do with the node's rows."""
    if tree.effect.dose:
        has_costs = tree.options["unit_cost"] is not None
        return decide_dose(node.effects[0], tree.effect, has_costs, tree.sign)
    return actions.decide(tree, node)


def decisions_by_arm(tree: Tree, node: Node) -> list[Decision]:
    """Return each treated arm's own verdict and figures."""
    return [decision_for(tree, node)] if tree.effect.dose else actions.by_arm(tree, node)
