"""Mergeable summaries of a column, from which its bins are fixed.

Both are exact functions of the rows as a multiset, so no partitioning can change them. Adding
rows also encodes them, as 16-bit codes into a small dictionary. Every final bin is a union of
dictionary entries, so the source is read once and binning is a lookup.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.engine.block import Encoded
from hor_spark.engine.kernels import kernels
from hor_spark.engine.numpy_kernels import flip
from hor_spark.model.values import categories, numbers
from hor_spark.stats.cells import Array

MAX_BUCKETS = 8_192  # far more than a feature has bins, and few enough for 16-bit codes
MAX_CATEGORIES = 1_000_000  # bounds the memory that a column of ids can take

_MISSING = np.iinfo(np.int64).min  # the rank of a missing value, below that of every number
_TOP = np.iinfo(np.int64).max  # the highest rank; the lowest of a number is its negative


def _as_arrow(values: Array, valid: Array) -> pa.Array:
    buffers = [pa.py_buffer(np.packbits(valid, bitorder="little")), pa.py_buffer(values)]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


@dataclass
class NumberSketch:
    """Counts of values, in buckets once there are more than `MAX_BUCKETS` distinct ones.

    Level 0 keeps every value apart. Level k joins doubles that differ in their last k − 1 bits
    only. The level is the lowest at which the buckets fit, and levels nest.
    """

    whole: bool = False  # the column holds integers
    level: int = 0
    keys: Array = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    # [bucket, 3]: the lowest rank, the highest rank and the count. A rank is an int64 that sorts as
    # its value does.
    buckets: Array = field(default_factory=lambda: np.empty((0, 3), dtype=np.int64))

    def add(self, column: pa.ChunkedArray, counts: Array) -> Encoded:
        """Add a column whose rows stand for `counts` rows each, and return it encoded."""
        values, missing = numbers(column)
        whole = values.dtype.kind == "i"
        self.whole |= whole  # a file that lacks the column gives nulls of no type
        ranks = np.maximum(values, -_TOP) if whole else kernels().ranks(values)
        if missing.any():
            ranks[missing] = _MISSING
        codes = self._fold(ranks, ranks, counts)
        highest = self.buckets[:, 1]
        return Encoded(codes, _as_arrow(self._values(highest), highest != _MISSING))

    def merge(self, other: Self) -> Self:
        if len(other.keys):
            self.whole |= other.whole
            self._coarsen(max(self.level, other.level))
            self._fold(*np.ascontiguousarray(other.buckets.T))
        return self

    def present(self) -> tuple[Array, Array, Array]:
        """Return the sorted buckets' lowest values, highest values and counts.

        The bucket of missing values is left out.
        """
        buckets = self.buckets[self.buckets[:, 1] != _MISSING]
        lows, highs, counts = buckets[np.argsort(buckets[:, 1])].T
        return self._values(lows), self._values(highs), counts

    @property
    def has_missing(self) -> bool:
        return bool((self.buckets[:, 1] == _MISSING).any())

    def _values(self, ranks: Array) -> Array:
        return ranks.copy() if self.whole else flip(ranks).view(np.float64)

    def _doubles(self, ranks: Array) -> Array:
        """Return the ranks that these values have as doubles, also where they are integers."""
        if not self.whole:
            return ranks
        return np.where(ranks == _MISSING, _MISSING, flip(ranks.astype(np.float64).view(np.int64)))

    def _keys(self, ranks: Array) -> Array:
        return self._doubles(ranks) >> (self.level - 1) if self.level else ranks

    def _level_for(self, ranks: Array) -> int:
        """Return the lowest level at which these ranks fall into at most `MAX_BUCKETS` buckets.

        Two neighbours stay apart until the highest bit in which they differ is dropped.
        """
        ordered = np.sort(self._doubles(ranks)).view(np.uint64)
        differences = np.partition(ordered[1:] ^ ordered[:-1], -MAX_BUCKETS)
        return int(differences[-MAX_BUCKETS]).bit_length() + 1

    def _fold(self, lows: Array, highs: Array, counts: Array) -> Array:
        """Add rank ranges with their counts, coarsening if needed. Return their bucket codes."""
        codes, keys = kernels().index_keys(self._keys(highs), self.keys, MAX_BUCKETS)
        if len(keys) > MAX_BUCKETS:
            self._coarsen(self._level_for(np.concatenate([self.buckets[:, 1], highs])))
            codes, keys = kernels().index_keys(self._keys(highs), self.keys, MAX_BUCKETS)
        if new := len(keys) - len(self.keys):
            empty = np.broadcast_to([_TOP, _MISSING, 0], (new, 3))
            self.keys, self.buckets = keys, np.concatenate([self.buckets, empty])
        kernels().widen(codes, lows, highs, counts, self.buckets)
        return codes

    def _coarsen(self, level: int) -> None:
        if level > self.level:
            old = np.ascontiguousarray(self.buckets.T)
            self.level, self.keys, self.buckets = level, self.keys[:0], self.buckets[:0]
            self._fold(*old)


@dataclass
class CategorySketch:
    """Exact counts of categories, given up past `MAX_CATEGORIES` distinct ones."""

    parts: list[pa.Table] = field(default_factory=list)
    overflowed: bool = False

    def add(self, column: pa.ChunkedArray, counts: Array) -> Encoded:
        """Add a column whose rows stand for `counts` rows each, and return it encoded."""
        encoded = pc.dictionary_encode(categories(column), null_encoding="encode")
        codes = encoded.indices.to_numpy().astype(np.uint16)
        totals = np.bincount(codes, weights=counts).astype(np.int64)
        self._extend([pa.table({"value": encoded.dictionary, "count": totals})])
        return Encoded(codes, encoded.dictionary)

    def merge(self, other: Self) -> Self:
        self.overflowed |= other.overflowed
        self._extend(other.parts)
        return self

    def totals(self) -> pa.Table | None:
        """Columns `value` and `count`, the missing value included; None after an overflow."""
        if len(self.parts) > 1:
            summed = pa.concat_tables(self.parts).group_by("value").aggregate([("count", "sum")])
            self.parts = [pa.table({"value": summed["value"], "count": summed["count_sum"]})]
        if self.overflowed or len(self.parts[0]) > MAX_CATEGORIES:
            self.overflowed, self.parts = True, []
            return None
        return self.parts[0]

    def _extend(self, parts: list[pa.Table]) -> None:
        self.parts = [] if self.overflowed else self.parts + parts
        if len(self.parts) > 64 or sum(map(len, self.parts)) > 2 * MAX_CATEGORIES:
            self.totals()


Sketch = NumberSketch | CategorySketch
