"""The bounded sample that side models learn from: the only rows that reach the driver."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial

import numpy as np

from hor_spark.engine.base import Block
from hor_spark.engine.histograms import Counter
from hor_spark.engine.keys import Purpose, uniform
from hor_spark.errors import InputError
from hor_spark.stats.cells import Array

SAMPLE_ROWS = 50_000
_PRIOR_ROWS = 20  # pulls a category's rate toward the overall one


@dataclass(frozen=True)
class Sample:
    bins: Array  # [column, row]
    arm: Array
    weight: Array
    fold: Array

    def take(self, rows: Array) -> "Sample":
        return Sample(
            *(np.ascontiguousarray(getattr(self, f.name)[..., rows]) for f in fields(self))
        )

    def encoding(self, ordered: list[bool], width: int) -> Array:
        """What trees see for each [column, bin]: its index, or a category's share of treated."""
        encoding = np.tile(np.arange(width, dtype=np.float32), (len(ordered), 1))
        treated = self.weight * (self.arm > 0)
        for j in np.flatnonzero(np.logical_not(ordered)):
            rows, hits = (np.bincount(self.bins[j], w, width) for w in (self.weight, treated))
            encoding[j] = (hits + _PRIOR_ROWS * treated.mean()) / (rows + _PRIOR_ROWS)
        return encoding

    def encoded(self, encoding: Array) -> Array:
        return encoded(self.bins, encoding)


def encoded(bins: Array, encoding: Array) -> Array:
    """[row, column], for scikit-learn."""
    return np.take_along_axis(encoding, bins.astype(np.intp), axis=1).T


def draw_sample(
    counter: Counter,
    rows: int,
    seed: int,
    columns: Array,
    eligible: Callable[[Block], Array] | None = None,
) -> Sample:
    """About `SAMPLE_ROWS` of the `rows` eligible rows, or all of them. Weights average 1."""
    pick = partial(_pick, counter.part.name, eligible, columns, SAMPLE_ROWS / rows, seed)
    blocks = counter.blocks.gather(pick)
    if not all(blocks) or not any(len(block["cell"]) for block in blocks):
        raise InputError(
            "No random sample of rows can be drawn: id or cluster, which it hashes, has too few "
            "values. Set id to columns that tell rows apart."
        )
    bins, cell, weight, fold = (
        np.concatenate([block[name] for block in blocks], axis=-1)
        for name in ("bins", "cell", "weight", "fold")
    )
    arm = cell // 2 % counter.statistics.arms
    # Sorted, so that the order in which blocks arrive cannot change a model.
    sample = Sample(bins, arm, weight, fold).take(np.lexsort([weight, fold, arm, *bins]))
    return Sample(sample.bins, sample.arm, sample.weight / sample.weight.mean(), sample.fold)


def _pick(
    part: str,
    eligible: Callable[[Block], Array] | None,
    columns: Array,
    rate: float,
    seed: int,
    block: Block,
) -> Block:
    size = len(block["cell"])
    copies = block.get(part, np.ones(size, dtype=np.int64)) * (eligible(block) if eligible else 1)
    if rate < 1:
        expected = rate * copies
        copies = np.floor(expected + uniform(block["key"], seed, Purpose.SAMPLE))
        if copies.sum() > 10 * expected.sum() + 1_000:
            return {}
    rows = np.repeat(np.arange(size), copies.astype(np.int64))
    return {
        "bins": block["bins"][:, rows][columns],
        "cell": block["cell"][rows],
        "weight": block.get("weight", np.ones(size))[rows],
        "fold": block.get("fold", np.zeros(size, dtype=np.uint8))[rows],
    }
