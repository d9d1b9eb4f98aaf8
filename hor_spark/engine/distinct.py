"""Collapsing rows that a fit cannot tell apart, so that its many passes read fewer.

One row stands for all that are like it, and `count` says for how many. Sums are in fixed point, so
they stay the same to the last bit.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any, cast

import numpy as np

from hor_spark.engine.base import Blocks
from hor_spark.engine.block import Block
from hor_spark.engine.draws import RowSubset
from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.kernels import kernels
from hor_spark.engine.keys import mix
from hor_spark.engine.ranges import in_ranges, ranges_for, refilled
from hor_spark.stats.cells import Array

Likeness = Callable[[Block], Iterable[Array]]  # gives the columns in which like rows are equal

FEWEST_ROWS = 200_000  # with fewer, passes cost too little to be worth a shuffle
_MOST_DISTINCT = 0.4  # the largest share of distinct rows at which the shuffle pays
_PROBED_ROWS = 20_000  # about as many keys reach the driver, to estimate that share
_BLOCKS_AT_ONCE = 16  # collapsed together before they are sent


@contextmanager
def collapsed(counter: RowCounter, likeness: Likeness) -> Iterator[RowCounter]:
    """Yield a counter of the distinct rows, or `counter` itself if most rows are distinct.

    It counts for the first tree only, and knows nothing of clusters.
    """
    rows = counter.statistics.rows
    keys_of = partial(_keys, likeness)
    distinct = rows if rows < FEWEST_ROWS else count_distinct(counter.blocks, rows, keys_of)
    if distinct > _MOST_DISTINCT * rows:
        yield counter
        return
    blocks = counter.blocks.derive(_Collapse(ranges_for(distinct), likeness, counter.part))
    try:
        yield replace(counter, blocks=cast(Blocks, blocks), part=RowSubset())
    finally:
        blocks.release()


def count_distinct(blocks: Blocks, rows: int, keys_of: Callable[[Block], Array]) -> int:
    """Estimate the number of distinct hashed keys, from those that are lowest."""
    share = min(_PROBED_ROWS / rows, 0.5)
    lowest = blocks.gather(partial(_lowest_keys, keys_of, np.uint64(share * 2.0**64)))
    return round(len(np.unique(np.concatenate(lowest))) / share)


def _lowest_keys(keys_of: Callable[[Block], Array], limit: np.uint64, block: Block) -> Array:
    keys = keys_of(block)
    return np.unique(keys[keys < limit])


def _keys(likeness: Likeness, block: Block) -> Array:
    """Return a hash of each row's cell and of its values in the columns of `likeness`."""
    keys = mix(block.cell.astype(np.uint64), 0)
    for column in likeness(block):
        keys = mix(keys, np.asarray(column, dtype=np.float64).view(np.uint64))
    return keys


@dataclass(frozen=True)
class _Collapse:
    """The shuffle (a `Regrouping`) that keeps one of all like rows."""

    ranges: int
    likeness: Likeness
    part: RowSubset

    def scatter(self, blocks: Iterable[Block]) -> Iterator[tuple[int, int, Any]]:
        keyed = map(self._keyed, blocks)
        while batch := list(islice(keyed, _BLOCKS_AT_ONCE)):
            for number, block in in_ranges(_one_of_each(batch), "likeness", self.ranges):
                yield number, 0, block

    def _keyed(self, block: Block) -> Block:
        copies = self.part.copies(block, 0)
        count = np.ones(len(block), np.int64) if copies is None else copies.astype(np.int64)
        return block.with_columns(likeness=_keys(self.likeness, block), count=count)

    def receive(self, number: int, parcels: Iterator[tuple[int, Any]]) -> Iterator[Block]:
        distinct: list[Block] = []
        blocks = refilled(block for _, block in parcels)
        while batch := list(islice(blocks, _BLOCKS_AT_ONCE)):
            distinct = _one_of_each(distinct + batch)
        return iter(distinct)


def _one_of_each(blocks: list[Block]) -> list[Block]:
    """Return blocks with one row for each key in `likeness`, and the sum of its rows' `count`."""
    keys, counts = (np.concatenate([own[name] for own in blocks]) for name in ("likeness", "count"))
    keys, order = kernels().sort_keys(keys)
    starts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]])
    totals = np.full(len(keys), -1)
    totals[order[starts]] = np.add.reduceat(counts[order], starts)
    by_block = np.split(totals, np.cumsum([len(block) for block in blocks[:-1]], dtype=int))
    kept = (
        block.with_columns(count=own).take(np.flatnonzero(own >= 0))
        for block, own in zip(blocks, by_block, strict=True)
        if own.max(initial=-1) >= 0
    )
    return list(refilled(kept))
