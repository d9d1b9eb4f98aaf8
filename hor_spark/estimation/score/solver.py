"""The solver of score equations: it alternates absorbing fixed effects with a Newton step.

It solves for all of a tree's leaves at once, so that they share each pass over the rows.
"""

from itertools import count
from typing import NamedTuple, Protocol

import numpy as np

from hor_spark.nuisance.fixed_effects import Anderson, FixedEffect, GroupSums
from hor_spark.stats.cells import Array

# θ has converged when its step changes the log rate across the doses' span by less than this.
# That last step is still taken, so the remaining error is about its square.
_SETTLED = 2e-3
# The fixed effects have converged when a round's move, and a tenth of the estimated remaining
# distance, are both below this.
_GROUPS_SETTLED = 3e-5
_GROUPS_NEARLY = 1e-2  # the looser tolerance at which an estimate is kept when rounds run out
_HOPELESS = 30  # a θ with this standard error across the span is too uncertain to pursue
_PATIENT_ROUNDS = 8  # the rounds that such a θ gets before the solver gives up on it
_MOST_ROUNDS = 500  # bounds the passes over the rows if the fixed effects converge slowly


class Fit(NamedTuple):
    """The solver's current state: each node's parameters, and the fixed effects of each column."""

    parameters: Array  # [node, parameter]
    fixed_effects: tuple[FixedEffect, ...]


class NewtonStep(NamedTuple):
    """One Newton step in every node.

    `size` and `error` are those of θ multiplied by the doses' span, so they are in log rate.
    """

    parameters: Array  # [node, parameter]: the parameters after the step
    size: Array  # [node, treatment]; NaN where no solution is in sight
    error: Array  # [node, treatment]: the standard error; 0 where the treatment does not vary


class System(Protocol):
    """The interface through which the solver evaluates a score equation on some rows."""

    @property
    def span(self) -> float:
        """The highest value of an instrument minus the lowest."""

    @property
    def absorbs_exactly(self) -> bool:
        """Whether one round fits the fixed effects, as with a single column."""

    def group_sums(self, fit: Fit, column: int) -> tuple[GroupSums, Array | None]:
        """Return one column's sums by slot, and the slopes: see `FixedEffect.refitted`."""

    def newton_step(self, fit: Fit) -> NewtonStep: ...


def solve(system: System, fit: Fit) -> tuple[Fit, Array, bool]:
    """Iterate from `fit` until every θ has converged or been given up.

    Return the fit at which the last Newton step was computed (the step is not applied to it), a
    mask [node, treatment] of the θ that converged, and whether the rounds ran out.
    """
    acceleration = Anderson(system.span)
    for round_number in count(1):
        fit, next_start, remaining = _absorb(system, fit, acceleration)
        parameters, size, error = system.newton_step(fit)
        is_settled = size < _SETTLED
        # One outlying dose keeps the steps short, so a solution may be many rounds away.
        is_hopeful = ~np.isnan(size) | ((error > 0) & ((round_number < 3) | (error < _HOPELESS)))
        is_hopeful &= (error < _HOPELESS) | (round_number < _PATIENT_ROUNDS)
        is_done = ~is_hopeful | (is_settled & (remaining < _GROUPS_SETTLED)[:, None])
        if is_done.all() or round_number == _MOST_ROUNDS:
            break
        fit = Fit(parameters, next_start)
    return fit, is_settled & (remaining < _GROUPS_NEARLY)[:, None], not is_done.all()


def _absorb(
    system: System, fit: Fit, acceleration: Anderson
) -> tuple[Fit, tuple[FixedEffect, ...], Array]:
    """Refit the fixed effects of each column once.

    Return the new fit, the extrapolated fixed effects from which the next round starts, and an
    estimate [node] of how far the fixed effects still are from convergence.
    """
    before, nodes = fit.fixed_effects, len(fit.parameters)
    for column, old in enumerate(before):
        refitted = old.refitted(*system.group_sums(fit, column))
        fit = Fit(fit.parameters, (*fit.fixed_effects[:column], refitted, *before[column + 1 :]))
    if system.absorbs_exactly:
        return fit, fit.fixed_effects, np.zeros(nodes)
    exact = int(len(before) > 1)  # the first of several columns follows from the others
    later = fit.fixed_effects[exact:]
    old, new = FixedEffect.joined(before[exact:]), FixedEffect.joined(later)
    moved = new.distance(old, system.span, nodes)
    extrapolated = acceleration.extrapolated(old, new, moved)
    # When convergence is slow, a short move does not mean that the solution is near. The length
    # of the extrapolation estimates the remaining distance.
    remaining = np.maximum(moved, new.distance(extrapolated, system.span, nodes) / 10)
    return fit, (*fit.fixed_effects[:exact], *extrapolated.split_like(later)), remaining
