"""Splitting segments where the net return calls for different actions, though the lift is alike.

A leaf's net return is linear in its buyers' sums. So it divides into a part for each customer, and
into a part for each product, and a histogram of those parts serves to compare the sides of a cut.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from scipy.special import ndtri, stdtr

from hor_spark.estimation.market.category import (
    EXPOSED,
    MARKDOWN,
    Category,
    Conditions,
    against_siblings,
    sales_shares,
    shifted,
)
from hor_spark.estimation.market.receipts import NodeFit, ReceiptReturns
from hor_spark.estimation.market.weekly_rows import Categories
from hor_spark.model.bins import Feature
from hor_spark.options import FitOptions
from hor_spark.stats.cells import Array, divide
from hor_spark.stats.fieller import STRONG
from hor_spark.tree.growing import GrowingNode, GrowingTrees
from hor_spark.tree.rule import Candidate, Correction

_LEAST_SHARE = 0.1  # of a leaf's evidence, on each side of a cut
_Leaf = tuple[Conditions, Array]  # its rule, and its `NodeFit.weights`


def split_by_net_return(
    growing: GrowingTrees, market: ReceiptReturns, worth: Array, options: FitOptions
) -> dict[GrowingNode, NodeFit]:
    """Split leaves whose sides clearly differ, and of which one pays. Return the final fits.

    `worth` holds the coefficients of the profit on the kinds that were sold.
    """
    fits, level = market.fit(growing), growing.leaves(0)
    is_of_customers = [f.name in market.receipts.user_features for f in market.features]
    while weights := {
        leaf: own
        for leaf in level
        if leaf.depth < options.max_depth and market.features
        if (own := fits[leaf].weights) is not None
    }:
        conditions, level = market.conditions(growing), list(weights)
        leaves = [(conditions[leaf], weights[leaf]) for leaf in level]
        job = partial(_histograms, leaves, worth, is_of_customers, market.clusters)
        histograms = np.concatenate([own for (own,) in market.from_parts(job)])
        for index, leaf in enumerate(level):
            share = options.p_max / len(growing.leaves(0)) / 2  # the effect's own search came first
            if split := _best_split(histograms[:, index], market.features, share):
                growing.split(leaf, split)
                leaf.is_by_money, leaf.undone_because = True, None
        if level := [child for leaf in level for child in leaf.children or ()]:
            fits = market.fit(growing)
    return fits


def _histograms(
    leaves: Sequence[_Leaf],
    worth: Array,
    is_of_customers: Sequence[bool],
    clusters: int,
    part: Categories,
) -> tuple[Array]:
    """Return the sums [cluster, leaf, feature, bin, 3] of members, markdown and profit."""
    features, width = leaves[0][0].of_customers.shape
    sums, count = np.zeros((clusters, len(leaves), features, width, 3)), 0
    for count, category in enumerate(part):
        bins = category.product_bins, category.customer_bins
        for leaf, (conditions, weights) in enumerate(leaves):
            if parts := _parts_of_return(category, conditions, weights, worth):
                for feature, side in enumerate(is_of_customers):
                    np.add.at(
                        sums[count % clusters, leaf, feature], bins[side][feature], parts[side]
                    )
    return (sums[: count + 1],)


def _parts_of_return(
    category: Category, conditions: Conditions, weights: Array, worth: Array
) -> tuple[Array, Array] | None:
    """Return each product's and each customer's membership, markdown and profit: [member, 3]."""
    customers, products = category.members(conditions)
    if not (customers.any() and products.any()):
        return None
    combine = np.tensordot(weights, shifted(np.eye(category.weeks)), (0, 0))
    instrument = category.instrument * products[:, None, None] @ (combine - combine.mean(axis=0)).T
    table = category.buyers_table(customers)
    shares = sales_shares(table)
    beyond_share = table - shares[..., None] * table.sum(axis=0)
    of_products = np.einsum("pfw,pfwa->pa", instrument, beyond_share)
    met = category.habits.T @ against_siblings(instrument, shares).reshape(-1, category.weeks)
    of_customers = np.einsum("cw,cwa->ca", met * customers[:, None], category.customer_totals)
    return (
        np.c_[products, of_products[:, MARKDOWN], of_products[:, 1:EXPOSED] @ worth],
        np.c_[customers, of_customers[:, MARKDOWN], of_customers[:, 1:EXPOSED] @ worth],
    )


def _cuts(feature: Feature, members: Array) -> Iterator[Array]:
    """Yield the bins that go right: all above a cut, or all but one category."""
    bins, seen = np.arange(len(members)), np.flatnonzero(members)
    if feature.ordered:
        yield from (bins > last for last in seen[:-1])
    else:  # the pool of rare categories always goes right
        named = [own for own in seen if own != 1]
        yield from (bins != own for own in named[: 1 if len(seen) == 2 else None])


def _best_split(histogram: Array, features: Sequence[Feature], level: float) -> Candidate | None:
    """Return the cut with the surest gap in return, if it passes Bonferroni's test among clusters.

    `histogram` is [cluster, feature, bin, 3].
    """
    members = histogram[..., 0].sum(axis=0)
    cuts = [list(_cuts(feature, own)) for feature, own in zip(features, members, strict=True)]
    tried = sum(map(bool, cuts))
    passed = []
    for index, of_feature in enumerate(cuts):
        for goes_right in of_feature:
            sides = np.array([~goes_right, goes_right]) @ histogram[:, index, :, 1:]
            q, correction = _gap_q(*sides.T), Correction(tests=tried * len(of_feature))
            nothing = np.empty(0)
            split = Candidate(
                index, goes_right, members[index], nothing, nothing, q, correction, level, 0.0
            )
            passed += [split] * split.is_significant
    return min(passed, key=lambda split: split.own_log_p, default=None)


def _gap_q(markdown: Array, profit: Array) -> float:
    """Return Q for the gap between two sides' returns, from their sums [side, cluster].

    It is 0 if a side has too little evidence, or if both sides pay or both lose.
    """
    totals, squares = markdown.sum(axis=1), (markdown**2).sum(axis=1)
    effective = divide(totals**2, squares, 0.0).min()
    if totals.min() <= _LEAST_SHARE * totals.sum() or effective < STRONG:
        return 0.0
    returns = profit.sum(axis=1) / totals
    if (returns > 1).sum() != 1:
        return 0.0
    influence = (profit - returns[:, None] * markdown) / totals[:, None]
    variance = (np.diff(influence, axis=0) ** 2).sum() * effective / (effective - 1)
    t = divide(np.ptp(returns), np.sqrt(variance), 0.0)
    return float(ndtri(max(stdtr(effective - 1, -t), 1e-300)) ** 2)
