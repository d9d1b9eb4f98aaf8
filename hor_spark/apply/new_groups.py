"""Groups of new rows, and figures that are made of all their tables together."""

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
    """The rows of a router's leaves. Leaves that are listed together form one group."""

    new: NewRows
    equation: Equation
    counter: RowCounter
    router: Router
    leaves: Sequence[Sequence[int]]
    cells: Cells  # [group, *cell]
    factors: Array  # on the linear sums, which give every arm one mix of strata

    @classmethod
    def count(
        cls,
        new: NewRows,
        equation: Equation,
        counter: RowCounter,
        router: Router,
        leaves: Sequence[Sequence[int]],
    ) -> Self:
        """Return the groups with their tables, in one pass."""
        every = [leaf for group in leaves for leaf in group]
        starts = np.cumsum([0, *map(len, leaves)])[:-1]
        cells = np.add.reduceat(counter.tables(router, every)[:, 0], starts)
        factors = equation.stratum_factors(equation.sums(cells))[..., None, None]
        return cls(new, equation, counter, router, leaves, cells, factors)

    @property
    def sums(self) -> Array:
        """The groups' linear sums, with the strata merged into one."""
        return (self.equation.sums(self.cells) * self.factors).sum(axis=1, keepdims=True)

    def rows_compared(self, arm: int) -> Array:
        """Return each group's rows that had this arm or the control."""
        return self.new.encoding.design.rows_compared(self.equation, self.cells, arm)

    def evened_out(self, arm: int) -> Self | None:
        """Return the groups reweighted to one treated share; None if that is impossible.

        A Qini curve pools its groups, so it would take a difference in shares for an effect.
        """
        equation, design = self.equation, self.new.encoding.design
        size = np.nan_to_num(equation.completed(self.sums))[..., 0].sum(axis=(1, -1))[:, [0, arm]]
        telling = design.rows_that_show_shares(tables.counts(self.cells)[:, [0, arm]])
        if not uplift.shares_differ(size, telling):
            return self
        lacking = size[(size == 0).any(axis=1)].sum()
        if not design.can_even_out(lacking / size.sum()):
            return None
        by_group = equation.stratum_factors(self.sums.swapaxes(0, 1))
        return replace(self, factors=self.factors * by_group[:, None, :, None, None])

    def estimates(self, function: Callable[[Array], Array]) -> list[Interval]:
        """Return the figures that `function` makes of the groups' sums, with their intervals."""
        equation, df = self.equation, None
        gradient = uplift.gradient(function, self.sums) * self.factors[..., None]
        influences, variance = NodeInfluence.of_gradient(equation, self.cells, gradient)
        design_effect = self.new.estimator.variance.of_figures(
            self.router, self.leaves, influences, self.counter, equation
        )
        if design_effect:
            variance, df = variance * design_effect.factor, design_effect.df
        estimate = Estimate(function(self.sums), variance)
        ends = np.array([estimate.value, *estimate.interval(df)]).T
        return [Interval(*map(finite, figure)) for figure in ends]
