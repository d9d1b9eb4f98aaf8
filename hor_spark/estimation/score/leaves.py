"""Solving a score equation in each leaf of a tree, by counting its rows again and again."""

from dataclasses import dataclass, field
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.products import RowModel, counting
from hor_spark.estimation.score.rate_model import RateModel
from hor_spark.estimation.score.slots import assign_slots, slots_name, sums_by_slot
from hor_spark.estimation.score.solver import Fit, NewtonStep, solve
from hor_spark.model.router import Router
from hor_spark.nuisance.fixed_effects import FixedEffect, GroupSums
from hor_spark.stats.cells import Array, Cells
from hor_spark.stats.equation import Equation
from hor_spark.tree.growing import GrowingNode, GrowingTrees


class NodeModel(RowModel, Protocol):
    """A model of the rows that has parameters for each node."""

    @property
    def equation(self) -> Equation: ...

    @property
    def span(self) -> float:
        """From the lowest dose to the highest."""

    @property
    def parameters(self) -> Array:
        """[node, parameter]. A single node stands for all of them."""

    def at(self, parameters: Array) -> Self:
        """Return the model with these parameters."""

    def refitted(self, parameters: Array, cells: Cells) -> Array:
        """Return the parameters that fit tables [node, *cell] which were counted at the given."""

    def progress(self, parameters: Array, cells: Cells) -> tuple[Array, Array]:
        """Return the size and the error of that step, as `NewtonStep` has them."""


Model = TypeVar("Model", bound=NodeModel)


class Solution(NamedTuple, Generic[Model]):
    """The leaves' tables, counted at their own estimates."""

    model: Model
    counter: RowCounter  # it counts at `model`
    tables: dict[GrowingNode, Cells]
    estimable: dict[GrowingNode, Array]  # bool [treatment]


def solve_leaves(
    growing: GrowingTrees, counter: RowCounter, start: Model, columns: int = 0
) -> Solution[Model]:
    """Return the solution in the first tree's leaves, within that many columns of fixed effects.

    `start` has parameters for each of the nodes, or one row of them for all.
    """
    router, leaves = growing.router(), growing.leaves(0)
    ids, instruments = [leaf.id for leaf in leaves], start.parameters.shape[1] // 2
    parameters = np.resize(start.parameters, (len(router.child), start.parameters.shape[1]))
    slots = assign_slots(counter, router, columns)
    system = _Leaves(counter, router, ids, start, columns)
    fit, settled = solve(
        system, Fit(parameters, tuple(FixedEffect.neutral(nodes, instruments) for nodes in slots))
    )
    model = system.model_at(fit)
    counter = counting(counter, model, model.equation.moments)
    cells = counter.tables(router, ids)[:, 0] if columns else system.cells
    by_leaf = (dict(zip(leaves, values, strict=True)) for values in (cells, settled[ids]))
    return Solution(model, counter, *by_leaf)


@dataclass
class _Leaves(Generic[Model]):
    """The solver's `System` for the rows of a tree's leaves."""

    counter: RowCounter
    router: Router
    ids: list[int]
    model: Model
    columns: int
    cells: Cells = field(init=False)  # of the last step

    @property
    def span(self) -> float:
        return self.model.span

    @property
    def absorbs_exactly(self) -> bool:
        return self.columns <= 1

    def model_at(self, fit: Fit) -> Model:
        model = self.model.at(fit.parameters)
        if not self.columns:
            return model
        assert isinstance(model, RateModel)
        return model.within(self.counter.blocks.share(fit.fixed_effects), slots_name(self.router))

    def group_sums(self, fit: Fit, column: int) -> tuple[GroupSums, Array]:
        model = self.model_at(fit)
        assert isinstance(model, RateModel)
        slots = len(fit.fixed_effects[column].node)
        return sums_by_slot(self.counter, self.router, model, column, slots), model.slopes

    def newton_step(self, fit: Fit) -> NewtonStep:
        model, ids = self.model_at(fit), self.ids
        # Fixed effects take many rounds, so it pays to leave the sandwich's sums to one pass more.
        moments = model.equation.linear if self.columns else model.equation.moments
        self.cells = counting(self.counter, model, moments).tables(self.router, ids)[:, 0]
        of_leaves = model.progress(fit.parameters[ids], self.cells)
        size, error = np.zeros((2, len(fit.parameters), of_leaves[0].shape[1]))
        parameters = fit.parameters.copy()
        parameters[ids] = model.refitted(parameters[ids], self.cells)
        size[ids], error[ids] = of_leaves
        return NewtonStep(parameters, size, error)
