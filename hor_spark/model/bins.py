"""A feature's bins. Bin 0 always holds the missing values.

An ordered feature's bin i + 1 holds the values above `cuts[i − 1]`, up to and including
`cuts[i]`. A categorical feature's bin 1 pools rare and unseen categories, and bin i + 2 holds
`categories[i]`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context, Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.model.values import WIDEST, Kind, categories, numbers
from hor_spark.stats.cells import Array

MISSING_BIN = 0  # nulls and NaN, for every kind of feature
POOL_BIN = 1  # a categorical feature's rare and unseen categories
RARE_BELOW = 10  # a category with fewer rows joins the pool
MOST_BINS = 254  # with the missing bin and the pool, a bin's index still fits in a byte
_GROUPS = 8  # into which tests merge an ordered feature's bins


BinSearch = Callable[[Array, Array, Array], Array]


def search_bins(cuts: Array, values: Array, missing: Array) -> Array:
    """Return each ordered value's bin as uint8 [row]. `missing` [row] marks those of bin 0."""
    return np.where(missing, MISSING_BIN, np.searchsorted(cuts, values) + 1).astype(np.uint8)


@dataclass(frozen=True)
class Feature:
    """A column to split on, with the cut points or categories that map its values to bins."""

    name: str
    kind: Kind
    cuts: tuple[int | float, ...] = ()
    categories: tuple[str, ...] = ()

    @property
    def ordered(self) -> bool:
        return self.kind != "category"

    @property
    def is_flag(self) -> bool:
        """Whether its only categories are "true" and "false", which then match in any case."""
        return not self.ordered and set(self.categories) <= {"false", "true"}

    @property
    def trims(self) -> bool:
        """Whether spaces around a value are ignored when it is matched to a category.

        They are, as in a CSV file, unless two categories differ only in such spaces.
        """
        return len({name.strip(" ") for name in self.categories}) == len(self.categories)

    def group_starts(self) -> Array:
        """Return the first bin of each of a few groups of bins. Missing values stay apart."""
        if not self.ordered:
            return np.arange(self.size)
        return np.unique(np.r_[0, np.linspace(1, self.size, _GROUPS, False).astype(int)])

    def compared(self, category: str) -> str:
        """Return a category as values are compared with it: trimmed, if the feature `trims`."""
        return category.strip(" ") if category != category.strip(" ") and self.trims else category

    @property
    def size(self) -> int:
        """The number of bins, the missing one included."""
        return 2 + len(self.cuts) + len(self.categories)

    def bin(self, column: pa.Array | pa.ChunkedArray, search: BinSearch = search_bins) -> Array:
        """Return each value's bin, as uint8. The engine passes a compiled `search`."""
        if self.ordered:
            values, missing = numbers(column)
            return search(self._cuts_like(values), values, missing)
        text = self.text(column)
        names = pa.array(map(self.compared, self.categories), pa.string())
        positions = pc.index_in(text, value_set=names)
        bins = pc.fill_null(positions, -1).to_numpy() + 2
        return np.where(text.is_null(), MISSING_BIN, bins).astype(np.uint8)

    def text(self, column: pa.Array | pa.ChunkedArray) -> pa.Array:
        """Return a categorical column as the text that is compared with the categories."""
        text = pc.utf8_lower(categories(column)) if self.is_flag else categories(column)
        return pc.utf8_trim(text, " ") if self.trims else text

    def _cuts_like(self, values: Array) -> Array:
        """Return the cuts as float64 if `values` are floats, or else rounded down to int64."""
        if values.dtype.kind == "f":
            return np.array(self.cuts, dtype=np.float64)
        # Compared as integers, which keeps values above 2^53 apart.
        return np.array(
            [min(max(math.floor(cut), -WIDEST - 1), WIDEST) for cut in self.cuts], np.int64
        )


def equal_mass_ends(counts: Array, most: int) -> Array:
    """Group sorted distinct values into at most `most` bins with about equal numbers of rows.

    `counts` [value] holds each value's rows. The result holds the index of the last value in each
    bin, except for the top bin.

    A value with enough rows for several bins counts as one bin's worth, so that a feature that is
    mostly zero still spends its other bins on the rest.
    """
    if len(counts) <= most:
        return np.arange(len(counts) - 1)
    heaviest = np.sort(counts)[::-1][:most].astype(np.float64)
    rest = counts.sum() - (np.cumsum(heaviest) - heaviest)
    per_bin = (rest / np.arange(most, 0, -1)).min()
    mass = np.minimum(counts, per_bin)
    # Each value goes to the bin in which its middle falls.
    bins = np.floor((np.cumsum(mass) - mass / 2) / per_bin)
    return np.flatnonzero(np.diff(np.minimum(bins, most - 1)))


def readable_cut(below: int | float, above: int | float) -> int | float:
    """Return a short, finite number c with below ≤ c < above, between two neighbouring values."""
    if isinstance(below, int):
        return below
    if below == -math.inf:
        below = min(above - 1, math.nextafter(above, -math.inf), 0.0)
    cut = below
    if float(f"{below:.7g}") != below and below % 1:
        for digits in range(1, 17):
            rounded = float(Context(digits, ROUND_CEILING).plus(Decimal(below)))
            if rounded < below / 2 + above / 2:
                cut = rounded
                break
    # A column may come back as float32, in which 0.1 is a little more than 0.1.
    if abs(below) < 1e38 and cut < (as_float32 := float(np.float32(below))) < above < math.inf:
        shortened = (float(f"{as_float32 / 2 + above / 2:.{digits}g}") for digits in range(1, 18))
        cut = next((short for short in shortened if as_float32 <= short < above), cut)
    return int(cut) if cut % 1 == 0 and abs(cut) < 2**53 else cut
