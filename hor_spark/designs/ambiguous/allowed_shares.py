"""Bounds on the discounted share of a node's unbought rows, from the user's assumptions."""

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
    """Return the lowest and highest possible discounted share of the node's unbought rows.

    `others` are the leaves outside the node. With a stated reference, the whole budget `gamma` may
    be spent on this node. Without one, the bounds assume that a discount never lowers the chance of
    a purchase, and respect the overall `share` if the user gave one.
    """
    all_unbought = node.unbought + sum(other.unbought for other in others)
    if not node.unbought:
        return 0.0, 1.0
    node_fraction = node.unbought / all_unbought
    if scenarios.stated:
        middle = scenarios.reference_share(node)
        reach = max(options.gamma / node_fraction, _half_width(options))
        return max(middle - reach, 0.0), min(middle + reach, 1.0)
    # Where discounts never hurt, unbought rows had at most the purchases' share of them.
    if not options.share:
        return 0.0, node.discount_rate
    elsewhere = sum(other.unbought * _most_discounted(other) for other in others) / all_unbought
    low = max((options.share[0] - elsewhere) / node_fraction, 0.0)
    high = min(options.share[-1] / node_fraction, node.discount_rate)
    if low <= high:
        return low, high
    # The stated share contradicts "discounts never hurt" here. Trust the stated share alone.
    return max((options.share[0] - (1 - node_fraction)) / node_fraction, 0.0), min(
        options.share[-1] / node_fraction, 1.0
    )


def _half_width(options: FitOptions) -> float:
    """Return half the width of the stated range `share` under a flat reference, or else 0."""
    return (options.share[-1] - options.share[0]) / 2 if options.reference == "flat" else 0.0


def check_statements(root: Observed, options: FitOptions, diagnostics: Diagnostics) -> None:
    """Add diagnostics if the stated `share` conflicts with `gamma` or with the purchases."""
    if _half_width(options) > options.gamma:
        diagnostics.add("share_wider_than_gamma", gamma=options.gamma)
    if options.share and options.share[0] > _most_discounted(root):
        diagnostics.add("share_above_purchases", share=root.discount_rate)


def _most_discounted(node: Observed) -> float:
    """Return the upper end of Wilson's 95% interval for the discounted share of the purchases."""
    n, rate = node.bought_cells[:, 0].sum(), node.discount_rate
    half = Z_95 * np.sqrt(n * rate * (1 - rate) + Z_95**2 / 4)
    return float((n * rate + Z_95**2 / 2 + half) / (n + Z_95**2))
