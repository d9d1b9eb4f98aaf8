"""Integer sums under 64-bit keys, which tasks merge and then exchange by ranges of the key."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from hor_spark.engine.base import Blocks
from hor_spark.engine.block import Block
from hor_spark.engine.kernels import kernels, keys_below
from hor_spark.stats.cells import Array

# uint64 keys [record], and int64 values [record, integer]. Empty values mean 1 for each record.
Records = tuple[Array, Array]

HELD_RECORDS = 1 << 20  # the records that a task buffers before it sends them
_CACHED_RECORDS = 1 << 17  # about as many as can be sorted within the processor's cache
_RANGE_BITS = (3, 8, 14)  # the fewest ranges of keys, the most that are cache-sized, and the most
# A block's distinct keys, as a share of its records, up to which merging halves them: at once, or
# once `HELD_RECORDS` of them have come together.
_SHRINKS_AT_ONCE, _SHRINKS_WHEN_HELD = 0.5, 0.94


def _joined(parts: Sequence[Records]) -> Records:
    if len(parts) == 1:
        return parts[0]
    if any(len(values) for _, values in parts):
        # A tree counts each row once, beside resamples that count it several times.
        parts = [(k, v if len(v) == len(k) else np.ones((len(k), 1), np.int64)) for k, v in parts]
    keys, values = map(np.concatenate, zip(*parts, strict=True))
    return keys, values


def merged(parts: Sequence[Records], how: np.ufunc = np.add) -> Records:
    """Combine the values of equal keys with `how`, and return the records sorted by key."""
    keys, values = _joined(parts)
    if not len(keys):
        return keys, values
    if not len(values):
        keys, counts = np.unique(keys, return_counts=True)
        return keys, counts[:, None]
    keys, order = kernels().sort_keys(keys)
    if how is np.add:
        return kernels().sum_runs(keys, order, np.ascontiguousarray(values))
    starts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]])
    return keys[starts], how.reduceat(values[order], starts)


class Outbox:
    """Buffers a task's records, and hands them out as (range number, records).

    Merging them first keeps a common key's parcels small, and is wasted on rare keys, since the
    receiver merges anyway. So the first block of each batch is tried, and decides for the others.
    `expected` is about how many records all tasks have together.
    """

    def __init__(self, expected: int, how: np.ufunc = np.add) -> None:
        # The ranges depend on the rows' number alone, so that floats are summed in one order.
        fewest, cached, most = _RANGE_BITS
        bits = min((expected // _CACHED_RECORDS).bit_length(), cached)
        self._bits = min(max(fewest, bits, (expected // HELD_RECORDS).bit_length()), most)
        self._how, self._distinct_share = how, 0.0
        self._pending: list[Records] = []

    def add(self, records: Records) -> Iterator[tuple[int, Records]]:
        """Take one block's records, and yield all that are held if they are enough."""
        if not (count := len(records[0])):
            return
        if not self._pending or self._distinct_share <= _SHRINKS_AT_ONCE:
            records = merged([records], self._how)
            self._distinct_share = len(records[0]) / count
        self._pending.append(records)
        if sum(len(keys) for keys, _ in self._pending) >= HELD_RECORDS:
            yield from self.flush()

    def flush(self) -> Iterator[tuple[int, Records]]:
        """Yield the held records of each range that has any. They are in no order within it."""
        parts, self._pending = self._pending, []
        if len(parts) > 1 and self._distinct_share <= _SHRINKS_WHEN_HELD:
            parts = [merged(parts, self._how)]
        if not parts:
            return
        keys, values = _joined(parts)
        keys, values, starts = kernels().partition(keys, np.ascontiguousarray(values), self._bits)
        for number, (start, stop) in enumerate(pairwise(starts)):
            if start < stop:
                yield number, (keys[start:stop], values[start:stop])


def sums_by_key(
    blocks: Blocks,
    rows: int,
    records: Callable[[Block], Records],
    above: int | None = None,
    how: np.ufunc = np.add,
) -> Records:
    """Group the `records` of all blocks by key, and return their sums sorted by key.

    `rows` is the table's row count, which sizes the shuffle. With `above`, only keys whose first
    sum is larger than that reach the driver. `how=np.maximum` gives maxima instead of sums.
    """
    collected = blocks.exchange(_SumsByKey(rows, records, above, how))
    return (
        merged(collected.parts)
        if collected
        else (np.empty(0, np.uint64), np.empty((0, 1), np.int64))
    )


@dataclass
class _Collected:
    parts: list[Records]

    def merge(self, other: Self) -> Self:
        self.parts += other.parts
        return self


@dataclass(frozen=True)
class _SumsByKey:
    rows: int
    records: Callable[[Block], Records]
    above: int | None
    how: np.ufunc

    def scatter(self, blocks: Iterable[Block]) -> Iterator[tuple[str, Records]]:
        outbox = Outbox(self.rows, self.how)
        for block in blocks:
            yield from ((str(number), part) for number, part in outbox.add(self.records(block)))
        yield from ((str(number), part) for number, part in outbox.flush())

    def reduce(self, name: str, parts: list[Records]) -> _Collected:
        keys, values = merged(parts, self.how)
        kept = slice(None) if self.above is None else values[:, 0] > self.above
        return _Collected([(keys[kept], values[kept])])


def looked_up(keys: Array, table: Array, wanted: Array, missing: float) -> Array:
    """Look up each `wanted` key in the sorted `keys`, and return its `table` entry or `missing`."""
    if not len(keys):
        return np.full(len(wanted), missing)
    index = np.minimum(keys_below(keys, wanted), len(keys) - 1)
    return np.where(keys[index] == wanted, table[index], missing)


SLOT_BITS = 22  # in `squares_by_slot`, the lowest bits of a key


def squares_by_slot(
    blocks: Blocks, rows: int, records: Callable[[Block], Records], slots: int
) -> Array:
    """Sum the `records` by key, and return the sums of those sums' squares: [slot, integer].

    A key's lowest `SLOT_BITS` bits are its slot. Only the result reaches the driver.
    """
    collected = blocks.exchange(_SquaresBySlot(rows, records, None, np.add, slots))
    by_range = sorted(collected.parts, key=lambda part: part[0].item())
    return np.sum([squares for _, squares in by_range], axis=0)


@dataclass(frozen=True)
class _SquaresBySlot(_SumsByKey):
    slots: int

    def reduce(self, name: str, parts: list[Records]) -> _Collected:
        keys, sums = merged(parts)
        slot = (keys % np.uint64(1 << SLOT_BITS)).astype(np.intp)
        squares = [np.bincount(slot, column**2, self.slots) for column in sums.T.astype(float)]
        return _Collected([(np.array(int(name)), np.transpose(squares))])
