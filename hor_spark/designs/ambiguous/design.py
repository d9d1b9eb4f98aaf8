"""Nothing is known of unbought rows' discounts: the paper's case."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from hor_spark.designs.ambiguous.adversary import Adversary
from hor_spark.designs.ambiguous.findings import Ranges
from hor_spark.designs.ambiguous.ranges import doubts
from hor_spark.designs.ambiguous.setup import describe_scenarios, make_adversary, needs_sample
from hor_spark.designs.base import Growth
from hor_spark.designs.estimating import node_tables
from hor_spark.designs.hidden import Hidden
from hor_spark.estimation.estimates import Estimates, Findings
from hor_spark.estimation.export import export_nodes
from hor_spark.estimation.rows import PackedRows
from hor_spark.model.conditions import rule_text
from hor_spark.model.diagnostics import PlainSegment, Remarks, remark
from hor_spark.model.tree import Tree
from hor_spark.options import FitOptions
from hor_spark.progress import step
from hor_spark.tree.grower import grow
from hor_spark.tree.growing import GrowingTrees
from hor_spark.tree.rule import SplitRule
from hor_spark.tree.variance import Variance


class Ambiguous(Hidden):
    """An adversary undoes the splits that the unknown discounts could explain. Nodes get ranges."""

    name = "ambiguous"
    gives_ranges = True

    def learns_from_purchases(self, options: FitOptions) -> bool:
        return needs_sample(options)

    def grow(self, rows: PackedRows, rule: SplitRule, variance: Variance) -> Growth:
        adversary, reports = make_adversary(rows, rule, variance)
        remarks = remark(doubts(adversary.root, rule.options))
        unopposed = _unopposed(rows, adversary) if rule.options.compare_plain else None
        trees, split_test = 1 + rule.options.stability, variance.split_test(adversary, rule)
        growing = grow(rows.features, adversary, rule, adversary, trees, split_test=split_test)
        reports = replace(reports, plain_tree=unopposed, scenarios=describe_scenarios(adversary))
        with step("Working out ranges"):
            ranges = Ranges(adversary, growing, rows.estimating())
        return Growth(growing, ranges, remarks + Remarks(diagnostics=reports))

    def assumption(self, options: Mapping[str, Any]) -> str:
        return f"Discounts on unbought visits are unknown. The ranges assume {_belief(options)}."

    def findings(
        self, growing: GrowingTrees, rows: PackedRows, rule: SplitRule, variance: Variance
    ) -> Findings:
        adversary, _ = make_adversary(rows, rule, variance)
        return Ranges(adversary, growing, rows.estimating())

    def obstacle_to_targeting(self, options: FitOptions) -> str:
        return "it needs the discounts of unbought rows, or an audit of them"


def _unopposed(rows: PackedRows, adversary: Adversary) -> tuple[PlainSegment, ...]:
    """Return HOR's segments, which take the reference for the truth and rows for independent."""
    rule, reference = adversary.rule, [adversary.scenarios.reference]
    growing = grow(rows.features, adversary.completing(rows.searching(), reference), rule)
    cells = node_tables(growing, adversary.completing(rows.estimating(), reference))
    nodes = export_nodes(growing, rows.features, Estimates(rule.equation, rows.arms, cells))
    tree = Tree({}, rows.arms, rows.features, nodes)
    return tuple(
        PlainSegment(rule_text(tree, path), nodes[i].rows, **vars(nodes[i].effects[0].interval))
        for i, path in tree.walk()
        if not nodes[i].children
    )


def _belief(options: Mapping[str, Any]) -> str:
    reference, share = options["reference"], options["share"]
    off = f"give or take {100 * options['gamma']:g} points on average"
    if reference == "flat":
        return f"that every unbought visit had a {sum(share) / len(share):.1%} chance of one, {off}"
    if reference != "paper":
        return f"that {reference} is each unbought visit's chance of one, {off}"
    never_lowers = "that, in each segment, a discount never lowers the chance of a purchase"
    if not share:
        return f"only {never_lowers}"
    stated = " to ".join(f"{value:.1%}" for value in share)
    return f"{never_lowers}, and that {stated} of unbought visits had one"
