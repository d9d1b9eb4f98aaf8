"""The pass that sums rows by their bins in each pair of columns, for an additive regression."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hor_spark.engine.block import Block
from hor_spark.engine.draws import RowSubset
from hor_spark.engine.histograms import ONE_EACH, RowCounter
from hor_spark.engine.kernels import kernels
from hor_spark.engine.routing import Binning
from hor_spark.engine.statistics import Statistics
from hor_spark.stats.cells import Array


@dataclass(frozen=True)
class _CrossJob:
    """The `Job` that sums a table [bin, later column, its bin, group] for each leading column."""

    statistics: Statistics
    part: RowSubset
    by: Binning
    sizes: Sequence[int]
    leading: int
    group_of: Binning
    groups: int

    @property
    def _shapes(self) -> list[tuple[int, ...]]:
        per_pair = max(self.sizes), self.groups, self.statistics.raw_shape[1]
        return [(self.sizes[j], len(self.sizes) - j, *per_pair) for j in range(self.leading)]

    @property
    def shape(self) -> tuple[int, ...]:
        return (sum(int(np.prod(shape)) for shape in self._shapes),)

    def tables(self, sums: Array) -> Iterator[Array]:
        """Yield each leading column's table, as a view of the job's flat sums."""
        ends = np.cumsum([np.prod(shape) for shape in self._shapes])
        for part, shape in zip(np.split(sums, ends[:-1]), self._shapes, strict=True):
            yield part.reshape(shape)

    def add(self, block: Block, out: Array) -> None:
        bins, group = self.by(block), self.group_of(block).astype(np.uint16)
        values, copies = self.statistics.per_row(block, 0), self.part.copies(block, 0)
        copies = ONE_EACH if copies is None else copies
        for j, table in enumerate(self.tables(out)):
            later = np.tile(np.arange(j, len(bins), dtype=np.int32), (len(table), 1))
            kernels().accumulate(
                bins, bins[j].astype(np.int32), later, group, copies, values, table
            )


def cross_tables(
    counter: RowCounter,
    by: Binning,
    sizes: Sequence[int],
    group_of: Binning,
    groups: int,
    leading: int | None = None,
) -> Array:
    """Return the counter's sums [group, statistic, bin, bin] for each pair of bins, in one pass.

    `by` gives a block's bins [column, row], of which the columns have `sizes`. A bin axis lists all
    columns' bins one after another. With `leading`, pairs that hold none of that many first columns
    are left at 0.
    """
    leading = leading or len(sizes)
    job = _CrossJob(counter.statistics, counter.part, by, sizes, leading, group_of, groups)
    starts = np.cumsum([0, *sizes])
    sums = np.zeros((groups, len(counter.statistics.moments), starts[-1], starts[-1]))
    for j, table in enumerate(job.tables(counter.blocks.total(job))):
        is_bin = np.arange(max(sizes)) < np.c_[sizes[j:]]
        own, later = np.s_[starts[j] : starts[j + 1]], np.s_[starts[j] :]
        pairs = counter.statistics.real(table[:, is_bin]).transpose(2, 3, 0, 1)
        sums[..., own, later], sums[..., later, own] = pairs, pairs.swapaxes(-1, -2)
    return sums
