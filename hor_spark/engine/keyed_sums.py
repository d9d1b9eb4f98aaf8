"""Integer sums under 64-bit keys, which tasks merge and then exchange by ranges of the key."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from hor_spark.engine.base import Blocks
from hor_spark.engine.block import Block
from hor_spark.engine.kernels import kernels
from hor_spark.stats.cells import Array

Records = tuple[Array, Array]  # uint64 keys, and int64 [record, integer] (empty for 1 each)

HELD_RECORDS = 1 << 20  # by a task before it sends them, and in a range on average
_RANGE_BITS = (3, 14)


def merged(parts: Sequence[Records], how: np.ufunc = np.add) -> Records:
    """Return one record for each key, in the keys' order."""
    if any(len(values) for _, values in parts):
        # A tree counts each row once, beside resamples that count it several times.
        parts = [(k, v if len(v) == len(k) else np.ones((len(k), 1), np.int64)) for k, v in parts]
    keys, values = (np.concatenate(column) for column in zip(*parts, strict=True))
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


def by_range(
    parts: Sequence[Records], expected: int, how: np.ufunc = np.add
) -> Iterator[tuple[int, Records]]:
    """Yield the merged records of each range of keys, out of `expected` from all tasks."""
    keys, values = merged(parts, how)
    # The ranges depend on the rows' number alone, so that floats are summed in one order.
    bits = int(np.clip((expected // HELD_RECORDS).bit_length(), *_RANGE_BITS))
    starts = keys.searchsorted(np.arange(1 << bits, dtype=np.uint64) << (64 - bits))
    for number, (start, stop) in enumerate(zip(starts, [*starts[1:], len(keys)], strict=True)):
        if start < stop:
            yield number, (keys[start:stop], values[start:stop])


def sums_by_key(
    blocks: Blocks,
    rows: int,
    records: Callable[[Block], Records],
    above: int | None = None,
    how: np.ufunc = np.add,
) -> Records:
    """Return the records of all blocks, merged and in their keys' order.

    With `above`, only those reach the driver whose first sum is larger than that. `how` may
    take their largest values in place of their sums.
    """
    found = blocks.exchange(_SumsByKey(rows, records, above, how))
    return merged(found.parts) if found else (np.empty(0, np.uint64), np.empty((0, 1), np.int64))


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
        held: list[Records] = []
        for block in blocks:
            held.append(merged([self.records(block)], self.how))
            if sum(len(keys) for keys, _ in held) >= HELD_RECORDS:
                yield from self._named(held)
                held = []
        yield from self._named(held) if held else ()

    def _named(self, held: list[Records]) -> Iterator[tuple[str, Records]]:
        return ((str(number), part) for number, part in by_range(held, self.rows, self.how))

    def reduce(self, name: str, parts: list[Records]) -> _Collected:
        keys, values = merged(parts, self.how)
        kept = slice(None) if self.above is None else values[:, 0] > self.above
        return _Collected([(keys[kept], values[kept])])


def looked_up(keys: Array, table: Array, wanted: Array, missing: float) -> Array:
    """Return the entry of `table` for each wanted key. `keys` are sorted."""
    if not len(keys):
        return np.full(len(wanted), missing)
    place = np.minimum(keys.searchsorted(wanted), len(keys) - 1)
    return np.where(keys[place] == wanted, table[place], missing)
