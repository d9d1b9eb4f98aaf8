"""Absorbing fixed effects: a factor on the baseline μ, and a mean of the instruments, by group.

Refitting one column is exact given the others, so rounds of that converge (alternating projections,
as in iterative proportional fitting). `estimation/score/solver.py` runs those rounds. Columns that
nearly determine each other would need thousands of them, so `Anderson` extrapolates.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from hor_spark.stats.cells import Array, divide

_PLAIN_ROUNDS = 4  # rounds before extrapolation starts; most fits converge in about this many
_HISTORY = 50  # the most earlier rounds that an extrapolation combines
_HISTORY_NUMBERS = 10_000_000  # fewer are kept if their states would exceed this many numbers
_NEARLY_LINEAR = 0.05  # rounds that move less than this are regular enough to extrapolate from
_LONGEST_JUMP = 2.0  # caps an extrapolation, in log μ and in units of an instrument's range


class GroupSums(NamedTuple):
    """The sums from one pass over the rows that refit one fixed-effect column, by slot."""

    outcomes: Array  # Σy [slot]
    baseline: Array  # Σμ [slot]
    shift: Array  # [instrument, slot]: the mean under μ of the instruments as they are centred now


class FixedEffect(NamedTuple):
    """The fitted effects of one column, such as the store: a baseline factor and instrument means.

    There is one of each per slot. A slot is one value of the column within one node of a tree.
    """

    node: Array  # [slot]
    factor: Array  # [slot]; 0 where nothing was bought, which leaves those rows out
    centre: Array  # [instrument, slot]
    outcomes: Array  # Σy [slot]

    @classmethod
    def neutral(cls, node: Array, instruments: int) -> Self:
        """Return the starting fit, with factors of 1 and means of 0. `node` is each slot's node."""
        return cls(
            node, np.ones(len(node)), np.zeros((instruments, len(node))), np.zeros(len(node))
        )

    @classmethod
    def joined(cls, columns: Sequence[Self]) -> Self:
        """Return several columns' fits as one, whose slots follow each other."""
        return cls(*(np.concatenate(parts, axis=-1) for parts in zip(*columns, strict=True)))

    def split_like(self, columns: Sequence[Self]) -> list[Self]:
        """Undo `joined`."""
        ends = np.cumsum([len(column.node) for column in columns])[:-1]
        by_field = (np.split(values, ends, axis=-1) for values in self)
        return [type(self)(*parts) for parts in zip(*by_field, strict=True)]

    def refitted(self, sums: GroupSums, slopes: Array | None = None) -> Self:
        """Return the fit under which each slot's Σμ is its Σy, and its instruments have mean 0.

        Where μ holds exp(`slopes` · the centred instruments), centring them must leave μ as it is.
        """
        factor = self.factor * divide(sums.outcomes, sums.baseline, 0.0)
        if slopes is not None:
            factor *= np.exp(np.clip((slopes[self.node].T * sums.shift).sum(axis=0), -300, 300))
        return self._replace(factor=factor, centre=self.centre + sums.shift, outcomes=sums.outcomes)

    def state(self, span: float) -> Array:
        """Return the fit as an array [1 + instrument, slot]: log factors, then centres/`span`."""
        return np.vstack([np.log(np.where(self.factor > 0, self.factor, 1)), self.centre / span])

    def at_state(self, state: Array, span: float) -> Self:
        """Return the fit for an array in the form of `state`. Factors of 0 stay 0."""
        return self._replace(factor=np.exp(state[0]) * (self.factor > 0), centre=state[1:] * span)

    def distance(self, other: "FixedEffect", span: float, nodes: int) -> Array:
        """Return the root mean square difference [node] from another fit, weighted by outcomes."""
        squares = ((self.state(span) - other.state(span)) ** 2).sum(axis=0)
        weighted_squares, total = (
            np.bincount(self.node, self.outcomes * values, nodes) for values in (squares, 1)
        )
        return np.sqrt(divide(weighted_squares, total, 0.0))


class Anderson:
    """Anderson's acceleration of the rounds, separately for each node.

    It finds the mix of recent rounds whose moves come nearest to cancelling, and jumps there. The
    first column needs no part in that, as the next round fits it to the others exactly.
    """

    def __init__(self, span: float) -> None:
        self._span = span
        self._rounds: list[tuple[Array, Array, Array]] = []  # state, move, and its size by node
        self._count = 0

    def extrapolated(self, before: FixedEffect, after: FixedEffect, moved: Array) -> FixedEffect:
        """Record a round that went from `before` to `after`, and return the next round's start.

        `moved` [node] is the distance between the two.
        """
        state = after.state(self._span)
        self._count += 1
        kept = np.clip(_HISTORY_NUMBERS // state.size, 2, _HISTORY)
        self._rounds = [*self._rounds[-kept:], (state, state - before.state(self._span), moved)]
        if self._count <= _PLAIN_ROUNDS:
            return after
        states, moves, distances = map(np.array, zip(*self._rounds, strict=True))
        moves = moves * np.sqrt(after.outcomes)
        jump = np.zeros_like(state)
        for node in np.flatnonzero((moved > 0) & (distances[-2:] < _NEARLY_LINEAR).all(axis=0)):
            slots = after.node == node
            regular = distances[:, node] < _NEARLY_LINEAR
            recent = moves[regular][..., slots].reshape(regular.sum(), -1)
            mix = np.linalg.lstsq(np.diff(recent, axis=0).T, recent[-1], rcond=1e-8)[0]
            jump[:, slots] = np.tensordot(mix, np.diff(states[regular][..., slots], axis=0), 1)
        return after.at_state(state - np.clip(jump, -_LONGEST_JUMP, _LONGEST_JUMP), self._span)
