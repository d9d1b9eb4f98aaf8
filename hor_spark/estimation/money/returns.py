"""From potential-outcome means to returns for each unit of markdown, and back."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from hor_spark.model.estimates import MarketReturns, OutcomeMeans
from hor_spark.stats.cells import Array
from hor_spark.stats.pricing import (
    SIBLING_KINDS,
    SIBLING_MARKDOWN,
    SIBLING_UNITS,
    SOLD,
    Pricing,
    on_sides,
)


def _change(kinds: tuple[str, ...], kind: str) -> Array:
    """Return the weights on `arm_means` that give one kind's treated less its untreated mean."""
    return np.outer([-1.0, 1.0], np.array(kinds) == kind).ravel()


def returns_in(
    means: OutcomeMeans, pricing: Pricing, arm: int, markdown: float | None
) -> MarketReturns | None:
    """Return the gross return of the treated arm number `arm`, and with siblings the net one.

    It is None if the arm takes nothing off. `markdown` is the total that was given.
    """
    kinds, arm_means = means.kinds, np.array(means.arm_means)
    own_markdown = on_sides(pricing.markdown, kinds)[arm].ravel()
    own = np.array([_change(kinds, kind) for kind in SOLD])
    stages = [(own, own_markdown, means.gross_factor or 1.0)]
    if SIBLING_UNITS in kinds:
        siblings = [_change(kinds, SIBLING_KINDS[kind]) for kind in SOLD]
        stages += [(own + siblings, own_markdown + _change(kinds, SIBLING_MARKDOWN), 1.0)]
    values, gradients = [], []
    for changes, taken_off, variance_factor in stages:
        if not (amount := taken_off @ arm_means) > 0:
            return None
        values.append(changes @ arm_means / amount)
        gradients.append(
            (changes - np.outer(values[-1], taken_off)) / amount * variance_factor**0.5
        )
    gradient = np.vstack(gradients)
    covariance = gradient @ np.array(means.covariance) @ gradient.T
    return MarketReturns.of(np.array(values), covariance, means.df or np.inf, markdown)


def with_returns(
    means: OutcomeMeans, returns: MarketReturns, pricing: Pricing, arm: int
) -> OutcomeMeans:
    """Return means without siblings, completed so that a row gains its markdown's last return.

    The siblings' kinds then hold all that the row's own change overstates, later weeks included.
    They also cancel the error of the row's markdown, which only scales the gain and cannot turn it.
    """
    kinds, arm_means = means.kinds, np.array(means.arm_means)
    sold = [kind for kind in SOLD if kind in kinds]
    last = [(returns.stages - 1) * len(SOLD) + SOLD.index(kind) for kind in sold]
    taken_off = on_sides(pricing.markdown_or_units, kinds)[arm].ravel()
    markdown = taken_off @ arm_means
    own_changes = {SIBLING_KINDS[kind]: _change(kinds, kind) for kind in sold}
    totals = markdown * np.ravel(returns.values)[last]
    if pricing.markdown.any():
        own_changes[SIBLING_MARKDOWN], totals = taken_off, np.r_[totals, markdown]
    siblings = -np.array([*own_changes.values()])
    untreated, treated = np.split(np.eye(len(arm_means)), 2)
    of_means = np.vstack([untreated, 0 * siblings, treated, siblings])
    of_totals = np.eye(len(of_means))[:, -len(totals) :]
    gradient = np.hstack([of_means, of_totals[:, : len(sold)] * markdown])
    covariance = block_diag(means.covariance, np.array(returns.covariance)[np.ix_(last, last)])
    return replace(
        means,
        kinds=(*kinds, *own_changes),
        arm_means=tuple((of_means @ arm_means + of_totals @ totals).tolist()),
        covariance=tuple(map(tuple, (gradient @ covariance @ gradient.T).tolist())),
        df=returns.df,
        lean=None,
    )
