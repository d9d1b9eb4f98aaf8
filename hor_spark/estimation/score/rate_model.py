"""The fitted rate of a row whose treatment is known: μ = exposure · factors · exp(ψ · w).

w is the row's doses less their fitted means. A node has a factor, a ψ and a mean of its own, and
under `within` so has each group and period of each leaf, but for ψ.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hor_spark.engine.base import Shared
from hor_spark.engine.block import Block
from hor_spark.engine.statistics import Terms
from hor_spark.estimation.score.moments import diagonal
from hor_spark.estimation.score.poisson import FIRST_DOSE, LEVERAGE, MEAN, OUTCOME, Poisson
from hor_spark.stats.cells import Array, Cells, divide

Doses = Callable[[Block], Array]  # gives [dose, row]; NaN leaves a row out
_HIGHEST_MEAN = 16  # times the largest outcome; only a provisional fit gets there
_MOST_LEVERAGE = 4.0


def own_dose(block: Block) -> Array:
    return block["dose"][None]


def arm_indicators(arms: int, block: Block) -> Array:
    return block.arm(arms) == np.arange(1, arms)[:, None]


@dataclass(frozen=True)
class RateModel:
    """The `RowModel` of Poisson tables."""

    equation: Poisson
    doses: Doses
    span: float  # from the lowest dose to the highest
    largest_outcome: float  # with its weight
    parameters: Array  # [node, 1 + 2 × doses]: the factor, ψ, and the doses' means
    groups: Shared | None = None  # a `FixedEffect` for each column
    slots: str = ""  # the blocks' column that holds each row's places in those

    @property
    def by_leaf(self) -> bool:
        return len(self.parameters) > 1

    @property
    def slopes(self) -> Array:
        """ψ [node, dose]."""
        return self._parts(self.parameters)[1]

    def _parts(self, parameters: Array) -> list[Array]:
        return np.split(parameters, [1, 1 + self.equation.doses], axis=-1)

    def at(self, parameters: Array) -> Self:
        return replace(self, parameters=parameters)

    def refitted(self, parameters: Array, cells: Cells) -> Array:
        score, tilt, _ = self.equation.solved(cells)
        factor, slopes, centre = self._parts(parameters)
        slopes = slopes + tilt.step
        moved = np.clip((slopes * tilt.mean).sum(axis=-1) - tilt.log_total, -300, 300)
        factor = factor * (score.outcomes * np.exp(moved))[:, None]
        return np.hstack([factor, slopes, centre + tilt.mean])

    def progress(self, parameters: Array, cells: Cells) -> tuple[Array, Array]:
        score, tilt, exists = self.equation.solved(cells)
        size = np.where(exists, np.abs(tilt.step), np.nan)
        return size * self.span, np.sqrt(diagonal(score.plain)) * self.span

    def within(self, groups: Shared, slots: str) -> Self:
        """Return the model with these fixed effects."""
        return replace(self, groups=groups, slots=slots)

    def bounds(self, weight: float, value: float) -> tuple[float, ...]:
        steepest, doses = max(np.abs(self.slopes).max(), 1e-100), self.equation.doses
        own = _HIGHEST_MEAN * self.largest_outcome, self.largest_outcome, _MOST_LEVERAGE
        return (*own, *[2 * self.span] * doses, *[steepest] * doses)

    def terms(self, block: Block, own: Terms, leaf: Array | None) -> Array:
        node = leaf if self.by_leaf and leaf is not None else [0]
        factor, slopes, centre = (
            part.T.take(node, axis=1) for part in self._parts(self.parameters)
        )
        found = np.empty((FIRST_DOSE + 2 * len(slopes), len(block)))
        w, found[FIRST_DOSE + len(slopes) :] = found[FIRST_DOSE:][: len(slopes)], slopes
        np.subtract(self.doses(block), centre, out=w)
        groups = list(zip(self.groups.value, block[self.slots], strict=True)) if self.groups else []
        for fit, slot in groups:
            w -= fit.centre.take(slot, axis=1)
            factor = factor * fit.factor.take(slot)
        weight, outcome = own
        weight = weight * ((factor[0] > 0) & ~np.isnan(w[0]))
        w[np.isnan(w)] = 0
        np.clip(w, -2 * self.span, 2 * self.span, out=w)
        mean = np.exp(np.minimum((slopes * w).sum(axis=0), 300)) * factor[0] * weight
        mean = mean if "exposure" not in block else mean * block["exposure"]
        found[MEAN] = np.minimum(mean, _HIGHEST_MEAN * self.largest_outcome)
        found[OUTCOME], found[LEVERAGE] = outcome * weight, 1
        for fit, slot in groups:
            left = 1 - divide(found[MEAN], fit.outcomes.take(slot), 0.0)
            found[LEVERAGE] = np.minimum(divide(found[LEVERAGE], left, np.inf), _MOST_LEVERAGE)
        return found
