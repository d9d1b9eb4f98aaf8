"""Growing a tree and estimating its effects, wherever a node's table is all that they need."""

from dataclasses import replace

from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.rows import PackedRows
from hor_spark.engine.subtraction import Subtracting
from hor_spark.progress import step
from hor_spark.stats.cells import Cells
from hor_spark.tree.freezing import Estimates
from hor_spark.tree.grove import Grove, GrowingNode, summed_up
from hor_spark.tree.grower import grow
from hor_spark.tree.rule import SplitRule
from hor_spark.tree.variance import Variance
from hor_spark.unbought.tempering import by_rows, temper, tempered_weights


def grow_and_estimate(
    rows: PackedRows, rule: SplitRule, variance: Variance
) -> tuple[Grove, Estimates]:
    """Return the HOR tree with its resamples, and the tree's effects."""
    counter, search = rows.searching(), rule
    tempered = variance.judge(counter, rule) and temper(rows, by_rows(rows))
    if tempered:
        search = replace(rule, effect=rule.effect.with_weights(True))
        counter = counter.summing(moments=search.effect.moments, terms=tempered_weights)
    grove = grow_tested(rows, counter, search, variance)
    if tempered or rows.has_holdout or grove.roots[0].cells is None:
        with step("Estimating effects"):
            return grove, estimate(grove, rows, rule, variance)
    # The search has counted these very rows, so only their spreads take a pass.
    spreads = variance.spreads(grove, rows.searching(), rule, GrowingNode.table)
    cells = {node: node.table() for node in grove.nodes(0)}
    return grove, Estimates(rule.effect, rows.arms, cells, spreads)


def grow_tested(
    rows: PackedRows, counter: RowCounter, rule: SplitRule, variance: Variance
) -> Grove:
    """Return the tree and its resamples, grown on what `counter` counts."""
    whole_counts = counter.statistics.raw_shape[1] == 1
    counts = Subtracting(counter) if whole_counts else counter
    trees, judge = 1 + rule.options.stability, variance.judge(counter, rule)
    return grow(rows.features, counts, rule, trees=trees, judge=judge)


def estimate(grove: Grove, rows: PackedRows, rule: SplitRule, variance: Variance) -> Estimates:
    """Return the effects in the first tree's nodes, from a fresh count of the estimating rows."""
    cells = node_tables(grove, rows.estimating())
    spreads = variance.spreads(grove, rows.estimating(), rule, cells.__getitem__)
    return Estimates(rule.effect, rows.arms, cells, spreads)


def node_tables(grove: Grove, counter: RowCounter) -> dict[GrowingNode, Cells]:
    """Return the table of every node of the first tree, in one pass."""
    leaves = grove.leaves(0)
    found = counter.tables(grove.router(), [leaf.id for leaf in leaves])[:, 0]
    return summed_up(grove, dict(zip(leaves, found, strict=True)))
