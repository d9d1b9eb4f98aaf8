"""Groups of new rows, and statistics over all the groups, such as a Qini area, with intervals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hor_spark.apply.new_data import NewRows
from hor_spark.engine.histograms import RowCounter
from hor_spark.model.estimates import Interval
from hor_spark.model.router import Router
from hor_spark.stats import cells as tables
from hor_spark.stats import uplift
from hor_spark.stats.cells import Array, Cells, finite
from hor_spark.stats.clusters import NodeInfluence
from hor_spark.stats.equation import Equation, Estimate


@dataclass(frozen=True)
class NewGroups:
    """The tables of sums for groups of new rows. Each group is a list of a router's `leaves`."""

    new_rows: NewRows
    equation: Equation
    counter: RowCounter
    router: Router
    leaves: Sequence[Sequence[int]]
    cells: Cells  # [group, *cell]
    factors: Array  # weights on the linear sums, which give every arm the same mix of strata

    @classmethod
    def count(
        cls,
        new_rows: NewRows,
        equation: Equation,
        counter: RowCounter,
        router: Router,
        leaves: Sequence[Sequence[int]],
    ) -> Self:
        """Count each group's table of sums in one pass over the rows, and return the groups."""
        all_leaves = [leaf for group in leaves for leaf in group]
        starts = np.cumsum([0, *map(len, leaves)])[:-1]
        cells = np.add.reduceat(counter.tables(router, all_leaves)[:, 0], starts)
        factors = equation.stratum_factors(equation.sums(cells))[..., None, None]
        return cls(new_rows, equation, counter, router, leaves, cells, factors)

    @property
    def sums(self) -> Array:
        """The groups' linear sums, with the strata merged into one."""
        return (self.equation.sums(self.cells) * self.factors).sum(axis=1, keepdims=True)

    def rows_compared(self, arm: int) -> Array:
        """Return the number of rows [group] that had this arm or the control."""
        return self.new_rows.encoding.design.rows_compared(self.equation, self.cells, arm)

    def evened_out(self, arm: int) -> Self | None:
        """Return the groups, reweighted to one treated share if their shares differ significantly.

        A Qini curve pools its groups, so it would mistake a difference in shares for an effect.
        Returns None if the design does not allow the reweighting.
        """
        equation, design = self.equation, self.new_rows.encoding.design
        size = np.nan_to_num(equation.completed(self.sums))[..., 0].sum(axis=(1, -1))[:, [0, arm]]
        informative_rows = design.rows_that_show_shares(tables.counts(self.cells)[:, [0, arm]])
        if not uplift.shares_differ(size, informative_rows):
            return self
        one_sided_rows = size[(size == 0).any(axis=1)].sum()
        if not design.can_reweight_groups(one_sided_rows / size.sum()):
            return None
        by_group = equation.stratum_factors(self.sums.swapaxes(0, 1))
        return replace(self, factors=self.factors * by_group[:, None, :, None, None])

    def estimates(self, function: Callable[[Array], Array]) -> list[Interval]:
        """Return the statistics `function(self.sums)`, each with a 95% delta-method interval.

        With clusters, the variances are multiplied by their design effects.
        """
        equation, df = self.equation, None
        gradient = uplift.gradient(function, self.sums) * self.factors[..., None]
        influences, variance = NodeInfluence.of_gradient(equation, self.cells, gradient)
        design_effect = self.new_rows.estimator.variance.design_effect_of_groups(
            self.router, self.leaves, influences, self.counter, equation
        )
        if design_effect:
            variance, df = variance * design_effect.factor, design_effect.df
        estimate = Estimate(function(self.sums), variance)
        ends = np.array([estimate.value, *estimate.interval(df)]).T
        return [Interval(*map(finite, estimate_and_ends)) for estimate_and_ends in ends]
