"""The estimator: an equation bound to a table's rows.

It tells the grower what to count, and estimates the nodes of any tree, whether that tree was grown
on these rows or on others. `Estimator` itself handles effects that have a closed form.
`estimation/score` has the subclasses for score equations, and `designs/ambiguous` has the one that
gives ranges.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple

from hor_spark.engine.histograms import KnownRoot, RowCounter, by_levels
from hor_spark.estimation.equations import as_means
from hor_spark.estimation.inference import Estimates, NodeEstimate, table_estimate
from hor_spark.estimation.money.purchases import priced
from hor_spark.estimation.money.row_amounts import money_terms
from hor_spark.estimation.money.valuation import Valuation
from hor_spark.estimation.money.values import ArmValues, ValueEquation
from hor_spark.estimation.rows import PackedRows
from hor_spark.estimation.skews import skews_by_node
from hor_spark.estimation.tables.completed import Completed
from hor_spark.estimation.tables.differences import Difference, Profit
from hor_spark.model.amounts import pricing_under
from hor_spark.model.diagnostics import Diagnostics
from hor_spark.model.router import Router
from hor_spark.options import FitOptions
from hor_spark.stats.cells import Array, Cells
from hor_spark.stats.equation import Equation, Settings
from hor_spark.stats.pricing import LISTED, of_kinds
from hor_spark.stats.skew import Skew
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


class Search(NamedTuple):
    """The arguments that the grower needs to search for one tree's splits."""

    counts: Counts
    rule: SplitRule
    split_test: SplitTest | None = None
    pruner: Pruner | None = None
    on_level: Callable[[Router, list[GrowingNode]], None] | None = None
    # True if the search counts the same rows with the same weights as the final estimates do, so
    # that its tables can be reused.
    has_final_tables: bool = False


@dataclass(frozen=True, kw_only=True)
class Problem:
    """The inputs from which a design builds its estimator."""

    rows: PackedRows
    equation: Equation
    options: FitOptions
    diagnostics: Diagnostics
    near_changes: bool = False  # witnesses count only near the changes of a reading

    @property
    def rule(self) -> SplitRule:
        return SplitRule(self.equation, self.options)

    @property
    def variance(self) -> Variance:
        return variance_for(self.options.cluster)


