"""The discounted shares of a node's unbought rows that the user's statements allow."""

from collections.abc import Sequence

import numpy as np

from hor_spark.options import FitOptions
from hor_spark.robust.observed import Observed
from hor_spark.robust.scenarios import Scenarios
from hor_spark.stats.effects import Z_95


def allowed_shares(
    node: Observed, others: Sequence[Observed], scenarios: Scenarios, options: FitOptions
) -> tuple[float, float]:
    """The lowest and the highest. `others` are the leaves outside the node."""
    everybody = node.unbought + sum(other.unbought for other in others)
    if not node.unbought:
        return 0.0, 1.0
    w = node.unbought / everybody
    if scenarios.stated:
        middle = scenarios.reference_share(node)
        return max(middle - options.gamma / w, 0.0), min(middle + options.gamma / w, 1.0)
    # Where discounts never hurt, unbought rows had at most the purchases' share of them.
    if not options.share:
        return 0.0, node.discount_rate
    elsewhere = sum(other.unbought * _most_discounted(other) for other in others) / everybody
    low = float(np.clip((options.share[0] - elsewhere) / w, 0, 1))
    high = min(options.share[-1] / w, node.discount_rate)
    # If the share leaves no room for that, the share is what the user knows.
    return (low, high) if low <= high else (high if others else low, low)


def _most_discounted(node: Observed) -> float:
    """The upper end of Wilson's interval for the discounted share of the node's purchases."""
    n, rate = node.bought_cells[:, 0].sum(), node.discount_rate
    half = Z_95 * np.sqrt(n * rate * (1 - rate) + Z_95**2 / 4)
    return float((n * rate + Z_95**2 / 2 + half) / (n + Z_95**2))
