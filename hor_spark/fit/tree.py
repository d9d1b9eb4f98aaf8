"""One tree, from prepared rows to the fitted model."""

from hor_spark.designs.estimating import node_tables
from hor_spark.errors import InputError
from hor_spark.estimation.estimates import Findings
from hor_spark.estimation.export import export_nodes
from hor_spark.fit.balance import check_balance
from hor_spark.fit.hints import second_look
from hor_spark.fit.method import offers
from hor_spark.fit.prices import with_prices
from hor_spark.fit.rows import Prepared
from hor_spark.model.diagnostics import Diagnostics, Holdout, Remarks, remark
from hor_spark.model.tree import Node, Tree
from hor_spark.stats import cells as tables
from hor_spark.tree.growing import GrowingTrees
from hor_spark.tree.stability import stability

_FEW_OUTCOMES = 30


def fit_tree(prepared: Prepared) -> Tree:
    """Grow the tree as the knowledge of unbought rows allows, and freeze it."""
    method = prepared.method
    on_holdout = check_holdout(prepared)
    fits_rates = method.options.estimand.fits_rates
    on_balance = check_balance(prepared) if fits_rates else None
    growth = method.design.grow(prepared.rows, method.rule, method.variance)
    nodes, on_nodes = fitted_nodes(prepared, growth.growing, growth.findings)
    remarks = on_holdout + (on_balance or check_balance(prepared, growth.growing.root_counts))
    remarks += growth.remarks + on_nodes
    known = prepared.remarks.diagnostics
    if nodes[0].effects[0].range and known.funnel and not known.instrument:
        remarks += remark(offers())
    remarks += second_look(prepared, growth.growing, prepared.model(nodes, remarks))
    return prepared.model(nodes, remarks)


def check_holdout(prepared: Prepared) -> Remarks:
    """Return the sizes of a holdout's two parts, and stop if either is empty."""
    rows, bare = prepared.rows, GrowingTrees(1)
    if not rows.has_holdout:
        return Remarks()
    search, held = (
        round(float(tables.rows(node_tables(bare, counter)[bare.roots[0]])))
        for counter in (rows.searching(), rows.estimating())
    )
    if not (search and held):
        raise InputError(
            f"holdout={prepared.options.holdout:g} leaves {search:,} rows for the splits and "
            f"{held:,} for the intervals. There are too few rows or clusters."
        )
    notes = []
    if unused := rows.total - search - held:
        notes.append(
            f"The holdout's two parts share no cluster, so {unused:,} rows that have a cluster on "
            "each side serve in neither."
        )
    return remark(notes, Diagnostics(holdout=Holdout(search, held)))


def fitted_nodes(
    prepared: Prepared, growing: GrowingTrees, findings: Findings
) -> tuple[tuple[Node, ...], Remarks]:
    """Return the first tree's nodes with their prices, and what a reader must know about them."""
    options, rows = prepared.options, prepared.rows
    all_rows = node_tables(growing, rows.all.of_rows()) if rows.has_holdout else None
    stable = stability(growing, rows.features) if options.stability else None
    nodes, remarks = export_nodes(growing, rows.features, findings, all_rows, stable), Remarks()
    if prepared.remarks.diagnostics.money:
        nodes, remarks = with_prices(prepared, growing, nodes)
    return nodes, remarks + remark(_doubts_of_intervals(prepared, nodes))


def _doubts_of_intervals(prepared: Prepared, nodes: tuple[Node, ...]) -> list[str]:
    said, shown = [], [nodes[0], *(node for node in nodes if not node.children)]
    if any(effect.few_clusters for node in shown for effect in node.effects):
        said.append(
            "A few clusters dominate some intervals, which were widened for that (marked †)."
        )
    arms, effect = len(prepared.rows.arms), prepared.options.estimand
    fewest = min(arm[1] for node in shown for arm in node.counts[:arms] if sum(arm))
    if not (effect.is_ratio or effect.fits_rates) and fewest < _FEW_OUTCOMES:
        said.append(
            f"Some means rest on as few as {fewest:.0f} outcomes other than 0. Where amounts are "
            "skewed, such intervals are too narrow."
        )
    return said
