"""The bounded sample that nuisance models learn from: the only rows that reach the driver."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np

from hor_spark.engine.block import Block
from hor_spark.engine.draws import RowSubset
from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.keys import Purpose, uniform
from hor_spark.errors import InputError
from hor_spark.stats.cells import Array

SAMPLE_ROWS = 50_000  # bounds the driver's memory and the time that scikit-learn takes
_PRIOR_ROWS = 20  # pseudo-rows that shrink a category's treated share toward the overall one


@dataclass(frozen=True)
class Sample:
    """Sampled rows: their bins, arm, weight and cross-fitting fold. The row is the last axis."""

    bins: Array  # [column, row]
    arm: Array
    weight: Array
    fold: Array

    def take(self, rows: Array) -> "Sample":
        return Sample(
            *(np.ascontiguousarray(getattr(self, f.name)[..., rows]) for f in fields(self))
        )

    def encoding(self, ordered: list[bool], width: int) -> Array:
        """Return the number [column, bin] that stands for each bin in a scikit-learn model.

        It is the bin's index in an `ordered` column, and its smoothed treated share in a
        categorical one (target encoding).
        """
        encoding = np.tile(np.arange(width, dtype=np.float32), (len(ordered), 1))
        treated = self.weight * (self.arm > 0)
        for j in np.flatnonzero(np.logical_not(ordered)):
            rows, treated_rows = (
                np.bincount(self.bins[j], w, width) for w in (self.weight, treated)
            )
            encoding[j] = (treated_rows + _PRIOR_ROWS * treated.mean()) / (rows + _PRIOR_ROWS)
        return encoding

    def encoded(self, encoding: Array) -> Array:
        return encoded(self.bins, encoding)


def encoded(bins: Array, encoding: Array) -> Array:
    """Return scikit-learn's inputs [row, column]: `bins` [column, row] looked up in `encoding`."""
    return np.take_along_axis(encoding, bins.astype(np.intp), axis=1).T


def draw_sample(
    counter: RowCounter,
    rows: int,
    seed: int,
    columns: Array,
    eligible: Callable[[Block], Array] | None = None,
) -> Sample:
    """Draw about `SAMPLE_ROWS` random rows to the driver, or all of them if there are fewer.

    `eligible` gives a block's mask of the rows to draw from, and `rows` is their total number.
    `columns` are the indices of the binned columns to keep. The weights are scaled to average 1.
    """
    arms = counter.statistics.arms
    rate = SAMPLE_ROWS / rows
    picked = counter.blocks.gather(_Picker(counter.part, arms, eligible, columns, rate, seed))
    parts = [part for part in picked if part is not None]
    if len(parts) < len(picked) or not any(len(part.arm) for part in parts):
        raise InputError(
            "No random sample of rows can be drawn: id or cluster, which it hashes, has too few "
            "values. Set id to columns that tell rows apart."
        )
    bins, arm, weight, fold = (
        np.concatenate([getattr(part, field.name) for part in parts], axis=-1)
        for field in fields(Sample)
    )
    # Sorted, so that the order in which blocks arrive cannot change a model.
    sample = Sample(bins, arm, weight, fold).take(np.lexsort([weight, fold, arm, *bins]))
    return replace(sample, weight=sample.weight / sample.weight.mean())


@dataclass(frozen=True)
class _Picker:
    """Draws one block's share of the sample on an executor, by hashing the rows' keys."""

    part: RowSubset
    arms: int
    eligible: Callable[[Block], Array] | None
    columns: Array
    rate: float
    seed: int

    def __call__(self, block: Block) -> Sample | None:
        """Return the block's part of the sample; None if equal keys make it far too large."""
        copies = self.part.rows(block)
        if copies is None:
            copies = np.ones(len(block), dtype=np.int64)
        if self.eligible:
            copies = copies * self.eligible(block)
        if self.rate < 1:
            expected = self.rate * copies
            copies = np.floor(expected + uniform(block["key"], self.seed, Purpose.SAMPLE))
            if copies.sum() > 10 * expected.sum() + 1_000:
                return None
        drawn = block.take(np.repeat(np.arange(len(block)), copies.astype(np.int64)))
        fold = drawn.get("fold", np.zeros(len(drawn), dtype=np.uint8))
        return Sample(drawn.bins[self.columns], drawn.arm(self.arms), drawn.weights, fold)
