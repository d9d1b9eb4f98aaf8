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

Levels = Callable[[Block], Array]  # gives each row's x, or NaN: see `DoseScale`
_MOST_BANDS, _LEAST_SHARE, _FEWEST_PURCHASES = 5, 0.02, 20


def scaled_dose(factor: float, block: Block) -> Array:
    return factor * block["dose"]


@dataclass(frozen=True)
class Bands:
    """Depths are rounded to a grid, and each band is a stretch of its points."""

    scale: DoseScale
    levels: Levels
    grid: Array  # the depths, evenly spaced
    firsts: Array  # [band]: the first and the last point that has a purchase
    lasts: Array
    rows: Array  # [point, bought]
    reference: int = 0  # the band that the others are compared with: the nearest to no dose

    @classmethod
    def of(
        cls, counter: RowCounter, scale: DoseScale, levels: Levels, doses: tuple[float, float]
    ) -> Self:
        """Return the bands of the purchases, in one pass. `doses` are the lowest and highest."""
        low, high = (-1.0, 1.0) if scale.of_price else doses
        step = 10.0 ** math.floor(math.log10(high - low)) / 100
        grid = np.arange(math.floor(low / step), math.ceil(high / step) + 1) * step
        empty = cls(scale, levels, grid, np.empty(0, int), np.empty(0, int), np.empty((0, 2)))
        by_point = counter.of_rows().tables(ROOT_ONLY, [0], empty.points, len(grid) + 1)[0, :-1]
        empty = replace(empty, rows=tables.counts(by_point).sum(axis=-2))
        purchases = empty.rows[:, 1]
        points = np.flatnonzero(purchases)
        if not len(points):
            return empty
        bands = _stretches(points, purchases[points])
        firsts, lasts = (np.array([band[end] for band in bands]) for end in (0, -1))
        means = [np.average(grid[band], weights=purchases[band]) for band in bands]
        return replace(empty, firsts=firsts, lasts=lasts, reference=int(np.abs(means).argmin()))

    def __len__(self) -> int:
        return len(self.firsts)

    def points(self, block: Block) -> Array:
        """Return each row's point of the grid; one past the last where it has no depth."""
        depth = self.scale.depth(self.levels(block))
        points = np.rint((depth - self.grid[0]) / (self.grid[1] - self.grid[0]))
        points = np.nan_to_num(np.clip(points, 0, len(self.grid) - 1), nan=len(self.grid))
        return points.astype(np.uint16)

    def __call__(self, block: Block) -> Array:
        """Return each row's band; one past the last where it has no depth."""
        cuts = np.r_[(self.lasts[:-1] + self.firsts[1:]) / 2, len(self.grid) - 0.5]
        by_point = cuts.searchsorted(np.arange(len(self.grid) + 1)).astype(np.uint8)
        return np.minimum(by_point, len(self)).take(self.points(block))

    @property
    def others(self) -> Array:
        """The bands but for the reference."""
        return np.delete(np.arange(len(self)), self.reference)

    def indicators(self, block: Block) -> Array:
        """Return [other band, row]: 1 in the row's own, and NaN where it has no depth."""
        band = self(block)
        return np.where(band < len(self), band == self.others[:, None], np.nan)


def _stretches(points: Array, purchases: Array) -> list[Array]:
    """Return each band's points. A band with too few purchases joins its nearer neighbour."""
    starts = list(equal_mass_ends(purchases, _MOST_BANDS) + 1)
    fewest = max(_LEAST_SHARE * purchases.sum(), _FEWEST_PURCHASES)
    while starts and (sizes := np.add.reduceat(purchases, [0, *starts])).min() < fewest:
        smallest = int(sizes.argmin())
        sides = [place for place in (smallest - 1, smallest) if 0 <= place < len(starts)]
        del starts[min(sides, key=lambda i: points[starts[i]] - points[starts[i] - 1])]
    return np.split(points, starts)
