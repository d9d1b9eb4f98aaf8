"""One tree, from prepared rows to the fitted model."""

from dataclasses import asdict
from typing import Any

from hor_spark.engine.histograms import Counter
from hor_spark.engine.subtraction import Subtracting
from hor_spark.errors import InputError
from hor_spark.fit.prices import with_prices
from hor_spark.fit.rows import Prepared
from hor_spark.model.conditions import rule_text
from hor_spark.model.tree import Node, Tree
from hor_spark.progress import step
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Cells
from hor_spark.stats.clusters import Spread
from hor_spark.tree.freezing import Findings, KnownTreatment, freeze
from hor_spark.tree.grove import Grove, GrowingNode, summed_up
from hor_spark.tree.grower import grow
from hor_spark.tree.stability import stability
from hor_spark.tree.variance import measure, undo_unconfirmed
from hor_spark.unbought.ambiguous.adversary import Adversary
from hor_spark.unbought.ambiguous.findings import UnknownTreatment
from hor_spark.unbought.ambiguous.ranges import doubts
from hor_spark.unbought.ambiguous.setup import describe_scenarios, make_adversary

_FEW_OUTCOMES = 30


def fit_tree(fit: Prepared) -> Tree:
    check_holdout(fit)
    grove, findings = _robust(fit) if fit.design.ambiguous else _plain(fit)
    return Tree(nodes=fitted_nodes(fit, grove, findings), **fit.record())


def check_holdout(fit: Prepared) -> None:
    """Count the two parts, and stop if either is empty."""
    if not fit.options.holdout:
        return
    bare = Grove(1)
    search, held = (
        round(float(tables.rows(node_tables(bare, counter)[bare.roots[0]])))
        for counter in (fit.searching(1), fit.estimating())
    )
    if not (search and held):
        raise InputError(
            f"holdout={fit.options.holdout:g} leaves {search:,} rows for the splits and {held:,} "
            "for the intervals. There are too few rows or clusters."
        )
    fit.diagnostics["holdout"] = {"search_rows": search, "held_rows": held}
    if unused := fit.design.rows - search - held:
        fit.note(
            f"The holdout's two parts share no cluster, so {unused:,} rows that have a cluster on "
            "each side serve in neither."
        )


def fitted_nodes(fit: Prepared, grove: Grove, findings: Findings) -> tuple[Node, ...]:
    all_rows = node_tables(grove, fit.all_rows) if fit.options.holdout else None
    stable = stability(grove, fit.features) if fit.options.stability else None
    nodes = freeze(grove, fit.features, findings, all_rows, stable)
    if fit.options.amounts:
        nodes = with_prices(fit, grove, nodes)
    shown = [nodes[0], *(node for node in nodes if not node.children)]
    if any(effect.few_clusters for node in shown for effect in node.effects):
        fit.note("A few clusters dominate some intervals, which were widened for that (marked †).")
    fewest = min(
        arm[1] for node in shown for arm in node.counts[: len(fit.design.arms)] if sum(arm)
    )
    if not fit.rule.effect.is_ratio and fewest < _FEW_OUTCOMES:
        fit.note(
            f"Some means rest on as few as {fewest:.0f} outcomes other than 0. Where amounts are "
            "skewed, such intervals are too narrow."
        )
    return nodes


def _plain(fit: Prepared) -> tuple[Grove, Findings]:
    counter = fit.searching(first_resample=1)
    whole = counter.statistics.raw_shape[1] == 1
    grove = grow(
        fit.features,
        Subtracting(counter) if whole else counter,
        fit.rule,
        trees=1 + fit.options.stability,
    )
    return grove, confirm_and_estimate(fit, grove)


def confirm_and_estimate(fit: Prepared, grove: Grove) -> KnownTreatment:
    options, spreads = fit.options, {}
    in_sample = not options.holdout and grove.roots[0].cells is not None
    if options.cluster:
        with step("Confirming splits by cluster"):
            splits = [node for node in grove.nodes() if node.children]
            nodes = grove.nodes(0) if in_sample else []
            spreads = measure(grove, fit.searching(1), fit.rule, _grown_table, splits, nodes)
        undo_unconfirmed(grove)
    if in_sample:
        cells = {node: _grown_table(node) for node in grove.nodes(0)}
    else:
        with step("Estimating effects"):
            cells = node_tables(grove, fit.estimating())
            spreads = estimate_spreads(fit, grove, cells)
    return KnownTreatment(fit.rule.effect, fit.design.arms, cells, spreads)


def estimate_spreads(
    fit: Prepared, grove: Grove, cells: dict[GrowingNode, Cells]
) -> dict[GrowingNode, Spread]:
    if not fit.options.cluster:
        return {}
    return measure(grove, fit.estimating(), fit.rule, cells.__getitem__, [], [*cells])


def _robust(fit: Prepared) -> tuple[Grove, Findings]:
    counter = fit.searching(first_resample=1)
    adversary, reports = make_adversary(counter, fit.rule, fit.features, fit.design.purchases)
    fit.note(*doubts(adversary.root, fit.options))
    if fit.options.compare_plain:
        reports["plain_tree"] = _unopposed(fit, adversary)
    grove = grow(fit.features, adversary, fit.rule, adversary, trees=1 + fit.options.stability)
    fit.diagnostics |= reports | {"scenarios": describe_scenarios(adversary)}
    with step("Working out ranges"):
        return grove, UnknownTreatment(adversary, grove, fit.estimating())


def _unopposed(fit: Prepared, adversary: Adversary) -> list[dict[str, Any]]:
    """The segments of HOR, which takes the reference for the truth and rows for independent."""
    grove = grow(fit.features, adversary, fit.rule)
    reference = adversary.completing(fit.estimating(), [adversary.scenarios.reference])
    findings = KnownTreatment(fit.rule.effect, fit.design.arms, node_tables(grove, reference))
    tree = Tree(nodes=freeze(grove, fit.features, findings), **fit.record())
    paths = dict(tree.walk())
    return [
        {"rule": rule_text(tree, paths[index]), "rows": tree.nodes[index].rows}
        | asdict(tree.nodes[index].effects[0].interval)
        for index in tree.segment_ids()
    ]


def _grown_table(node: GrowingNode) -> Cells:
    assert node.cells is not None
    return node.cells


def node_tables(grove: Grove, counter: Counter) -> dict[GrowingNode, Cells]:
    """One pass: the table of every node of the first tree."""
    leaves = grove.leaves(0)
    found = counter.tables(grove.router(), [leaf.id for leaf in leaves])[:, 0]
    return summed_up(grove, dict(zip(leaves, found, strict=True)))
