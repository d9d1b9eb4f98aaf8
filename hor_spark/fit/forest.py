"""A forest, from prepared rows to the fitted model."""

import math
from dataclasses import replace

import numpy as np

from hor_spark.errors import InputError
from hor_spark.fit.out_of_bag import check_ranking
from hor_spark.fit.rows import Prepared
from hor_spark.fit.tree import check_holdout, confirm_and_estimate, fitted_nodes
from hor_spark.model.forest import LEAF, FlatTree, Forest
from hor_spark.progress import step
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, divide
from hor_spark.tree.grove import Grove, GrowingNode
from hor_spark.tree.grower import grow

MOST_SHARES = 4_000_000  # numbers in a model's leaves


def fit_forest(fit: Prepared) -> Forest:
    options, statistics = fit.options, fit.all_rows.statistics
    assert options.trees
    _check_size(fit, options.trees)
    check_holdout(fit)
    per_node = options.max_features or math.ceil(math.sqrt(len(fit.features)))
    if per_node > len(fit.features) > 0:
        fit.note(
            f"max_features is {per_node}, so every node tries all {len(fit.features)} features."
        )
    counter = fit.searching(first_resample=0)
    grove = grow(fit.features, counter, fit.rule, trees=options.trees, per_node=per_node)
    shares = _leaf_shares(fit, grove)
    if 2 * sum(not root.children for root in grove.roots) > options.trees:
        fit.note(
            f"Most trees could not split with min_cell={options.min_cell:g} and "
            f"max_depth={options.max_depth}, so the effects hardly differ between rows."
        )

    bare = Grove(1)
    root = fitted_nodes(fit, bare, confirm_and_estimate(fit, bare))
    trees = tuple(_flat(fit, grove.nodes(root.tree), shares) for root in grove.roots)
    forest = Forest(nodes=root, trees=trees, strata=statistics.strata, **fit.record())
    with step("Checking the ranking out of bag"):
        found = {"importances": _importances(fit, grove), "out_of_bag": check_ranking(fit, forest)}
    return replace(forest, notes=tuple(fit.notes), diagnostics=fit.diagnostics | found)


def _check_size(fit: Prepared, trees: int) -> None:
    options = fit.options
    fewest_rows = max(options.min_leaf, 2 * options.min_cell)
    leaves = trees * min(2**options.max_depth, fit.design.rows / fewest_rows)
    if leaves * fit.all_rows.statistics.raw_shape[0] * len(fit.rule.effect.linear) > MOST_SHARES:
        raise InputError(
            f"This forest's leaves could hold more than the limit of {MOST_SHARES:,} numbers. "
            "Use fewer trees, levels, arms or strata, or raise min_leaf."
        )


def _leaf_shares(fit: Prepared, grove: Grove) -> dict[GrowingNode, Array]:
    """From the tree's own bootstrap, or with a holdout from rows that no tree has seen."""
    leaves = grove.leaves()
    if (fit.options.holdout and not fit.options.checks_on_holdout) or leaves[0].cells is None:
        cells = fit.estimating().tables(grove.router(), [leaf.id for leaf in leaves])[:, 0]
    else:
        cells = np.array([leaf.cells for leaf in leaves])
    sums = np.nan_to_num(fit.rule.effect.completed(fit.rule.effect.sums(cells)))
    shares = divide(sums.reshape(len(sums), -1), sums[..., 0].sum(axis=(1, 2, 3))[:, None], 0.0)
    # Seven digits halve the model's file, and are far below a leaf's noise.
    return dict(zip(leaves, shares.astype(np.float32).astype(str).astype(float), strict=True))


def _flat(fit: Prepared, nodes: list[GrowingNode], shares: dict[GrowingNode, Array]) -> FlatTree:
    width = max((feature.size for feature in fit.features), default=1)
    splits = [node.split for node in nodes if node.split]
    return FlatTree(
        feature=tuple(node.split.feature if node.split else LEAF for node in nodes),
        goes_right=tuple(np.packbits(split.goes_right[:width]).tobytes().hex() for split in splits),
        shares=tuple(tuple(shares[node].tolist()) for node in nodes if not node.split),
    )


def _importances(fit: Prepared, grove: Grove) -> dict[str, float]:
    """Each feature's share of the evidence: −log of a split's corrected p, times its rows."""
    evidence = np.zeros(len(fit.features))
    for node in grove.nodes():
        if node.split and node.cells is not None:
            evidence[node.split.feature] -= node.split.log_p(node.split.q) * tables.rows(node.cells)
    shares = evidence / (evidence.sum() or 1.0)
    return {fit.features[j].name: float(shares[j]) for j in np.argsort(-shares, kind="stable")}
