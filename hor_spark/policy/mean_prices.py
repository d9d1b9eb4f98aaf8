"""What an outcome is worth at a fit's mean prices, for new rows that have none of their own."""

import numpy as np

from hor_spark.model.tree import FittedModel, Node
from hor_spark.policy.arms import margins_per_purchase
from hor_spark.policy.decisions import decision_for
from hor_spark.policy.offers import decision_pricing
from hor_spark.stats.cells import Array
from hor_spark.stats.pricing import of_kinds


def mean_worth(model: FittedModel, node: Node) -> Array:
    """Return [2, arm]: what one outcome brings, and what a row's contact costs."""
    if model.prices_by_row:
        own = _from_ledgers(model, node)
        return np.where(np.isnan(own), _from_ledgers(model, model.nodes[0]), own)
    margins = [margins_per_purchase(effect.prices) for effect in node.effects]
    regular = margins[model.arms.index(decision_for(model, node).arm) - 1][0]
    # Arms' purchases differ in their mix of products, so each keeps only its relative discount.
    treated = [regular * paid / full if full > 0 else paid for full, paid in margins]
    return np.array([model.sign * np.r_[regular, treated], decision_pricing(model).flat_contact])


def _from_ledgers(model: FittedModel, node: Node) -> Array:
    pricing, found = model.pricing, np.full((2, len(model.arms)), np.nan)
    for arm, effect in enumerate(node.effects, 1):
        if effect.outcome_means and effect.control_rate and effect.treated_rate:
            sides, arm_means = [0, arm], np.reshape(effect.outcome_means.arm_means, (2, -1))
            sales, contacts = (
                (of_kinds(part[sides], effect.outcome_means.kinds) * arm_means).sum(axis=1)
                for part in (pricing.paid - pricing.cost, pricing.contact)
            )
            found[0, sides] = sales / [effect.control_rate, effect.treated_rate]
            found[1, sides] = contacts + pricing.flat_contact[sides]
    return found
