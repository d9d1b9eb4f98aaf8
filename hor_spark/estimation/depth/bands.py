"""Bands of depth: a few ranges of the dose, with about as many purchases in each."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hor_spark.engine.block import Block
from hor_spark.engine.histograms import RowCounter
from hor_spark.model.bins import equal_mass_ends
from hor_spark.model.effects import DoseScale
from hor_spark.model.router import ROOT_ONLY
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array

# Returns each row's dose level x (see `DoseScale.level`), or NaN if it is unknown.
Levels = Callable[[Block], Array]
_MOST_BANDS = 5  # few, so that each band has enough purchases for a ratio of its own
_LEAST_SHARE = 0.02  # a band with a smaller share of the purchases is merged into a neighbour
_FEWEST_PURCHASES = 20  # so is a band with fewer purchases, whose ratio would be mostly noise


def scaled_dose(factor: float, block: Block) -> Array:
    """Return each row's dose times `factor`. With the factor bound, this is a `Levels`."""
    return factor * block["dose"]


@dataclass(frozen=True)
class Bands:
    """A division of the depths into bands.

    Depths are rounded to a grid, and each band is a run of consecutive grid points.
    """

    scale: DoseScale
    levels: Levels
    grid: Array  # the depths, evenly spaced
    firsts: Array  # [band]: the band's first grid point that has a purchase
    lasts: Array  # [band]: its last such point
    rows: Array  # [grid point, 2]: the numbers of unbought and of bought rows
    reference: int = 0  # the band that the others are compared with: the one nearest to depth 0

    @classmethod
    def of(
        cls, counter: RowCounter, scale: DoseScale, levels: Levels, doses: tuple[float, float]
    ) -> Self:
        """Count the rows by depth in one pass, and cut bands with about equally many purchases.

        `doses` holds the lowest and the highest dose.
        """
        low, high = (-1.0, 1.0) if scale.of_price else doses
        step = 10.0 ** math.floor(math.log10(high - low)) / 100
        grid = np.arange(math.floor(low / step), math.ceil(high / step) + 1) * step
        unbanded = cls(scale, levels, grid, np.empty(0, int), np.empty(0, int), np.empty((0, 2)))
        by_point = counter.of_rows().tables(ROOT_ONLY, [0], unbanded.points, len(grid) + 1)[0, :-1]
        unbanded = replace(unbanded, rows=tables.counts(by_point).sum(axis=-2))
        purchases = unbanded.rows[:, 1]
        points = np.flatnonzero(purchases)
        if not len(points):
            return unbanded
        bands = _points_by_band(points, purchases[points])
        firsts, lasts = (np.array([band[end] for band in bands]) for end in (0, -1))
        means = [np.average(grid[band], weights=purchases[band]) for band in bands]
        return replace(unbanded, firsts=firsts, lasts=lasts, reference=int(np.abs(means).argmin()))

    def __len__(self) -> int:
        return len(self.firsts)

    def points(self, block: Block) -> Array:
        """Return each row's index in the grid, or `len(grid)` if its depth is unknown."""
        depth = self.scale.depth(self.levels(block))
        points = np.rint((depth - self.grid[0]) / (self.grid[1] - self.grid[0]))
        points = np.nan_to_num(np.clip(points, 0, len(self.grid) - 1), nan=len(self.grid))
        return points.astype(np.uint16)

    def __call__(self, block: Block) -> Array:
        """Return each row's band, or the number of bands if its depth is unknown."""
        cuts = np.r_[(self.lasts[:-1] + self.firsts[1:]) / 2, len(self.grid) - 0.5]
        by_point = cuts.searchsorted(np.arange(len(self.grid) + 1)).astype(np.uint8)
        return np.minimum(by_point, len(self)).take(self.points(block))

    @property
    def others(self) -> Array:
        """The indices of all bands except the reference band."""
        return np.delete(np.arange(len(self)), self.reference)

    def indicators(self, block: Block) -> Array:
        """Return 0/1 indicators [non-reference band, row], with NaN for rows of unknown depth."""
        band = self(block)
        return np.where(band < len(self), band == self.others[:, None], np.nan)


def _points_by_band(points: Array, purchases: Array) -> list[Array]:
    """Group the grid `points` into bands by their `purchases`, and return each band's points.

    A band with too few purchases is merged into its nearer neighbour.
    """
    starts = list(equal_mass_ends(purchases, _MOST_BANDS) + 1)
    fewest = max(_LEAST_SHARE * purchases.sum(), _FEWEST_PURCHASES)
    while starts and (sizes := np.add.reduceat(purchases, [0, *starts])).min() < fewest:
        smallest = int(sizes.argmin())
        boundaries = [index for index in (smallest - 1, smallest) if 0 <= index < len(starts)]
        del starts[min(boundaries, key=lambda i: points[starts[i]] - points[starts[i] - 1])]
    return np.split(points, starts)
