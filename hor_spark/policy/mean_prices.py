"""What an outcome is worth at a fit's mean prices, for new rows that have none of their own."""

import numpy as np

from hor_spark.model.tree import FittedModel, Node
from hor_spark.policy.arms import margins_per_purchase
from hor_spark.policy.decisions import decision_for
from hor_spark.policy.offers import decision_pricing
from hor_spark.stats.cells import Array
from hor_spark.stats.pricing import of_kinds


def mean_worth(model: FittedModel, node: Node) -> Array:
    """Return [2, arm]: what one outcome earns in the node, and what contacting one row costs."""
    if model.prices_by_row:
        node_worth = _from_outcome_means(model, node.as_found())
        return np.where(
            np.isnan(node_worth), _from_outcome_means(model, model.nodes[0]), node_worth
        )
    margins = [margins_per_purchase(effect.prices) for effect in node.effects]
    regular = margins[model.arms.index(decision_for(model, node).arm) - 1][0]
    # The arms' purchases differ in their mix of products. So all arms get one untreated margin,
    # and each keeps only its ratio of treated to untreated margin.
    treated = [regular * paid / untreated if untreated > 0 else paid for untreated, paid in margins]
    return np.array([model.sign * np.r_[regular, treated], decision_pricing(model).flat_contact])


def _from_outcome_means(model: FittedModel, node: Node) -> Array:
    """Return `mean_worth` from the node's potential-outcome means, with NaN where it has none."""
    pricing = model.pricing
    worth = np.full((2, len(model.arms)), np.nan)
    for arm, effect in enumerate(node.effects, 1):
        if effect.outcome_means and effect.control_rate and effect.treated_rate:
            sides = [0, arm]
            arm_means = np.reshape(effect.outcome_means.arm_means, (2, -1))
            sales, contacts = (
                (of_kinds(coefficients[sides], effect.outcome_means.kinds) * arm_means).sum(axis=1)
                for coefficients in (pricing.paid - pricing.cost, pricing.contact)
            )
            worth[0, sides] = sales / [effect.control_rate, effect.treated_rate]
            worth[1, sides] = contacts + pricing.flat_contact[sides]
    return worth
