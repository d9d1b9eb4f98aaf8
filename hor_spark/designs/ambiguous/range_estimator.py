"""The estimator of the robust tree: an adversary prunes its splits, and its nodes get ranges."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from hor_spark.designs.ambiguous.adversary import Adversary
from hor_spark.designs.ambiguous.ranges import Ranges, check_statements
from hor_spark.designs.ambiguous.setup import describe_scenarios, make_adversary
from hor_spark.estimation.estimator import Estimator, Search, node_tables
from hor_spark.estimation.export import export_nodes
from hor_spark.estimation.inference import Estimates, NodeEstimate, effects_estimate
from hor_spark.model.conditions import rule_text
from hor_spark.model.reports import PlainSegment
from hor_spark.model.tree import Tree
from hor_spark.tree.grower import grow
from hor_spark.tree.growing import GrowingTrees


@dataclass(frozen=True, kw_only=True)
class RangeEstimator(Estimator):
    """Grows a tree against the adversary, and gives each node a range in place of an estimate."""

    gives_ranges = True

    @cached_property
    def _adversary(self) -> Adversary:
        """The adversary, built on first use because it needs a score model and several passes."""
        return make_adversary(self.rows, self.rule, self.variance, self.diagnostics)

    def search(self) -> Search:
        adversary = self._adversary
        check_statements(adversary.root, self.options, self.diagnostics)
        if self.options.compare_plain:
            self.diagnostics.report(plain_tree=self._unopposed_segments())
        split_test = self.variance.split_test(adversary, self.rule)
        return Search(adversary, self.rule, split_test, pruner=adversary)

    def _unopposed_segments(self) -> tuple[PlainSegment, ...]:
        """Grow a plain HOR tree for comparison, and return its leaves.

        That tree has no adversary: it takes the reference scenario as true and rows as independent.
        """
        rows, adversary = self.rows, self._adversary
        reference = [adversary.scenarios.reference]
        growing = grow(
            rows.features, adversary.under_scenarios(rows.searching(), reference), self.rule
        )
        cells = node_tables(growing, adversary.under_scenarios(rows.estimating(), reference))
        estimates = {
            node: effects_estimate(self.equation, rows.arms, cells[node], None) for node in cells
        }
        nodes = export_nodes(growing, rows.features, estimates, self.options)
        tree = Tree({}, rows.arms, rows.features, nodes)
        return tuple(
            PlainSegment(rule_text(tree, path), nodes[i].rows, **vars(nodes[i].effects[0].interval))
            for i, path in tree.walk()
            if not nodes[i].children
        )

    def _estimate(self, growing: GrowingTrees, search: Search | None) -> Estimates:
        self.diagnostics.report(scenarios=describe_scenarios(self._adversary))
        ranges = Ranges(self._adversary, growing, self.rows.estimating())
        return {
            node: replace(
                NodeEstimate.unknown(ranges.cells(node), self.rows.arms),
                effects=ranges.effects(node),
                verdict=ranges.verdict(node) if search and node.split else None,
            )
            for node in growing.nodes(0)
        }

    def check(self, shown: Sequence[NodeEstimate]) -> None:
        super().check(shown)
        reports = self.diagnostics.reports
        if reports.funnel and not reports.instrument:  # a visit table, with witnesses untried
            self.diagnostics.add("witnesses_available")

    def search_by_money(self) -> None:
        return None
