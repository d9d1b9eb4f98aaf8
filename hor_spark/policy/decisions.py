"""A node's decision: value each of its actions, and choose among them."""

import math
from functools import partial

import numpy as np

from hor_spark.model.tree import FittedModel, Node
from hor_spark.policy.actions import ActionValues, Decision
from hor_spark.policy.arms import arm_values, profit_values
from hor_spark.policy.depths import depth_values
from hor_spark.policy.offers import decision_pricing
from hor_spark.policy.winners import at_dunnetts_level, without_winners_bias

_VALUED_BY = {"outcome": arm_values, "money": profit_values, "dose": depth_values}


def action_values(model: FittedModel, node: Node) -> ActionValues:
    """Return what each arm, or each depth, is worth in the node's rows.

    The figures allow for the choice of the segment and of the best action. Actions are ranked by
    what the rows show, and a verdict must hold in both views.
    """
    value = partial(_VALUED_BY[model.effect.measures], model)
    pricing, found = decision_pricing(model), node.as_found()
    claimed = without_winners_bias(model, node, pricing)
    values = value(claimed)
    if claimed != found:
        values = values.confirmed_by(value(found))
    if simultaneous := at_dunnetts_level(model, found, pricing):
        values = values.confirmed_by(value(simultaneous), treat_only=True)
    if any(is_scarce := model.scarce_arms(node)):
        values = values._replace(margins=np.where(is_scarce, np.nan, values.margins))
    return values._replace(withheld=node.withheld)


def decision_for(model: FittedModel, node: Node) -> Decision:
    """Return the decision for the node's rows: the best action, its verdict and its figures."""
    return action_values(model, node).best()


def decisions_by_arm(model: FittedModel, node: Node) -> list[Decision]:
    """Return the decision on each treated arm."""
    values = action_values(model, node)
    return [values.of_arm(arm).best() for arm in model.arms[1:]]


def thresholds(model: FittedModel, node: Node) -> list[float]:
    """Return each arm's break-even on the scale of `hor_effect`, at the node's untreated rate."""
    return [
        model.effect.at_break_even(
            math.inf if decision.break_even is None else decision.break_even,
            effect.control_rate or 0.0,
        )
        for decision, effect in zip(decisions_by_arm(model, node), node.effects, strict=True)
    ]
