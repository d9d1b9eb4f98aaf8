"""Fitting every leaf's Poisson regression in the same passes.

Each round refits the groups of `within`, one column after the other, and then counts the leaves'
tables, which give a Newton step in ψ. Two columns that are nearly confounded would take hundreds of
rounds, so their steps overshoot by Young's factor (successive over-relaxation).
"""

from dataclasses import dataclass, replace
from itertools import count
from typing import Generic, TypeVar

import numpy as np

from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.products import counting
from hor_spark.estimation.score.groups import refitted_groups, slots_name, unfitted_groups
from hor_spark.estimation.score.rate_model import RateModel
from hor_spark.estimation.score.search import NodeModel
from hor_spark.stats.cells import Array, Cells
from hor_spark.tree.growing import GrowingNode, GrowingTrees

# The last step is still taken, so it leaves an error of about its square.
Model = TypeVar("Model", bound=NodeModel)
SETTLED = 2e-3  # in log rate, across the doses' span
_GROUPS_SETTLED, _GROUPS_NEARLY = 2e-5, 1e-2
_HOPELESS = 30  # the standard error across the span, of a ψ that keeps moving
_PATIENT_ROUNDS, _MOST_ROUNDS, _ROUNDS_PER_FACTOR = 8, 200, 4


@dataclass(frozen=True)
class Solution(Generic[Model]):
    """The leaves' tables, counted at their own estimates."""

    model: Model
    counter: RowCounter  # it counts at `model`
    tables: dict[GrowingNode, Cells]
    estimable: dict[GrowingNode, Array]  # bool [dose]


def fit_leaves(
    growing: GrowingTrees, counter: RowCounter, model: RateModel, columns: int
) -> Solution[RateModel]:
    """Return the fit of the first tree's leaves, within that many columns.

    `model` is where the rounds start, and has parameters for each of the grove's nodes.
    """
    router, leaves, equation = growing.router(), growing.leaves(0), model.equation
    ids = [leaf.id for leaf in leaves]
    model = model.at(np.resize(model.parameters, (len(router.child), model.parameters.shape[1])))
    groups = unfitted_groups(counter, router, columns, equation.doses) if columns else []
    if groups:
        model = replace(model, groups=counter.blocks.share(list(groups)), slots=slots_name(router))
    relaxation = _Relaxation()
    # Groups take many rounds, so it pays to leave the sandwich's sums to one pass more.
    in_rounds = equation.linear if columns else equation.moments
    for number in count(1):
        moved = np.zeros(len(router.child))
        for column in range(columns):
            groups[column], moved = refitted_groups(
                counting(counter, model, equation.moments), router, model, column, relaxation.factor
            )
            model = replace(model, groups=counter.blocks.share(list(groups)))
        moved = moved[ids] if columns > 1 else np.zeros(len(ids))  # one column's fit is exact
        cells = counting(counter, model, in_rounds).tables(router, ids)[:, 0]
        score, tilt, exists = equation.solved(cells)
        settled = exists & (np.abs(tilt.step) * model.span < SETTLED)
        error = np.sqrt(np.einsum("nii->ni", score.plain)) * model.span
        # One far dose keeps the steps short, so a solution may be many rounds away.
        hopeful = exists | ((error > 0) & ((number < 3) | (error < _HOPELESS)))
        hopeful &= (error < _HOPELESS) | (number < _PATIENT_ROUNDS)
        waiting = hopeful & ~(settled & (moved < _GROUPS_SETTLED)[:, None])
        if not waiting.any() or number == _MOST_ROUNDS:
            break
        parameters = model.parameters.copy()
        parameters[ids] = model.refitted(parameters[ids], cells)
        model = model.at(parameters)
        relaxation.observe(moved[waiting.any(axis=1)].max())
    at_model = counting(counter, model, equation.moments)
    if columns:
        cells = at_model.tables(router, ids)[:, 0]
    estimable = settled & (moved < _GROUPS_NEARLY)[:, None]
    by_leaf = (dict(zip(leaves, own, strict=True)) for own in (cells, estimable))
    return Solution(model, at_model, *by_leaf)


class _Relaxation:
    """Young's factor 2/(1 + √(1 − ρ)), with ρ told by how slowly the moves shrink."""

    def __init__(self) -> None:
        self.factor = 1.0
        self._moves: list[float] = []

    def observe(self, move: float) -> None:
        self._moves.append(move)
        if len(self._moves) <= _ROUNDS_PER_FACTOR or not 0 < move < min(self._moves[-2], 0.05):
            return
        rate = move / self._moves[-2]
        if rate > self.factor - 1:
            rho = min((rate + self.factor - 1) ** 2 / (rate * self.factor**2), 0.999)
            self.factor = 2 / (1 + np.sqrt(1 - rho))
        self._moves = []
