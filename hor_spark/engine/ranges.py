"""Dividing rows among the numbered ranges of a shuffle, by one column of keys."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

import numpy as np

from hor_spark.engine.block import BLOCK_ROWS, Block

_ROWS_IN_A_RANGE = 500_000  # on average; few enough for one task's memory
_MOST_RANGES = 1 << 16  # a range's number is stored in 16 bits
_BLOCKS_AT_ONCE = 8  # joined before they are divided by range, for fewer and larger parcels


def ranges_for(rows: int) -> int:
    """Return the number of shuffle partitions ("ranges" of keys) for that many rows."""
    return min(1 + rows // _ROWS_IN_A_RANGE, _MOST_RANGES)


def in_ranges(blocks: Iterable[Block], column: str, ranges: int) -> Iterator[tuple[int, Block]]:
    """Yield all rows in blocks whose keys in `column` are of one range, with its number."""
    blocks = iter(blocks)
    while batch := list(islice(blocks, _BLOCKS_AT_ONCE)):
        rows = Block.joined(batch)
        number = (rows[column] % np.uint64(ranges)).astype(np.uint16)
        order = number.argsort(kind="stable")
        for in_range in np.split(order, np.flatnonzero(np.diff(number[order])) + 1):
            for first in range(0, len(in_range), BLOCK_ROWS):
                yield int(number[in_range[0]]), rows.take(in_range[first : first + BLOCK_ROWS])


def refilled(blocks: Iterable[Block]) -> Iterator[Block]:
    """Yield the same rows, with small blocks joined as far as `BLOCK_ROWS` allows."""
    pending: list[Block] = []
    for block in blocks:
        if sum(map(len, pending)) + len(block) > BLOCK_ROWS:
            yield Block.joined(pending)
            pending = []
        pending.append(block)
    if pending:
        yield Block.joined(pending)


def summaries_then_blocks(parcels: Iterator[tuple[int, Any]]) -> tuple[list[Any], Iterator[Block]]:
    """Return a range's parcels of turn 0, and its blocks, which follow and are read as needed."""
    summaries: list[Any] = []
    for turn, parcel in parcels:
        if turn:
            return summaries, refilled(chain([parcel], (block for _, block in parcels)))
        summaries.append(parcel)
    return summaries, iter(())
