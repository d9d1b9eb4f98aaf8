"""What a tree of ratios cannot see: one lift pays on a wide margin and loses on a thin one."""

from functools import partial

import numpy as np

from hor_spark.engine.block import Block
from hor_spark.estimation.estimator import Estimator
from hor_spark.estimation.money.row_amounts import row_values
from hor_spark.model.amounts import columns_of
from hor_spark.model.conditions import with_short_cuts
from hor_spark.model.tree import FittedModel
from hor_spark.policy.decisions import decision_for
from hor_spark.policy.returns import returns_of
from hor_spark.progress import step
from hor_spark.report.plain_rules import plain_rule
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, divide
from hor_spark.stats.equation import Z_95, Equation
from hor_spark.stats.pricing import of_kinds
from hor_spark.tree.grower import every_feature, next_splits
from hor_spark.tree.growing import GrowingTrees
from hor_spark.tree.rule import Candidate

_MOST_HINTS = 3  # more would bury the advice
_BREAK_EVENS = np.exp(np.linspace(0, 3, 121))  # the break-even ratios at which purchases are binned
# A hint on margins needs this share of a segment's treated purchases to differ from the rest.
_NOTABLE_SHARE = 0.2


def split_by_money(growing: GrowingTrees, estimator: Estimator) -> bool:
    """Split the tree's leaves further by their gain, where that changes an action.

    Returns whether any such split was kept. The published rules make none.
    """
    options, features = estimator.options, estimator.rows.features
    level = [leaf for leaf in growing.leaves(0) if leaf.depth < options.max_depth]
    if options.preset or not (level and features and (search := estimator.search_by_money())):
        return False
    replaced = {}  # each node's undone split, if it had one
    while level:
        with step("Splitting by money"):
            tried = every_feature(features, level)
            splits = next_splits(
                growing, level, features, tried, search.counts, search.rule, search.split_test
            )
        for leaf, split in splits:
            if split.is_significant:
                replaced[leaf] = leaf.split, leaf.undone_because
                growing.split(leaf, split)
                leaf.is_by_money, leaf.undone_because = True, None
        children = (child for leaf in level for child in leaf.children or ())
        level = [child for child in children if child.depth < options.max_depth]
    # The split with the largest gap in gain need not be where its sign turns, so the tree is grown
    # first, and then pruned from below.
    for node in reversed(replaced):
        assert node.split and node.children
        is_last = not any(child.children for child in node.children)
        if is_last and not _changes_an_action(node.split, search.rule.equation):
            node.children, node.is_by_money = None, False
            node.split, node.undone_because = replaced[node]
    return any(node.is_by_money for node in replaced)


def _changes_an_action(split: Candidate, equation: Equation) -> bool:
    """Return whether the sides earn most in different arms, by over a standard error on one."""
    estimate = equation.estimate(np.stack([split.left, split.right, split.left + split.right]))
    gains = np.c_[np.zeros(3), np.nan_to_num(estimate.value, nan=-np.inf)]
    variances = np.c_[np.zeros(3), np.nan_to_num(estimate.variance)]
    *best, for_both = gains.argmax(axis=1)
    if gains[2, for_both] <= Z_95 * np.sqrt(variances[2, for_both]):
        for_both = 0  # without the split, its rows would not be told "treat"
    sides = np.arange(2)
    errors = np.sqrt(variances[sides, best] + variances[sides, for_both])
    return best[0] != best[1] and bool((gains[sides, best] - gains[sides, for_both] > errors).any())


def note_mixed_margins(tree: FittedModel, growing: GrowingTrees, estimator: Estimator) -> None:
    """Note segments in which the discount pays on some purchases only, which no feature parts.

    A purchase's margins give the risk ratio that it needs to break even. It clearly pays if the
    segment's interval lies above that ratio, and clearly loses if the interval lies below.
    """
    rows, pricing, leaves = estimator.rows, tree.pricing, growing.leaves(0)
    has_risk_ratios = any(effect.risk_ratio for effect in tree.nodes[0].effects)
    if tree.is_netted_by_returns or not (
        tree.prices_by_row and has_risk_ratios and columns_of(tree.options["unit_cost"])
    ):
        return
    assert rows.money
    prices = pricing.regular, pricing.paid
    margins = [of_kinds(price - pricing.cost, rows.money.kinds) for price in prices]
    by_break_even = partial(_break_even_bins, margins, rows.all.statistics.arms)
    with step("Looking inside the segments"):
        cells = rows.all.of_rows().tables(
            growing.router(), [leaf.id for leaf in leaves], by_break_even, len(_BREAK_EVENS) + 1
        )
    shown, hints = with_short_cuts(tree), []
    for leaf, counts in zip(leaves, tables.counts(cells), strict=True):
        index = growing.nodes(0).index(leaf)
        decision = decision_for(tree, tree.nodes[index])
        low, high = decision.risk_ratio.ci_low, decision.risk_ratio.ci_high
        bought = counts[:, tree.arms.index(decision.arm), 1]
        returns = returns_of(tree, tree.nodes[index], decision.arm)
        switches = returns and returns.switched and (returns.switched.ci_low or 0) > 0
        if switches or not (low and high and bought.sum()):  # these break-evens are gross
            continue
        losing = float(bought[1:][high < _BREAK_EVENS].sum() / bought.sum())
        paying = float(bought[:-1][low > _BREAK_EVENS].sum() / bought.sum())
        if max(min(losing, 1 - losing) * (paying > 0), min(paying, 1 - paying)) >= _NOTABLE_SHARE:
            path = dict(shown.walk())[index]
            segment = plain_rule(shown, path) if path else None
            hints.append({"segment": segment, "paying": paying, "losing": losing})
    for hint in hints[:_MOST_HINTS]:
        estimator.diagnostics.add("margins_differ", **hint)


def _break_even_bins(margins: list[Array], arms: int, block: Block) -> Array:
    """Return each row's bin in `_BREAK_EVENS` of the risk ratio at which its discount breaks even.

    That ratio is the margin at full price over the margin at the price paid.
    """
    at_full_price, as_paid = (row_values(margin, arms, block) for margin in margins)
    return _BREAK_EVENS.searchsorted(divide(at_full_price, as_paid, np.inf)).astype(np.uint8)
