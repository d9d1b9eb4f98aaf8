"""Growing a tree and estimating its effects, wherever a node's table is all that they need."""

from dataclasses import replace
from functools import partial

from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.subtraction import Subtracting
from hor_spark.estimation.estimates import Estimates
from hor_spark.estimation.rows import PackedRows
from hor_spark.progress import step
from hor_spark.stats.cells import Cells
from hor_spark.tree.grower import grow
from hor_spark.tree.growing import GrowingNode, GrowingTrees, summed_up
from hor_spark.tree.large_clusters import by_rows, temper, tempered_weights
from hor_spark.tree.rule import SplitRule
from hor_spark.tree.variance import Variance


def grow_and_estimate(
    rows: PackedRows, rule: SplitRule, variance: Variance
) -> tuple[GrowingTrees, Estimates]:
    """Return the HOR tree with its resamples, and the tree's effects."""
    counter, search = rows.searching(), rule
    tempered = variance.split_test(counter, rule) and temper(
        rows.all, by_rows(rows.purchases / rows.total)
    )
    if tempered:
        search = replace(rule, equation=rule.equation.with_weights(True))
        counter = counter.summing(
            moments=search.equation.moments,
            terms=partial(tempered_weights, counter.statistics.terms),
        )
    growing = grow_tested(rows, counter, search, variance)
    if tempered or rows.has_holdout or growing.roots[0].cells is None:
        with step("Estimating effects"):
            return growing, estimate(growing, rows, rule, variance)
    # The search has counted these very rows, so only their spreads take a pass.
    design_effects = variance.design_effects(growing, rows.searching(), rule, GrowingNode.table)
    cells = {node: node.table() for node in growing.nodes(0)}
    return growing, Estimates(rule.equation, rows.arms, cells, design_effects)


def grow_tested(
    rows: PackedRows, counter: RowCounter, rule: SplitRule, variance: Variance
) -> GrowingTrees:
    """Return the tree and its resamples, grown on what `counter` counts."""
    whole_counts = counter.statistics.raw_shape[1] == 1
    counts = Subtracting(counter) if whole_counts else counter
    trees, split_test = 1 + rule.options.stability, variance.split_test(counter, rule)
    return grow(rows.features, counts, rule, trees=trees, split_test=split_test)


def estimate(
    growing: GrowingTrees, rows: PackedRows, rule: SplitRule, variance: Variance
) -> Estimates:
    """Return the effects in the first tree's nodes, from a fresh count of the estimating rows."""
    cells = node_tables(growing, rows.estimating())
    design_effects = variance.design_effects(growing, rows.estimating(), rule, cells.__getitem__)
    return Estimates(rule.equation, rows.arms, cells, design_effects)


def node_tables(growing: GrowingTrees, counter: RowCounter) -> dict[GrowingNode, Cells]:
    """Return the table of every node of the first tree, in one pass."""
    leaves = growing.leaves(0)
    found = counter.tables(growing.router(), [leaf.id for leaf in leaves])[:, 0]
    return summed_up(growing, dict(zip(leaves, found, strict=True)))
