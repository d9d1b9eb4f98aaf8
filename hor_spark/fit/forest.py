"""The two steps that only a forest takes: growing its trees, and filling their leaves."""

import math
from dataclasses import replace

import numpy as np

from hor_spark.engine.histograms import RowCounter
from hor_spark.errors import InputError
from hor_spark.estimation.estimator import Estimator
from hor_spark.fit.forest_bands import with_bands
from hor_spark.model.forest import LEAF, Bagging, FlatTree, Forest, RowMoney
from hor_spark.model.tree import FittedModel
from hor_spark.progress import step
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, divide
from hor_spark.stats.equation import Equation
from hor_spark.tree.forest.bags import BAG_TREES, Bags
from hor_spark.tree.grower import grow
from hor_spark.tree.growing import GrowingNode, GrowingTrees

MOST_SHARES = 4_000_000  # the most numbers in all of a forest's leaves, to bound the model's size
# Each node tries √features plus this many, as in grf. Rare outcomes allow few splits, so each
# split needs a wide choice of features.
_MORE_FEATURES = 20

Shares = dict[GrowingNode, Array]  # each leaf's flattened table of sums, divided by its size


def grow_forest(estimator: Estimator) -> GrowingTrees:
    """Grow the forest's trees, and report feature importances.

    Each tree splits on one half of its subsample (its bag). The other half later fills its leaves.
    """
    options, diagnostics = estimator.options, estimator.diagnostics
    features = estimator.rows.features
    assert options.trees
    _check_size(estimator, options.trees)
    per_node = options.max_features or math.ceil(math.sqrt(len(features))) + _MORE_FEATURES
    counter, rule = estimator.forest_search()
    counter = _in_bags(estimator, counter, fills=False)
    growing = grow(features, counter, rule, trees=options.trees, per_node=per_node)
    if (options.max_features or 0) > len(features) > 0:
        diagnostics.add("all_features_tried", max_features=per_node, features=len(features))
    if 2 * sum(not root.children for root in growing.roots) > options.trees:
        diagnostics.add(
            "trees_did_not_split", min_cell=options.min_cell, max_depth=options.max_depth
        )
    diagnostics.report(importances=_importances(estimator, growing))
    return growing


def as_forest(root: FittedModel, growing: GrowingTrees, estimator: Estimator) -> Forest:
    """Fill the grown trees' leaves with sums, and return the fitted forest.

    `root` is the single-node model of all rows. If the rows have prices, the forest also gets what
    it needs to value rows in money.
    """
    options, rows, equation = estimator.options, estimator.rows, estimator.equation
    with step("Filling the leaves"):
        filling = rows.searching() if options.checks_on_holdout else rows.estimating()
        shares, bagging = _leaf_shares(estimator, growing, filling, equation)
        valuation = estimator.valuation(filling) if rows.money else None
        money = None
        # Where a purchase is one unit at a fixed price, money follows from the leaves' counts.
        has_counts_only = len(equation.linear) == 1 and options.quantity is None
        if valuation and not (has_counts_only and valuation.equation.terms == 2):
            money, _ = _leaf_shares(estimator, growing, valuation.counter, valuation.equation)
    trees = (
        _flat(estimator, growing.nodes(tree_root.tree), shares, money)
        for tree_root in growing.roots
    )
    forest = Forest(**vars(root), trees=tuple(trees), bagging=bagging)
    if not valuation:
        return forest
    with step("Valuing the forest's rows"):
        forest = replace(forest, money=RowMoney(valuation.equation.layout))
        return with_bands(forest, estimator)


def _in_bags(estimator: Estimator, counter: RowCounter, fills: bool) -> RowCounter:
    """Restrict the counter to half of each tree's bag: the leaf-filling or the splitting half."""
    return replace(counter, part=Bags(counter.part.name, seed=estimator.rows.seed, fills=fills))


def _check_size(estimator: Estimator, trees: int) -> None:
    """Raise `InputError` if the forest's leaves could hold more than `MOST_SHARES` numbers."""
    options = estimator.options
    fewest_rows = 4 * max(options.min_leaf, 3 * options.min_cell)  # a quarter of them grow a tree
    leaves = trees * min(2**options.max_depth, estimator.rows.total / fewest_rows)
    per_leaf = estimator.rows.all.statistics.raw_shape[0] * len(estimator.equation.linear)
    if leaves * per_leaf > MOST_SHARES:
        raise InputError(
            f"This forest's leaves could hold more than the limit of {MOST_SHARES:,} numbers. "
            "Use fewer trees, levels, arms or strata, or raise min_leaf."
        )


def _leaf_shares(
    estimator: Estimator, growing: GrowingTrees, counter: RowCounter, equation: Equation
) -> tuple[Shares, Bagging]:
    """Return each leaf's sums divided by its size, and the `Bagging` that records their shape.

    The sums are honest: they come from rows that were not used to choose the tree's splits.
    """
    leaves = growing.leaves()
    counter = _in_bags(estimator, counter.summing(moments=equation.linear), fills=True)
    sums = counter.tables(growing.router(), [leaf.id for leaf in leaves])[:, 0]
    shares = divide(sums.reshape(len(sums), -1), sums[..., 0].sum(axis=(1, 2, 3))[:, None], 0.0)
    # Seven digits halve the model's file, and are far below a leaf's noise.
    rounded = shares.astype(np.float32).astype(str).astype(float)
    _, strata, arms, _, width = sums.shape
    return dict(zip(leaves, rounded, strict=True)), Bagging(BAG_TREES, (strata, arms, width))


def _flat(
    estimator: Estimator, nodes: list[GrowingNode], shares: Shares, money: Shares | None
) -> FlatTree:
    """Convert one tree's nodes to the flat form in which a forest stores them."""
    width = max((feature.size for feature in estimator.rows.features), default=1)
    splits = [node.split for node in nodes if node.split]
    leaves = [node for node in nodes if not node.split]
    return FlatTree(
        feature=tuple(node.split.feature if node.split else LEAF for node in nodes),
        goes_right=tuple(np.packbits(split.goes_right[:width]).tobytes().hex() for split in splits),
        shares=tuple(tuple(shares[leaf].tolist()) for leaf in leaves),
        money=tuple(tuple(money[leaf].tolist()) for leaf in leaves) if money else None,
    )


def _importances(estimator: Estimator, growing: GrowingTrees) -> dict[str, float]:
    """Return each feature's importance, largest first, as a share of the total.

    Each split adds −log(its corrected p-value) × its node's rows to its feature.
    """
    features = estimator.rows.features
    evidence = np.zeros(len(features))
    for node in growing.nodes():
        if node.split and node.cells is not None:
            evidence[node.split.feature] -= node.split.log_p(node.split.q) * tables.rows(node.cells)
    shares = evidence / (evidence.sum() or 1.0)
    return {features[j].name: float(shares[j]) for j in np.argsort(-shares, kind="stable")}
