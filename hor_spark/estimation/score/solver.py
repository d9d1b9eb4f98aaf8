"""The one solver: rounds of refitting the fixed effects and a Newton step, until nothing moves.

It solves for all of a tree's leaves at once, so they share its passes over the rows.
"""

from itertools import count
from typing import NamedTuple, Protocol

import numpy as np

from hor_spark.nuisance.fixed_effects import Anderson, FixedEffect, GroupSums
from hor_spark.stats.cells import Array

# The last step is still taken, so it leaves an error of about its square.
_SETTLED = 2e-3  # in log rate, across the doses' span
_GROUPS_SETTLED = 3e-5  # a round's move of the fixed effects, or a tenth of the way that is left
_GROUPS_NEARLY = 1e-2  # ... and the most that an estimate may be left with when rounds run out
_HOPELESS = 30  # the standard error across the span, of a θ that keeps moving
_PATIENT_ROUNDS = 8  # that such a θ gets
_MOST_ROUNDS = 500


class Fit(NamedTuple):
    """Where the rounds stand."""

    parameters: Array  # [node, parameter]
    fixed_effects: tuple[FixedEffect, ...]


class NewtonStep(NamedTuple):
    """One step of every node. Its size and its error are in log rate across the doses' span."""

    parameters: Array  # [node, parameter], after it
    size: Array  # [node, treatment]; NaN where no solution is in sight
    error: Array  # [node, treatment]: the standard error; 0 where the treatment does not vary


class System(Protocol):
    """A score equation on some rows, as the solver asks for it."""

    @property
    def span(self) -> float:
        """From the lowest value of an instrument to the highest."""

    @property
    def absorbs_exactly(self) -> bool:
        """Whether one round fits the fixed effects, as with a single column."""

    def group_sums(self, fit: Fit, column: int) -> tuple[GroupSums, Array | None]:
        """Return what `FixedEffect.refitted` takes for one column."""

    def newton_step(self, fit: Fit) -> NewtonStep: ...


def solve(system: System, fit: Fit) -> tuple[Fit, Array]:
    """Return the fit at which the last step was measured, and which θ [node, treatment] settled."""
    acceleration = Anderson(system.span)
    for number in count(1):
        fit, next_start, remaining = _absorb(system, fit, acceleration)
        parameters, size, error = system.newton_step(fit)
        is_settled = size < _SETTLED
        # One far dose keeps the steps short, so a solution may be many rounds away.
        is_hopeful = ~np.isnan(size) | ((error > 0) & ((number < 3) | (error < _HOPELESS)))
        is_hopeful &= (error < _HOPELESS) | (number < _PATIENT_ROUNDS)
        is_done = ~is_hopeful | (is_settled & (remaining < _GROUPS_SETTLED)[:, None])
        if is_done.all() or number == _MOST_ROUNDS:
            break
        fit = Fit(parameters, next_start)
    return fit, is_settled & (remaining < _GROUPS_NEARLY)[:, None]


def _absorb(
    system: System, fit: Fit, acceleration: Anderson
) -> tuple[Fit, tuple[FixedEffect, ...], Array]:
    """Refit each column once.

    Return that fit, the fixed effects to start the next round from, and how far each node's still
    seem to be from converged.
    """
    before, nodes = fit.fixed_effects, len(fit.parameters)
    for column, old in enumerate(before):
        refitted = old.refitted(*system.group_sums(fit, column))
        fit = Fit(fit.parameters, (*fit.fixed_effects[:column], refitted, *before[column + 1 :]))
    if system.absorbs_exactly:
        return fit, fit.fixed_effects, np.zeros(nodes)
    *others, last = fit.fixed_effects
    moved = last.distance(before[-1], system.span, nodes)
    ahead = acceleration.extrapolated(before[-1], last, moved)
    # Where rounds creep, a short move says little, and the jump tells the way that is left.
    return fit, (*others, ahead), np.maximum(moved, last.distance(ahead, system.span, nodes) / 10)
