"""The two steps that only a forest takes: growing its trees, and filling their leaves.

Its rows are then grouped into bands of predicted gain, on which actions and policies rest.
"""

import math
from dataclasses import replace

import numpy as np

from hor_spark.designs.stored import ensemble_of, money_ensemble_of
from hor_spark.engine.histograms import RowCounter, by_levels
from hor_spark.errors import InputError
from hor_spark.estimation.estimator import Estimator
from hor_spark.estimation.money.banding import Banding, count_bands
from hor_spark.fit.out_of_bag import unseen_rows
from hor_spark.model.estimates import OutcomeMeans
from hor_spark.model.forest import LEAF, Bagging, FlatTree, Forest, RowBand, RowMoney
from hor_spark.model.tree import FittedModel
from hor_spark.nuisance.sample import draw_sample
from hor_spark.policy.actions import choose
from hor_spark.progress import step
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, divide
from hor_spark.stats.equation import Equation
from hor_spark.tree.forest.bags import BAG_TREES, Bags
from hor_spark.tree.forest.ensemble import Ensemble
from hor_spark.tree.forest.intervals import RowIntervals
from hor_spark.tree.forest.smoothing import bias_factors
from hor_spark.tree.grower import grow
from hor_spark.tree.growing import GrowingNode, GrowingTrees

_MOST_BANDS = 24  # each band stores its outcome means in the model, so their number is bounded
_VERDICT_ROWS = 10_000  # sampled rows that get a verdict; their intervals are costly to compute
_SMOOTHED_ROWS = 5_000  # sampled rows in which the bias of smoothing is measured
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
    counts = by_levels(counter) if per_node >= len(features) else counter
    growing = grow(features, counts, rule, trees=options.trees, per_node=per_node)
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
    row_money = RowMoney(valuation.equation.layout) if valuation else None
    forest = Forest(**vars(root), trees=tuple(trees), bagging=bagging, money=row_money)
    bins = draw_sample(rows.all, rows.total, rows.seed, np.arange(len(rows.features))).bins
    forest = replace(forest, bias_factors=_bias_factors(forest, ensemble_of(forest), bins))
    if not valuation:
        return forest
    with step("Valuing the forest's advice"):
        of_gains = _bias_factors(forest, money_ensemble_of(forest), bins)
        forest = replace(forest, money=replace(forest.row_money(), bias_factors=of_gains))
        return with_bands(forest, estimator, bins)


def _bias_factors(forest: Forest, ensemble: Ensemble, bins: Array) -> tuple[float, ...] | None:
    """Return the ensemble's `bias_factors` in some of the sampled rows, if it has intervals."""
    if not forest.has_intervals:
        return None
    every = -(-bins.shape[1] // _SMOOTHED_ROWS)
    return bias_factors(RowIntervals.of(ensemble, forest), bins[:, ::every])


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
            evidence[node.split.feature] -= node.split.own_log_p * tables.rows(node.cells)
    shares = evidence / (evidence.sum() or 1.0)
    return {features[j].name: float(shares[j]) for j in np.argsort(-shares, kind="stable")}


def with_bands(forest: Forest, estimator: Estimator, bins: Array) -> Forest:
    """Divide the rows into bands by predicted gain, and return the forest with those bands.

    Each band holds its size, its predicted potential-outcome means, those observed on out-of-bag or
    held-out rows, and the share of its rows with each verdict and arm. `bins` are a sample's.
    """
    rows, money = estimator.rows, forest.row_money()
    banding = Banding(money_ensemble_of(forest))
    arm_means = banding.arm_means(bins)
    wanted_bands = rows.purchases // estimator.purchases_in_a_band
    banding = banding.with_edges(arm_means, min(max(wanted_bands, 2), _MOST_BANDS))
    counter, bags = unseen_rows(estimator)
    observed, leaves = count_bands(estimator.valuation(counter), replace(banding, part=bags))
    band_of_row = banding.assign(arm_means)
    ensemble = banding.ensemble
    subsample = np.s_[:: -(-len(band_of_row) // _VERDICT_ROWS)]
    intervals = RowIntervals.of(ensemble, forest, picks_best=True) if forest.has_intervals else None
    gains = (
        intervals(bins[:, subsample]) if intervals else ensemble.values(bins[:, subsample])[None]
    )
    arm, verdict = choose(gains)
    verdict_shares = np.zeros((banding.size, 3, len(rows.arms) - 1))
    np.add.at(verdict_shares, (band_of_row[subsample], verdict, arm), 1)
    verdict_shares = divide(verdict_shares, verdict_shares.sum(axis=(1, 2), keepdims=True), 0.0)
    bands = tuple(
        RowBand(
            rows=rows.total * float(np.mean(band_of_row == band)),
            predicted=_predicted(arm_means[band_of_row == band], money.layout.kinds),
            observed=observed.means[leaf],
            verdicts=tuple(map(tuple, verdict_shares[band].tolist())),
        )
        for band, leaf in enumerate(leaves)
    )
    return replace(forest, money=replace(money, edges=banding.edges, bands=bands))


def _predicted(arm_means: Array, kinds: tuple[str, ...]) -> tuple[OutcomeMeans | None, ...]:
    """Average a band's predictions into one `OutcomeMeans` per treated arm, with zero covariance.

    `arm_means` is [row, treated arm, (control, treated), kind of amount]. An arm with no finite
    prediction gets None.
    """
    by_arm = []
    for predictions in np.moveaxis(arm_means, 1, 0):
        finite_rows = predictions[np.isfinite(predictions).all(axis=(1, 2))]
        zero_covariance = ((0.0,) * 2 * len(kinds),) * 2 * len(kinds)
        means = tuple(finite_rows.mean(axis=0).ravel().tolist()) if len(finite_rows) else ()
        by_arm.append(OutcomeMeans(kinds, means, zero_covariance, None, 0.0) if means else None)
    return tuple(by_arm)
