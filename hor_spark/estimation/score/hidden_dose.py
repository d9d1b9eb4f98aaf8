"""A dose that is recorded on purchases only: its row model, and its ratios by band of depth.

See `instrumented.py` for the equation and its notation.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from hor_spark.engine.block import Block
from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.products import counting
from hor_spark.engine.statistics import Terms
from hor_spark.estimation.depth.bands import Bands
from hor_spark.estimation.depth.response import BandRatios
from hor_spark.estimation.score.instrumented import InstrumentedDose
from hor_spark.estimation.score.moments import MomentConditions, applied, diagonal, outer, sandwich
from hor_spark.stats.cells import Array, Cells, product
from hor_spark.stats.fieller import STRONG
from hor_spark.tree.growing import GrowingTrees

_HIGHEST_UNDOSED = 1_024  # caps exp(−θ·dose), since integer sums need a bound on H
_DOSE_STEPS = (
    2.0**20
)  # a witness's dose is rounded to 1/this of the largest, so that sums are exact


@dataclass(frozen=True)
class DoseModel:
    """The `NodeModel` of an instrumented dose.

    A row's terms are its baseline μ, its centred instrument w, its outcome with the dose's effect
    removed (H), its dose, and its node's provisional effect.
    """

    equation: InstrumentedDose
    largest_dose: float
    largest_outcome: float
    parameters: Array  # [node, 1]: the effect's value

    @property
    def by_leaf(self) -> bool:
        return len(self.parameters) > 1

    @property
    def span(self) -> float:
        return self.largest_dose

    def at(self, parameters: Array) -> Self:
        return replace(self, parameters=parameters)

    def refitted(self, parameters: Array, cells: Cells) -> Array:
        estimates = self.equation.point(cells)
        return np.where(np.isnan(estimates), parameters, estimates)

    def progress(self, parameters: Array, cells: Cells) -> tuple[Array, Array]:
        step = np.abs(self.equation.point(cells) - parameters) * self.span
        # Steps are nearly exact, so more rounds do not help a θ that has no step or keeps moving.
        # An error of 0 makes the solver give up at once, and an infinite one after a few rounds.
        return step, np.where(np.isnan(step), 0.0, np.inf)

    def bounds(self, weight: float, value: float) -> tuple[float, ...]:
        start = max(np.abs(self.parameters).max(), 1e-100)
        return weight, value, _HIGHEST_UNDOSED * self.largest_outcome, self.largest_dose, start

    def terms(self, block: Block, base_terms: Terms, leaf: Array | None) -> Array:
        provisional = self.parameters[leaf if self.by_leaf and leaf is not None else 0, 0]
        dose = block["dose"]
        log_factor = np.minimum(-self.equation.sign * provisional * dose, np.log(_HIGHEST_UNDOSED))
        return np.stack(
            np.broadcast_arrays(
                *base_terms, block["outcome"] * np.exp(log_factor), dose, provisional
            )
        )


def witness_doses(bands: Bands, largest: float, block: Block) -> Array:
    """Return what a witness records besides "discounted": [1 + non-reference band, row].

    The first entry is the row's dose as a share of `largest`, and the others are its 0/1 indicators
    of the bands.
    """
    dose = np.rint(block["dose"] / largest * _DOSE_STEPS) / _DOSE_STEPS
    return np.vstack([dose, np.nan_to_num(bands.indicators(block))])


@dataclass(frozen=True)
class _BandTerms:
    """The `RowModel` whose terms are μ, y, and each non-reference band's centred instrument."""

    bands: int
    largest_outcome: float
    by_leaf = False

    def bounds(self, weight: float, value: float) -> tuple[float, ...]:
        return weight, self.largest_outcome, *[value] * self.bands

    def terms(self, block: Block, base_terms: Terms, leaf: Array | None) -> Array:
        return np.vstack([base_terms[0], block["outcome"], block["centred_bands"]])


def band_ratios(
    growing: GrowingTrees, counter: RowCounter, bands: Bands, largest: float
) -> list[BandRatios]:
    """Return each leaf's rate ratios R of the bands against the reference band, in one pass.

    They solve Σ (wⱼ − cⱼ)·y/R(the row's band) = 0, with one equation for the instrument wⱼ of each
    non-reference band j. `largest` is the largest outcome.
    """
    other_bands = len(bands.others)
    x = [(), *((2 + band,) for band in range(other_bands))]
    moments = [product(term, *factors) for term in (0, 1) for factors in x]
    moments += [product(1, 1, *first, *second) for first in x for second in x]
    by_band = counting(counter, _BandTerms(other_bands, largest), tuple(moments))
    ids = [leaf.id for leaf in growing.leaves(0)]
    cells = by_band.tables(
        growing.router(), ids, partial(_band_of_purchases, bands), len(bands) + 1
    )
    return [_solve_band_ratios(bands, leaf_sums) for leaf_sums in cells[:, :, 0].sum(axis=(2, 3))]


def _band_of_purchases(bands: Bands, block: Block) -> Array:
    """Return each purchase's band. Unbought rows get none, whatever dose the table gives them."""
    return np.where(block.bought, bands(block), len(bands)).astype(np.uint8)


def _solve_band_ratios(bands: Bands, sums: Array) -> BandRatios:
    """Return one leaf's band ratios and their sandwich covariance, from its sums by band."""
    size = len(bands)
    baseline, outcomes, squares = np.split(sums, [size, 2 * size], axis=-1)
    order = np.r_[bands.reference, bands.others]  # as arms, with the reference for their control
    conditions = MomentConditions.of(baseline.sum(axis=0), outcomes[order])
    ratios, inverse = conditions.ratios()
    by_band = conditions.scatter(squares[order].reshape(size, size, size))
    inverse_ratios = applied(inverse, -conditions.sums[:, 0])
    covariance = sandwich(inverse, np.tensordot(np.r_[1, inverse_ratios] ** 2, by_band, 1))
    log_covariance = covariance * outer(ratios, ratios)
    # As with the overall effect, a band gets a ratio only if the instruments are strong for it.
    is_usable = (diagonal(log_covariance) > 0) & (diagonal(log_covariance) < (2 / STRONG) ** 2)
    return BandRatios(
        np.where(is_usable, np.log(ratios), np.nan),
        np.where(outer(is_usable, is_usable), log_covariance, 0),
    )