@dataclass(frozen=True, kw_only=True)
class Estimator(Problem):
    """Sets up the split search, and estimates the effects and the money in a tree's nodes.

    The methods are listed in the order in which a fit calls them.
    """

    gives_ranges: ClassVar[bool] = False  # it reports bounds in place of point estimates
    purchases_in_a_band: ClassVar[int] = 100  # needed to estimate the gain of a forest's band
    # The root's estimate from all rows, if preparing the rows produced one. The root does not
    # depend on any chosen split, so its estimate needs no holdout.
    overall: NodeEstimate | None = None
    root_histogram: Cells | None = None  # of the rows that choose the splits, if it was counted

    def search(self) -> Search:
        """Return the counts, the split rule and the split test with which to grow one tree."""
        counter, rule = self.rows.searching(), self.rule
        if not self._down_weight(information_of_arms(self.rows.purchases / self.rows.total)):
            search = self._search(counter, rule, self.root_histogram)
            return search._replace(has_final_tables=not self.rows.has_holdout)
        weighted = self.equation.with_weights(True)
        terms = partial(down_weighted, counter.statistics.terms)
        counter = counter.summing(moments=weighted.moments, terms=terms)
        return self._search(counter, replace(rule, equation=weighted))

    def _down_weight(self, information: Information) -> bool:
        """Down-weight large clusters for the split search. Return whether there were any."""
        return bool(self.options.cluster) and down_weight_clusters(self.rows.all, information)

    def _search(self, counter: RowCounter, rule: SplitRule, root: Cells | None = None) -> Search:
        levels = counter if root is None else KnownRoot(**vars(counter), root=root)
        return Search(by_levels(levels), rule, self.variance.split_test(counter, rule))

    def forest_search(self) -> tuple[RowCounter, SplitRule]:
        """Return the row counter and the split rule for a forest.

        A forest's trees rank cuts without testing them, so the rule uses the lean equation.
        """
        return self.rows.searching(), replace(self.rule, equation=self.equation.lean())

    def estimate(self, growing: GrowingTrees, search: Search | None = None) -> Estimates:
        """Return the estimate of every node of the first tree.

        Pass `search` if it grew the tree on these rows: its results may save a pass over them.
        """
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
        """Return each node's estimate from its table. Clusters and amounts each take a pass."""
        design_effects = self.variance.design_effects(
            growing, counter, self.rule, cells.__getitem__
        )
        skews = self._skews(growing, counter, cells[growing.roots[0]])
        return {
            node: table_estimate(
                self.equation, self.rows.arms, table, design_effects.get(node), skews.get(node.id)
            )
            for node, table in cells.items()
        }

    def _skews(self, growing: GrowingTrees, counter: RowCounter, root: Cells) -> dict[int, Skew]:
        """Return the outcome's skew by node id, for a difference whose tables cannot show it.

        A profit gets its own in `with_money`.
        """
        equation, statistics = self.equation, counter.statistics
        if not isinstance(equation, Difference) or isinstance(equation, Profit):
            return {}
        if Skew.of_counts(equation, root).is_two_valued:
            return {}
        nodes, router = dict.fromkeys(node.id for node in growing.nodes(0)), growing.router()
        return skews_by_node(nodes, counter, router, statistics.terms, statistics.largest_value)

    def _with_inner_nodes(self, growing: GrowingTrees, leaf_estimates: Estimates) -> Estimates:
        """Add the inner nodes to the leaves' estimates, with summed tables and unknown effects."""
        cells = summed_up(
            growing, {leaf: estimate.cells for leaf, estimate in leaf_estimates.items()}
        )
        return {
            node: NodeEstimate.unknown(cells[node], self.rows.arms) for node in cells
        } | leaf_estimates

    def drop_blind_leaves(self, growing: GrowingTrees, estimates: Estimates) -> bool:
        """Remove splits that left a segment unable to show any effect. Return whether it did."""
        return False

    def valuation(self, counter: RowCounter, router: Router | None = None) -> Valuation:
        """Return the `Valuation` that estimates what the rows of `counter` earn in each arm.

        `router` is the tree whose leaves will be valued. Only subclasses that centre an instrument
        within the leaves use it.
        """
        assert self.rows.money
        return Valuation.of(self.value_equation(), counter, self.rows.money, self.variance)

    def value_equation(self) -> ValueEquation:
        """Return the equation of `valuation`."""
        assert self.rows.money
        pricing, of_means = (
            pricing_under(vars(self.options), self.rows.arms),
            as_means(self.equation),
        )
        return ArmValues(pricing=pricing, kinds=self.rows.money.kinds, of_means=of_means)

    @property
    def can_value(self) -> bool:
        """Whether it can estimate the money that its rows would earn in each arm."""
        return self.rows.money is not None and not self.gives_ranges

    def in_money(self, counter: RowCounter) -> tuple[Equation, RowCounter]:
        """Return an equation whose arm means are money per row, and a counter for its tables."""
        if self.options.estimand.is_money:
            return self.equation, counter
        valuation = self.valuation(counter)
        return valuation.equation, valuation.counter

    def with_money(self, growing: GrowingTrees, estimates: Estimates) -> Estimates:
        """Add money to the estimates of the root and the leaves, given prices or a market."""
        reports = self.diagnostics.reports
        if not (self.rows.money and (reports.money or reports.market)):
            return estimates
        valuation = self.valuation(self.rows.estimating(), growing.router())
        return priced(
            estimates, growing, valuation, self.options, self.gives_ranges, self.diagnostics
        )

    def check(self, shown: Sequence[NodeEstimate]) -> None:
        """Add a diagnostic if an interval rests on few clusters.

        `shown` holds the estimates that reports show: those of the root and the leaves.
        """
        if any(effect.few_clusters for estimate in shown for effect in estimate.effects):
            self.diagnostics.add("few_clusters")

    def search_by_money(self) -> Search | None:
        """Return a search that splits on profit per row.

        Return None if the fit already splits on money, or if the rows' money does not allow it.
        """
        options = self.options
        money_sizes = self.rows.money
        statistics = self.rows.all.statistics
        is_priced = self.diagnostics.reports.money and options.price is not None
        if not money_sizes or options.estimand.is_money:
            return None
        if not (is_priced or self._shows_switching()):
            return None
        # A row's money cannot be credited to one arm as it is if its treatment is a probability,
        # or if the arms must first be scaled to a common regular price.
        if statistics.treated or LISTED in money_sizes.kinds:
            return None
        pricing = pricing_under(vars(options), self.rows.arms)
        weighted = self.equation.weighted
        equation: Equation = Profit.of(
            Settings(len(self.rows.arms), False, pricing, weighted=weighted)
        )
        if isinstance(self.equation, Completed):
            equation = replace(self.equation, base=equation)
        counter = self._money_counter(of_kinds(pricing.worth, money_sizes.kinds))
        return self._on_any_arm(counter.summing(moments=equation.moments), equation)

    def _shows_switching(self) -> bool:
        """Return whether the rows have a market, and a discount clearly changes its other sales."""
        has_market = self.diagnostics.reports.market
        return bool(has_market) and self.valuation(self.rows.all).shows_switching()

    def _money_counter(self, worth: Array) -> RowCounter:
        """Return a counter of what the search's rows earned, at `worth` [arm, kind]."""
        assert self.rows.money
        return self.rows.searching().summing(
            terms=partial(money_terms, worth, self.rows.all.statistics.arms),
            largest_value=self.rows.money.bound(worth),
        )

    def _on_any_arm(self, counter: RowCounter, equation: Equation) -> Search:
        rule = SplitRule(equation, self.options.model_copy(update={"arms": "any"}))
        return Search(by_levels(counter), rule, self.variance.split_test(counter, rule))


def node_tables(growing: GrowingTrees, counter: RowCounter) -> dict[GrowingNode, Cells]:
    """Return the table of every node of the first tree, from one pass over the rows."""
    leaves = growing.leaves(0)
    cells = counter.tables(growing.router(), [leaf.id for leaf in leaves])[:, 0]
    return summed_up(growing, dict(zip(leaves, cells, strict=True)))
