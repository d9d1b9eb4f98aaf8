"""The estimator: an equation bound to a table's rows.

It tells the grower what to count, and estimates the nodes of any tree, whether that grew on these
rows or on others. This class does so for tables with a closed form. `estimation/score` has the
subclasses for score equations, and `designs/ambiguous` the one that gives ranges.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.subtraction import Subtracting
from hor_spark.estimation.equations import as_means
from hor_spark.estimation.inference import Estimates, NodeEstimate, table_estimate
from hor_spark.estimation.money.purchases import priced
from hor_spark.estimation.money.row_amounts import money_terms
from hor_spark.estimation.money.valuation import Valuation
from hor_spark.estimation.money.values import ArmValues
from hor_spark.estimation.rows import PackedRows
from hor_spark.estimation.tables.completed import Completed
from hor_spark.estimation.tables.differences import Profit
from hor_spark.model.amounts import pricing_under
from hor_spark.model.diagnostics import Diagnostics
from hor_spark.model.router import Router
from hor_spark.options import FitOptions
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Cells
from hor_spark.stats.equation import Equation, Settings
from hor_spark.stats.pricing import LISTED, of_kinds
from hor_spark.tree.grower import Counts, Pruner, SplitTest
from hor_spark.tree.growing import GrowingNode, GrowingTrees, summed_up
from hor_spark.tree.large_clusters import (
    Information,
    down_weight_clusters,
    down_weighted,
    information_of_arms,
)
from hor_spark.tree.rule import SplitRule
from hor_spark.tree.variance import Variance, variance_for

_FEW_OUTCOMES = 30  # other than 0 in an arm, below which a skewed mean is far from normal


class Search(NamedTuple):
    """What the grower takes to grow one tree."""

    counts: Counts
    rule: SplitRule
    split_test: SplitTest | None = None
    pruner: Pruner | None = None
    on_level: Callable[[Router, list[GrowingNode]], None] | None = None
    has_final_tables: bool = False  # it counts the very rows that estimates come from, as they are


@dataclass(frozen=True, kw_only=True)
class Problem:
    """What a design is given to make its estimator from."""

    rows: PackedRows
    equation: Equation
    options: FitOptions
    diagnostics: Diagnostics

    @property
    def rule(self) -> SplitRule:
        return SplitRule(self.equation, self.options)

    @property
    def variance(self) -> Variance:
        return variance_for(self.options.cluster)


@dataclass(frozen=True, kw_only=True)
class Estimator(Problem):
    """Its methods stand in the order in which a fit calls them."""

    gives_ranges: ClassVar[bool] = False  # in place of estimates
    purchases_in_a_band: ClassVar[int] = 100  # of a forest's rows, for its gain to be told
    # The root's estimate from all rows, where preparing them gave one. No split was chosen for
    # the root's sake, so that needs no holdout.
    overall: NodeEstimate | None = None

    def search(self) -> Search:
        """Return the search for one tree's splits."""
        counter, rule = self.rows.searching(), self.rule
        if not self._down_weight(information_of_arms(self.rows.purchases / self.rows.total)):
            return self._search(counter, rule)._replace(has_final_tables=not self.rows.has_holdout)
        weighted = self.equation.with_weights(True)
        terms = partial(down_weighted, counter.statistics.terms)
        counter = counter.summing(moments=weighted.moments, terms=terms)
        return self._search(counter, replace(rule, equation=weighted))

    def _down_weight(self, information: Information) -> bool:
        """Give the rows of large clusters less weight in the search. Return whether any have."""
        return bool(self.options.cluster) and down_weight_clusters(self.rows.all, information)

    def _search(self, counter: RowCounter, rule: SplitRule) -> Search:
        has_whole_counts = counter.statistics.raw_shape[1] == 1
        counts = Subtracting(counter) if has_whole_counts else counter
        return Search(counts, rule, self.variance.split_test(counter, rule))

    def forest_search(self) -> tuple[RowCounter, SplitRule]:
        """Return what a forest's trees count and compare. They rank cuts, and test none."""
        return self.rows.searching(), replace(self.rule, equation=self.equation.lean())

    def estimate(self, growing: GrowingTrees, search: Search | None = None) -> Estimates:
        """Return the estimates in the first tree's nodes. `search` grew it, if on these rows."""
        root = growing.roots[0]
        if self.overall and not root.children:
            return {root: self.overall}
        estimates = self._estimate(growing, search)
        if self.overall:
            estimates[root] = replace(self.overall, cells=estimates[root].cells)
        return estimates

    def _estimate(self, growing: GrowingTrees, search: Search | None) -> Estimates:
        if search and search.has_final_tables and growing.roots[0].cells is not None:
            cells = {node: node.table() for node in growing.nodes(0)}
            return self._from_tables(growing, self.rows.searching(), cells)
        counter = self.rows.estimating()
        return self._from_tables(growing, counter, node_tables(growing, counter))

    def _from_tables(
        self, growing: GrowingTrees, counter: RowCounter, cells: Mapping[GrowingNode, Cells]
    ) -> Estimates:
        clustered = self.variance.design_effects(growing, counter, self.rule, cells.__getitem__)
        return {
            node: table_estimate(self.equation, self.rows.arms, table, clustered.get(node))
            for node, table in cells.items()
        }

    def _with_inner_nodes(self, growing: GrowingTrees, leaves: Estimates) -> Estimates:
        """Return the leaves' estimates, and only the tables of the nodes above them."""
        cells = summed_up(growing, {leaf: estimate.cells for leaf, estimate in leaves.items()})
        return {node: NodeEstimate.unknown(cells[node], self.rows.arms) for node in cells} | leaves

    def valuation(self, counter: RowCounter, router: Router | None = None) -> Valuation:
        """Return what values the rows of `counter`, in the leaves of `router` if it is given."""
        money = self.rows.money
        assert money
        pricing, of_means = (
            pricing_under(vars(self.options), self.rows.arms),
            as_means(self.equation),
        )
        equation = ArmValues(pricing=pricing, kinds=money.kinds, of_means=of_means)
        return Valuation.of(equation, counter, money, self.variance)

    @property
    def can_value(self) -> bool:
        """Whether it can tell what its rows would bring in each arm."""
        return self.rows.money is not None and not self.gives_ranges

    def in_money(self, counter: RowCounter) -> tuple[Equation, RowCounter]:
        """Return an equation whose arms' means are money, with the counter of its tables."""
        if self.options.estimand.is_money:
            return self.equation, counter
        valuation = self.valuation(counter)
        return valuation.equation, valuation.counter

    def with_money(self, growing: GrowingTrees, estimates: Estimates) -> Estimates:
        """Return the estimates with the money of the root and the leaves, if rows have prices."""
        if not self.diagnostics.reports.money:
            return estimates
        valuation = self.valuation(self.rows.estimating(), growing.router())
        return priced(
            estimates, growing, valuation, self.options, self.gives_ranges, self.diagnostics
        )

    def check(self, shown: Sequence[NodeEstimate]) -> None:
        """Note what makes the intervals of the root and the leaves less sure than they look."""
        if any(effect.few_clusters for estimate in shown for effect in estimate.effects):
            self.diagnostics.add("few_clusters")
        effect = self.options.estimand
        if not (effect.is_ratio or effect.fits_rates):
            counts = np.array([tables.counts(node.cells)[: len(self.rows.arms)] for node in shown])
            if (fewest := counts[counts.any(axis=-1), 1].min()) < _FEW_OUTCOMES:
                self.diagnostics.add("few_outcomes", outcomes=float(fewest))

    def search_by_money(self) -> Search | None:
        """Return a search that splits on money, if one can and the fit's own does not."""
        options, money, statistics = self.options, self.rows.money, self.rows.all.statistics
        is_priced = self.diagnostics.reports.money and options.price is not None
        if not (money and is_priced) or options.estimand.is_money:
            return None
        if statistics.treated or LISTED in money.kinds:  # then no row's money is one arm's as it is
            return None
        pricing, weighted = pricing_under(vars(options), self.rows.arms), self.equation.weighted
        equation: Equation = Profit.of(
            Settings(len(self.rows.arms), False, pricing, weighted=weighted)
        )
        if isinstance(self.equation, Completed):
            equation = replace(self.equation, base=equation)
        worth = of_kinds(pricing.worth, money.kinds)
        counter = self.rows.searching().summing(
            moments=equation.moments,
            terms=partial(money_terms, worth, statistics.arms),
            largest_value=money.bound(worth),
        )
        return self._on_any_arm(counter, equation)

    def search_by_any_arm(self) -> Search | None:
        """Return a search that compares every arm, if the fit's own compares only the best one."""
        if len(self.rows.arms) == 2 or self.options.arms == "any" or self.options.estimand.is_money:
            return None
        return self._on_any_arm(self.rows.searching(), self.equation)

    def _on_any_arm(self, counter: RowCounter, equation: Equation) -> Search:
        rule = SplitRule(equation, self.options.model_copy(update={"arms": "any"}))
        return Search(counter, rule, self.variance.split_test(counter, rule))


def node_tables(growing: GrowingTrees, counter: RowCounter) -> dict[GrowingNode, Cells]:
    """Return the table of every node of the first tree, in one pass."""
    leaves = growing.leaves(0)
    cells = counter.tables(growing.router(), [leaf.id for leaf in leaves])[:, 0]
    return summed_up(growing, dict(zip(leaves, cells, strict=True)))
