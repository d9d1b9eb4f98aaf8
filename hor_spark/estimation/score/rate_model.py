"""The fitted mean of a row whose treatment is known: μ = exposure · factors · exp(θ · w).

w is the row's doses minus their fitted means. Each node has its own factor, θ and dose means. Each
value of a fixed effect in a leaf also has a factor and dose means, but no θ of its own. Controls
add to both: see `regression.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from hor_spark.engine.base import Shared
from hor_spark.engine.block import Block
from hor_spark.engine.statistics import Terms
from hor_spark.estimation.score.moments import diagonal
from hor_spark.estimation.score.poisson import FIRST_DOSE, LEVERAGE, MEAN, OUTCOME, Poisson
from hor_spark.stats.cells import Array, Cells, divide

Doses = Callable[[Block], Array]  # gives [dose, row]; NaN leaves a row out
_HIGHEST_MEAN = 16  # caps μ at this many times the largest outcome; only provisional fits reach it
_MOST_LEVERAGE = 4.0  # caps the leverage correction, which is infinite for a group of one row


def dose_column(block: Block) -> Array:
    """Return the block's numeric treatment as the only dose: [1, row]."""
    return block["dose"][None]


def arm_indicators(arms: int, block: Block) -> Array:
    """Return whether each row is in each treated arm: [treated arm, row]."""
    return block.arm(arms) == np.arange(1, arms)[:, None]


class Controls(NamedTuple):
    """The fitted part of the controls, by node. If there is one node, all share it."""

    values: Doses
    slopes: Array  # [node, control]: on the log rate, at a fixed w
    centre: Array  # [node, control]
    projection: Array  # [node, dose, control]: on the doses

    def of_rows(self, block: Block, leaf: Array | None, in_groups: Array) -> tuple[Array, Array]:
        """Return each row's factor on μ, and the part of its doses [dose, row] that is explained.

        `in_groups` [control, row] holds the controls' means in the row's fixed effects.
        """
        node = leaf if len(self.slopes) > 1 and leaf is not None else [0]
        centred = self.values(block) - self.centre.T.take(node, axis=1) - in_groups
        log_factor = (self.slopes.T.take(node, axis=1) * centred).sum(axis=0)
        explained = (np.moveaxis(self.projection, 0, -1).take(node, axis=-1) * centred).sum(axis=1)
        return np.exp(np.minimum(log_factor, 300)), explained


@dataclass(frozen=True)
class RateModel:
    """The `NodeModel` of Poisson tables, which computes each row's terms at the current fit."""

    equation: Poisson
    doses: Doses
    span: float  # from the lowest dose to the highest
    largest_outcome: float  # with its weight
    parameters: Array  # [node, 1 + 2 × doses]: the factor, θ, and the doses' means
    groups: Shared | None = None  # a `FixedEffect` for each column
    slots: str = ""  # the name of the block column with each row's index into each `FixedEffect`
    controls: Controls | None = None

    @property
    def by_leaf(self) -> bool:
        return len(self.parameters) > 1

    @property
    def slopes(self) -> Array:
        """The log rate ratios θ: [node, dose]."""
        return self.parts(self.parameters)[1]

    def parts(self, parameters: Array) -> list[Array]:
        """Split the parameters into the factor, θ and the doses' means."""
        return np.split(parameters, [1, 1 + self.equation.doses], axis=-1)

    def at(self, parameters: Array) -> Self:
        return replace(self, parameters=parameters)

    def refitted(self, parameters: Array, cells: Cells) -> Array:
        score, tilt, _ = self.equation.solved(cells)
        factor, slopes, centre = self.parts(parameters)
        slopes = slopes + tilt.step
        log_change = np.clip((slopes * tilt.mean).sum(axis=-1) - tilt.log_total, -300, 300)
        factor = factor * (score.outcomes * np.exp(log_change))[:, None]
        return np.hstack([factor, slopes, centre + tilt.mean])

    def progress(self, parameters: Array, cells: Cells) -> tuple[Array, Array]:
        score, tilt, exists = self.equation.solved(cells)
        size = np.where(exists, np.abs(tilt.step), np.nan)
        return size * self.span, np.sqrt(diagonal(score.poisson_covariance)) * self.span

    def within(self, groups: Shared, slots: str) -> Self:
        """Return the model with these fixed effects."""
        return replace(self, groups=groups, slots=slots)

    def bounds(self, weight: float, value: float) -> tuple[float, ...]:
        steepest = max(np.abs(self.slopes).max(), 1e-100)
        doses = self.equation.doses
        first_bounds = _HIGHEST_MEAN * self.largest_outcome, self.largest_outcome, _MOST_LEVERAGE
        return (*first_bounds, *[2 * self.span] * doses, *[steepest] * doses)

    def terms(self, block: Block, base_terms: Terms, leaf: Array | None) -> Array:
        """Return [term, row]: μ, y, the leverage correction s, each dose's w, and each θ.

        Rows with an unknown dose, or in a group that bought nothing, get μ = y = 0.
        """
        node = leaf if self.by_leaf and leaf is not None else [0]
        factor, slopes, centre = (part.T.take(node, axis=1) for part in self.parts(self.parameters))
        terms = np.empty((FIRST_DOSE + 2 * len(slopes), len(block)))
        w, terms[FIRST_DOSE + len(slopes) :] = terms[FIRST_DOSE:][: len(slopes)], slopes
        np.subtract(self.doses(block), centre, out=w)
        groups = list(zip(self.groups.value, block[self.slots], strict=True)) if self.groups else []
        of_controls = np.zeros((1, 1))
        for fixed_effect, slot in groups:
            means = fixed_effect.centre.take(slot, axis=1)
            w -= means[: len(w)]
            of_controls = of_controls + means[len(w) :]
            factor = factor * fixed_effect.factor.take(slot)
        if self.controls:
            by_controls, explained = self.controls.of_rows(block, leaf, of_controls)
            factor = factor * by_controls
            w -= explained
        weight, outcome = base_terms
        weight = weight * ((factor[0] > 0) & ~np.isnan(w[0]))
        w[np.isnan(w)] = 0
        np.clip(w, -2 * self.span, 2 * self.span, out=w)
        mean = np.exp(np.minimum((slopes * w).sum(axis=0), 300)) * factor[0] * weight
        mean = mean if "exposure" not in block else mean * block["exposure"]
        terms[MEAN] = np.minimum(mean, _HIGHEST_MEAN * self.largest_outcome)
        terms[OUTCOME], terms[LEVERAGE] = outcome * weight, 1
        for fixed_effect, slot in groups:
            one_minus_leverage = 1 - divide(terms[MEAN], fixed_effect.outcomes.take(slot), 0.0)
            terms[LEVERAGE] = np.minimum(
                divide(terms[LEVERAGE], one_minus_leverage, np.inf), _MOST_LEVERAGE
            )
        return terms
