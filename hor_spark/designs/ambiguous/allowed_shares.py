"""The discounted shares of a node's unbought rows that the user's statements allow."""

from collections.abc import Sequence

import numpy as np

from hor_spark.designs.ambiguous.observed import Observed
from hor_spark.designs.ambiguous.scenarios import Scenarios
from hor_spark.model.diagnostics import Diagnostics
from hor_spark.options import FitOptions
from hor_spark.stats.equation import Z_95


def allowed_shares(
    node: Observed, others: Sequence[Observed], scenarios: Scenarios, options: FitOptions
) -> tuple[float, float]:
    """Return the lowest and the highest. `others` are the leaves outside the node."""
    everybody = node.unbought + sum(other.unbought for other in others)
    if not node.unbought:
        return 0.0, 1.0
    w = node.unbought / everybody
    if scenarios.stated:
        middle, reach = (
            scenarios.reference_share(node),
            max(options.gamma / w, _half_width(options)),
        )
        return max(middle - reach, 0.0), min(middle + reach, 1.0)
    # Where discounts never hurt, unbought rows had at most the purchases' share of them.
    if not options.share:
        return 0.0, node.discount_rate
    elsewhere = sum(other.unbought * _most_discounted(other) for other in others) / everybody
    low = max((options.share[0] - elsewhere) / w, 0.0)
    high = min(options.share[-1] / w, node.discount_rate)
    if low <= high:
        return low, high
    # The share leaves no room for that, and the share is what the user knows.
    return max((options.share[0] - (1 - w)) / w, 0.0), min(options.share[-1] / w, 1.0)


def _half_width(options: FitOptions) -> float:
    return (options.share[-1] - options.share[0]) / 2 if options.reference == "flat" else 0.0


def check_statements(root: Observed, options: FitOptions, diagnostics: Diagnostics) -> None:
    """Note statements of the user's that do not fit the log, or each other."""
    if _half_width(options) > options.gamma:
        diagnostics.add("share_wider_than_gamma", gamma=options.gamma)
    if options.share and options.share[0] > _most_discounted(root):
        diagnostics.add("share_above_purchases", share=root.discount_rate)


def _most_discounted(node: Observed) -> float:
    """Return the upper end of Wilson's interval for the node's discounted share of purchases."""
    n, rate = node.bought_cells[:, 0].sum(), node.discount_rate
    half = Z_95 * np.sqrt(n * rate * (1 - rate) + Z_95**2 / 4)
    return float((n * rate + Z_95**2 / 2 + half) / (n + Z_95**2))
