"""A dose that shows on purchases only: its estimate, and its ratios by band of depth."""

from dataclasses import dataclass, replace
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

_HIGHEST_UNDOSED = 1_024  # times the largest outcome
_STEPS = 2.0**20  # a witness's dose is a whole multiple of its largest over this, so sums are exact


@dataclass(frozen=True)
class DoseModel:
    """The `NodeModel` of an instrumented dose. The rows' own terms are μ and w."""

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
        found = self.equation.point(cells)
        return np.where(np.isnan(found), parameters, found)

    def progress(self, parameters: Array, cells: Cells) -> tuple[Array, Array]:
        step = np.abs(self.equation.point(cells) - parameters) * self.span
        # Steps are nearly exact, so more rounds help no θ that has none, or that keeps moving.
        return step, np.where(np.isnan(step), 0.0, np.inf)

    def bounds(self, weight: float, value: float) -> tuple[float, ...]:
        start = max(np.abs(self.parameters).max(), 1e-100)
        return weight, value, _HIGHEST_UNDOSED * self.largest_outcome, self.largest_dose, start

    def terms(self, block: Block, own: Terms, leaf: Array | None) -> Array:
        start = self.parameters[leaf if self.by_leaf and leaf is not None else 0, 0]
        dose = block["dose"]
        undone = np.minimum(-self.equation.sign * start * dose, np.log(_HIGHEST_UNDOSED))
        return np.stack(np.broadcast_arrays(*own, block["outcome"] * np.exp(undone), dose, start))


def dose_marks(bands: Bands, largest: float, block: Block) -> Array:
    """Return what a witness tells beside "discounted": its dose, and its band [kind, purchase]."""
    dose = np.rint(block["dose"] / largest * _STEPS) / _STEPS
    return np.vstack([dose, np.nan_to_num(bands.indicators(block))])


@dataclass(frozen=True)
class _BandTerms:
    """The `RowModel` whose terms are μ, Y, and the centred reading of each other band."""

    bands: int
    largest_outcome: float
    by_leaf = False

    def bounds(self, weight: float, value: float) -> tuple[float, ...]:
        return weight, self.largest_outcome, *[value] * self.bands

    def terms(self, block: Block, own: Terms, leaf: Array | None) -> Array:
        return np.vstack([own[0], block["outcome"], block["centred_bands"]])


def band_ratios(
    growing: GrowingTrees, counter: RowCounter, bands: Bands, largest: float
) -> list[BandRatios]:
    """Return each leaf's solution of Σ (wⱼ − cⱼ)·Y/R(own band) = 0, for all other bands j."""
    size = len(bands.others)
    x = [(), *((2 + band,) for band in range(size))]
    moments = [product(term, *own) for term in (0, 1) for own in x]
    moments += [product(1, 1, *first, *second) for first in x for second in x]
    by_band = counting(counter, _BandTerms(size, largest), tuple(moments))
    ids = [leaf.id for leaf in growing.leaves(0)]
    cells = by_band.tables(growing.router(), ids, bands, len(bands) + 1)
    return [_solved(bands, own) for own in cells[:, :, 0].sum(axis=(2, 3))]


def _solved(bands: Bands, sums: Array) -> BandRatios:
    size = len(bands)
    baseline, outcomes, squares = np.split(sums, [size, 2 * size], axis=-1)
    order = np.r_[bands.reference, bands.others]  # as arms, with the reference for their control
    conditions = MomentConditions.of(baseline.sum(axis=0), outcomes[order])
    ratios, inverse = conditions.ratios()
    by_band = conditions.scatter(squares[order].reshape(size, size, size))
    inverse_ratios = applied(inverse, -conditions.sums[:, 0])
    covariance = sandwich(inverse, np.tensordot(np.r_[1, inverse_ratios] ** 2, by_band, 1))
    of_logs = covariance * outer(ratios, ratios)
    # As for the whole: a band has a ratio only if the instruments clearly tell it from the others.
    is_usable = (diagonal(of_logs) > 0) & (diagonal(of_logs) < (2 / STRONG) ** 2)
    return BandRatios(
        np.where(is_usable, np.log(ratios), np.nan),
        np.where(outer(is_usable, is_usable), of_logs, 0),
    )
