"""A forest, from prepared rows to the fitted model."""

import math
from dataclasses import replace

import numpy as np

from hor_spark.engine.histograms import RowCounter
from hor_spark.errors import InputError
from hor_spark.fit.balance import check_balance
from hor_spark.fit.forest_money import with_bands
from hor_spark.fit.ledgers import Bookkeeper
from hor_spark.fit.out_of_bag import check_ranking
from hor_spark.fit.rows import Prepared
from hor_spark.fit.tree import check_holdout, fitted_nodes
from hor_spark.model.diagnostics import Diagnostics, Remarks, remark
from hor_spark.model.forest import LEAF, Bagging, FlatTree, Forest, RowMoney
from hor_spark.progress import step
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, divide
from hor_spark.stats.equation import Equation
from hor_spark.tree.forest.bags import BAG_TREES, Bags
from hor_spark.tree.grower import grow
from hor_spark.tree.growing import GrowingNode, GrowingTrees

MOST_SHARES = 4_000_000  # numbers in a model's leaves
# As in grf. Rare outcomes allow few splits, which must not go to whatever features were drawn.
_MORE_FEATURES = 20

Shares = dict[GrowingNode, Array]


def fit_forest(prepared: Prepared) -> Forest:
    """Grow the trees, estimate the overall effects, and check the ranking out of bag."""
    options, rows, method = prepared.options, prepared.rows, prepared.method
    assert options.trees
    _check_size(prepared, options.trees)
    remarks = check_holdout(prepared)

    per_node = options.max_features or math.ceil(math.sqrt(len(rows.features))) + _MORE_FEATURES
    rule = replace(method.rule, equation=method.equation.lean())
    counter = _in_bags(prepared, method.design.for_forests(rows, rule.equation), fills=False)
    growing = grow(rows.features, counter, rule, trees=options.trees, per_node=per_node)
    with step("Filling the leaves"):
        filling = rows.searching() if options.checks_on_holdout else rows.estimating()
        shares, bagging = _leaf_shares(prepared, growing, filling, method.equation)
        keeper = Bookkeeper.of(prepared, filling) if rows.money else None
        money = None
        if keeper and not _told_by_purchases(prepared, keeper):
            money, _ = _leaf_shares(prepared, growing, keeper.counter, keeper.book)
    remarks += remark(_doubts(prepared, growing)) + check_balance(prepared)

    bare = GrowingTrees(1)
    with step("Estimating effects"):
        overall = method.design.findings(bare, rows, method.rule, method.variance)
    root, on_root = fitted_nodes(prepared, bare, overall)
    forest = Forest(
        **vars(prepared.model(root, remarks + on_root)),
        trees=tuple(
            _flat(prepared, growing.nodes(top.tree), shares, money) for top in growing.roots
        ),
        bagging=bagging,
        money=RowMoney(keeper.layout) if keeper else None,
    )

    with step("Checking the ranking out of bag"):
        checked = check_ranking(prepared, forest)
        forest = with_bands(prepared, forest) if keeper else forest
    importances = Remarks(diagnostics=Diagnostics(importances=_importances(prepared, growing)))
    remarks = Remarks(forest.notes, forest.diagnostics) + importances + checked
    return replace(forest, notes=remarks.notes, diagnostics=remarks.diagnostics)


def _in_bags(prepared: Prepared, counter: RowCounter, fills: bool) -> RowCounter:
    return replace(counter, part=Bags(counter.part.name, seed=prepared.rows.seed, fills=fills))


def _doubts(prepared: Prepared, growing: GrowingTrees) -> list[str]:
    options, features, said = prepared.options, len(prepared.rows.features), []
    if (options.max_features or 0) > features > 0:
        said.append(
            f"max_features is {options.max_features}, so every node tries all {features} features."
        )
    if 2 * sum(not root.children for root in growing.roots) > len(growing.roots):
        said.append(
            f"Most trees could not split with min_cell={options.min_cell:g} and "
            f"max_depth={options.max_depth}, so the effects hardly differ between rows."
        )
    return said


def _check_size(prepared: Prepared, trees: int) -> None:
    options = prepared.options
    fewest_rows = 4 * max(options.min_leaf, 3 * options.min_cell)  # a quarter of them grow a tree
    leaves = trees * min(2**options.max_depth, prepared.rows.total / fewest_rows)
    per_leaf = prepared.rows.all.statistics.raw_shape[0] * len(prepared.method.equation.linear)
    if leaves * per_leaf > MOST_SHARES:
        raise InputError(
            f"This forest's leaves could hold more than the limit of {MOST_SHARES:,} numbers. "
            "Use fewer trees, levels, arms or strata, or raise min_leaf."
        )


def _told_by_purchases(prepared: Prepared, keeper: Bookkeeper) -> bool:
    """Return whether the leaves' own shares of rows and purchases are all that the book sums."""
    counts_only = len(prepared.method.equation.linear) == 1 and prepared.options.quantity is None
    return counts_only and keeper.book.terms == 2


def _leaf_shares(
    prepared: Prepared, growing: GrowingTrees, counter: RowCounter, effect: Equation
) -> tuple[Shares, Bagging]:
    """Return each leaf's sums over its size, from rows that had no say in its tree's splits."""
    leaves = growing.leaves()
    counter = _in_bags(prepared, counter.summing(moments=effect.linear), fills=True)
    sums = counter.tables(growing.router(), [leaf.id for leaf in leaves])[:, 0]
    shares = divide(sums.reshape(len(sums), -1), sums[..., 0].sum(axis=(1, 2, 3))[:, None], 0.0)
    # Seven digits halve the model's file, and are far below a leaf's noise.
    short = shares.astype(np.float32).astype(str).astype(float)
    _, strata, arms, _, width = sums.shape
    return dict(zip(leaves, short, strict=True)), Bagging(BAG_TREES, (strata, arms, width))


def _flat(
    prepared: Prepared, nodes: list[GrowingNode], shares: Shares, money: Shares | None
) -> FlatTree:
    width = max((feature.size for feature in prepared.rows.features), default=1)
    splits = [node.split for node in nodes if node.split]
    leaves = [node for node in nodes if not node.split]
    return FlatTree(
        feature=tuple(node.split.feature if node.split else LEAF for node in nodes),
        goes_right=tuple(np.packbits(split.goes_right[:width]).tobytes().hex() for split in splits),
        shares=tuple(tuple(shares[leaf].tolist()) for leaf in leaves),
        money=tuple(tuple(money[leaf].tolist()) for leaf in leaves) if money else None,
    )


def _importances(prepared: Prepared, growing: GrowingTrees) -> dict[str, float]:
    """Return each feature's share of the evidence: −log of a split's corrected p × its rows."""
    features = prepared.rows.features
    evidence = np.zeros(len(features))
    for node in growing.nodes():
        if node.split and node.cells is not None:
            evidence[node.split.feature] -= node.split.log_p(node.split.q) * tables.rows(node.cells)
    shares = evidence / (evidence.sum() or 1.0)
    return {features[j].name: float(shares[j]) for j in np.argsort(-shares, kind="stable")}
