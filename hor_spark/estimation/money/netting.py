"""Credit a row with its own share of what its market gains, where siblings are discounted together.

A comparison of rows then shows the work of several discounts in each row's market. Counted for
every row, that would be counted several times. So a row gets the market's return on its markdown,
times the row's own markdown.
"""

from dataclasses import replace

import numpy as np

from hor_spark.model.estimates import OutcomeMeans
from hor_spark.stats.cells import divide
from hor_spark.stats.pricing import SIBLING_KINDS, SIBLING_MARKDOWN, Pricing, on_sides

_OWN_SHARES = 0.01, 2.0  # of the market's markdown. Noise, or a rota, can take it beyond 1.


def netted(means: OutcomeMeans, pricing: Pricing, arm: int) -> OutcomeMeans:
    """Return the means of the treated arm number `arm`, with the siblings' kinds as changes.

    Those are then 0 untreated. Treated, they complete the row's own change to its share of the
    market's.
    """
    kinds, values = means.kinds, np.array(means.arm_means)
    pairs = {sibling: own for own, sibling in SIBLING_KINDS.items() if sibling in kinds}
    if not pairs:
        return means
    changes = {kind: np.outer([-1, 1], np.array(kinds) == kind).ravel() for kind in kinds}
    own_changes = {sibling: changes[own] for sibling, own in pairs.items() if own in kinds}
    own_share = 1.0
    if SIBLING_MARKDOWN in kinds:
        markdown = own_changes[SIBLING_MARKDOWN] = on_sides(pricing.markdown, kinds)[arm].ravel()
        in_market = (markdown + changes[SIBLING_MARKDOWN]) @ values
        own_share = float(np.clip(divide(markdown @ values, in_market, 1.0), *_OWN_SHARES))
    transform = np.eye(len(values))
    for sibling, own in own_changes.items():
        transform[kinds.index(sibling)] = 0
        transform[len(kinds) + kinds.index(sibling)] = own_share * (own + changes[sibling]) - own
    covariance = transform @ np.array(means.covariance) @ transform.T
    return replace(
        means,
        arm_means=tuple((transform @ values).tolist()),
        covariance=tuple(map(tuple, covariance.tolist())),
    )
