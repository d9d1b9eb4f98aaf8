"""Solve a score equation in each leaf of a tree, recounting the rows at each new estimate.

A split search also counts each node's rows at that node's estimate, so the two children of a cut
are compared at their parent's. That keeps the test valid where they share one effect, however much
their doses differ.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Generic, NamedTuple, Protocol, Self, TypeVar, cast

import numpy as np

from hor_spark.engine.block import Block
from hor_spark.engine.distinct import collapsed
from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.products import RowModel, counting
from hor_spark.engine.statistics import Terms
from hor_spark.estimation.score.rate_model import RateModel
from hor_spark.estimation.score.regression import JointModel
from hor_spark.estimation.score.slots import assign_slots, slots_name, sums_by_slot
from hor_spark.estimation.score.solver import Fit, NewtonStep, solve
from hor_spark.model.router import Router
from hor_spark.nuisance.fixed_effects import FixedEffect, GroupSums
from hor_spark.stats.cells import Array, Cells, Moment
from hor_spark.stats.clusters import ClusterSums
from hor_spark.stats.equation import Equation
from hor_spark.tree.growing import GrowingNode, GrowingTrees


class NodeModel(RowModel, Protocol):
    """A `RowModel` with parameters for each node, which the solver can refit from tables."""

    @property
    def equation(self) -> Equation: ...

    @property
    def span(self) -> float:
        """The highest dose minus the lowest."""

    @property
    def parameters(self) -> Array:
        """The parameters [node, parameter]. If there is only one row, all nodes share it."""

    def at(self, parameters: Array) -> Self:
        """Return the model with these parameters."""

    def refitted(self, parameters: Array, cells: Cells) -> Array:
        """Return new parameters, fitted to tables [node, ...] counted at `parameters`."""

    def progress(self, parameters: Array, cells: Cells) -> tuple[Array, Array]:
        """Return the size of the step that `refitted` takes, and θ's standard error.

        Both are [node, treatment], in the units of `NewtonStep`.
        """


Model = TypeVar("Model", bound=NodeModel)


class Solution(NamedTuple, Generic[Model]):
    """The model fitted in a tree's leaves, with each leaf's table counted at its estimate."""

    model: Model
    counter: RowCounter  # counts the rows at `model`'s parameters
    tables: dict[GrowingNode, Cells]
    estimable: dict[GrowingNode, Array]  # bool [treatment]: whether θ converged
    ran_out_of_rounds: bool


def solve_leaves(
    growing: GrowingTrees, counter: RowCounter, start: Model, columns: int = 0
) -> Solution[Model]:
    """Solve the score equation in every leaf of the first tree.

    `columns` is the number of columns whose fixed effects are absorbed. `start` has
    starting parameters for each node, or one row of them for all nodes.
    """
    router, leaves = growing.router(), growing.leaves(0)
    ids = [leaf.id for leaf in leaves]
    instruments = start.parameters.shape[1] // 2
    parameters = np.resize(start.parameters, (len(router.child), start.parameters.shape[1]))
    slots = assign_slots(counter, router, columns)
    neutral = Fit(parameters, tuple(FixedEffect.neutral(nodes, instruments) for nodes in slots))
    likeness = partial(_model_inputs, router, counter.statistics.terms, start)
    with collapsed(counter, likeness) if columns else nullcontext(counter) as distinct:
        system = _Leaves(distinct, router, ids, start, columns)
        fit, settled, ran_out = solve(system, neutral)
        model, cells = system.model_at(fit), system.cells
        if isinstance(model, JointModel):
            model = cast(Model, model.partialled(ids, cells))
        if system.is_lean:
            cells = counting(distinct, model, model.equation.moments).tables(router, ids)[:, 0]
        if isinstance(model, RateModel) and distinct is not counter:  # whose blocks outlive these
            model = cast(Model, model.within(counter.blocks.share(fit.fixed_effects), model.slots))
    counter = counting(counter, model, model.equation.moments)
    tables, estimable = (dict(zip(leaves, own, strict=True)) for own in (cells, settled[ids]))
    return Solution(model, counter, tables, estimable, ran_out)


def _model_inputs(
    router: Router, base_terms: Callable[[Block], Terms], model: NodeModel, block: Block
) -> list[Array]:
    """Return all that a rate model with fixed effects reads of a row. Its slots imply its leaf."""
    assert isinstance(model, RateModel)
    amounts = (*base_terms(block), block.get("exposure", 1.0))
    varying = [amount for amount in amounts if isinstance(amount, np.ndarray)]
    return [*block[slots_name(router)], *model.doses(block), *varying]


@dataclass
class _Leaves(Generic[Model]):
    """The solver's `System` for the rows of a tree's leaves."""

    counter: RowCounter
    router: Router
    ids: list[int]
    model: Model
    columns: int
    cells: Cells = field(init=False)  # the leaves' tables from the latest Newton step

    @property
    def span(self) -> float:
        return self.model.span

    @property
    def absorbs_exactly(self) -> bool:
        return self.columns <= 1

    @property
    def is_lean(self) -> bool:
        """Whether rounds count only the linear sums. Where they are many, that is cheaper."""
        return bool(self.columns) or isinstance(self.model, JointModel)

    def model_at(self, fit: Fit) -> Model:
        """Return the row model with the parameters and the fixed effects of `fit`."""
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
        moments = model.equation.linear if self.is_lean else model.equation.moments
        self.cells = counting(self.counter, model, moments).tables(self.router, ids)[:, 0]
        leaf_progress = model.progress(fit.parameters[ids], self.cells)
        size, error = np.zeros((2, len(fit.parameters), leaf_progress[0].shape[1]))
        parameters = fit.parameters.copy()
        parameters[ids] = model.refitted(parameters[ids], self.cells)
        size[ids], error[ids] = leaf_progress
        return NewtonStep(parameters, size, error)


class AtNodeEstimates:
    """The grower's `Counts`, with model parameters for each node that are refitted by level.

    `model` is the fit of all rows, and `counter` counts at that fit.
    """

    def __init__(self, counter: RowCounter, model: NodeModel) -> None:
        self._counter, self._model = counter, model
        self._fitted: dict[int, Array] = {}

    def follow(self, router: Router, nodes: Sequence[GrowingNode]) -> None:
        """Fit parameters for the nodes that have none, from the tables of their parents' splits."""
        new_nodes = [node for node in nodes if node.depth and node.id not in self._fitted]
        if new_nodes:
            ids = [node.id for node in new_nodes]
            cells = np.array([node.table() for node in new_nodes])
            refitted = self._model.refitted(self.parameters(router)[ids], cells)
            self._fitted |= zip(ids, refitted, strict=True)

    def parameters(self, router: Router) -> Array:
        """Return the parameters [node, parameter]. A node not yet fitted gets its parent's."""
        parameters = np.repeat(self._model.parameters, len(router.child), axis=0)
        for node, parent in enumerate(router.parents()):  # parents come before their children
            if parent >= 0:
                parameters[node] = self._fitted.get(node, parameters[parent])
        return parameters

    def _counter_for(self, router: Router) -> RowCounter:
        return self._counter.summing(model=self._model.at(self.parameters(router)))

    def histograms(self, router: Router, nodes: Sequence[int], features: Array) -> Iterator[Cells]:
        return self._counter_for(router).histograms(router, nodes, features)

    def cluster_sums(
        self, router: Router, linear: tuple[Moment, ...], influences: Sequence[Mapping[int, Array]]
    ) -> list[ClusterSums]:
        return self._counter_for(router).cluster_sums(router, linear, influences)
