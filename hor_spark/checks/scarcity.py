"""The check that the arms which a gain compares are large enough to show their outcomes."""

import numpy as np

from hor_spark.checks.facts import Finding, ModelFacts, withheld
from hor_spark.checks.withholding import shown_nodes
from hor_spark.policy.decisions import decision_for

_FEWEST_OUTCOMES = 5


def few_outcomes(facts: ModelFacts) -> Finding | None:
    """Withhold an action if its arm or the control has, and could expect, very few outcomes.

    An arm that has none, where the other arm's rate would have brought it many, is no such case.
    """
    model = facts.model
    compares_means = model.prices_by_row or not model.effect.is_ratio
    if facts.encoding.design.hides_treatments or model.effect.fits_rates or not compares_means:
        return None
    scarce = {}
    for index in shown_nodes(model):
        node = model.nodes[index]
        arms = [model.arms[0], decision_for(model, node).arm]
        counts = np.array([node.counts[model.arms.index(arm)] for arm in arms])
        rows, outcomes = counts.sum(axis=1), counts[:, 1]
        to_go_by = np.maximum(outcomes, rows * outcomes.sum() / max(rows.sum(), 1))
        if to_go_by[side := int(to_go_by.argmin())] < _FEWEST_OUTCOMES:
            scarce[index] = {
                "arm": arms[side],
                "rows": float(rows[side]),
                "outcomes": float(outcomes[side]),
            }
    if not scarce:
        return None
    nodes = None if 0 in scarce else list(scarce)
    return withheld("few_outcomes", nodes=nodes, **scarce[min(scarce)])
