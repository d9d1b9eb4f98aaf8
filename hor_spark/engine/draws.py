"""Holdouts and bootstraps: how many copies of each row a pass counts.

They hash the row's clusters if it has any, and else its own key. With two cluster columns a row
shares noise with every row that has either of its clusters, so both must agree: a row is held out
only if both its clusters are, and its bootstrap weight is the product of theirs (Owen's
pigeonhole bootstrap).
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np

from hor_spark.engine.block import Block
from hor_spark.engine.kernels import kernels
from hor_spark.engine.keys import Purpose, stream, uniform
from hor_spark.stats.cells import Array

MOST_COPIES = 32  # of one row in a bootstrap; the fixed-point sums leave room for that
_EXACT_UP_TO = 40  # Poisson means above this use the Cornish–Fisher expansion


def hold_out(share: float, seed: int, block: Block) -> Block:
    """Split the rows into a search part and a holdout, in the proportion 1 − share to share.

    Adds the columns `search` and `held`: how many copies of each row belong to each part.
    """
    keys = block.units
    if block.holds_many_units:
        from scipy.stats import binom

        count, draw = block["count"], uniform(keys[0], seed, Purpose.HOLDOUT)
        held = np.maximum(binom.ppf(draw, count, share), 0).astype(np.int64)
        return block.with_columns(search=count - held, held=held)
    odds = (share / (1 - share)) ** (1 / len(keys))
    unit_is_held = [
        uniform(k, seed, Purpose.HOLDOUT, i) < odds / (1 + odds) for i, k in enumerate(keys)
    ]
    search, held = (
        part.view(np.uint8) if "count" not in block else part * block["count"]
        for part in (~np.any(unit_is_held, axis=0), np.all(unit_is_held, axis=0))
    )
    return block.with_columns(search=search, held=held)


@cache
def _poisson_cdf() -> Array:
    """Return the Poisson distribution function [mean, value], for means 0 to `_EXACT_UP_TO`."""
    means, values = np.arange(_EXACT_UP_TO + 1.0)[:, None], np.arange(1, 3 * _EXACT_UP_TO)
    mass = np.hstack([np.ones_like(means), means / values]).cumprod(axis=1) * np.exp(-means)
    return mass.cumsum(axis=1)


@cache
def _unit_thresholds() -> Array:
    """Return the thresholds that turn a uniform 32-bit number into a Poisson(1) draw.

    The draw is the number of thresholds that the number reaches.
    """
    return (_poisson_cdf()[1, :12] * 2.0**32).astype(np.uint32)


def _poisson(means: Array, draw: Array) -> Array:
    """Turn uniform numbers `draw` into Poisson counts with these integer means."""
    from scipy.special import ndtri

    z = ndtri(np.maximum(draw, 2.0**-54))
    counts = np.maximum(np.rint(means + np.sqrt(means) * z + (z**2 - 1) / 6), 0).astype(np.int64)
    for mean in np.unique(means[means <= _EXACT_UP_TO]):
        counts[means == mean] = _poisson_cdf()[mean].searchsorted(draw[means == mean])
    return counts


@dataclass(frozen=True)
class RowSubset:
    """Which rows a pass counts: all ("count"), the search part, or the holdout ("held").

    Trees numbered `first_resample` and up each count a Poisson bootstrap of those rows.
    """

    name: Literal["count", "search", "held"] = "count"
    first_resample: int | None = None
    seed: int = 0

    is_sparse = False  # a tree counts so few of the rows that it pays to route only those

    def rows(self, block: Block) -> Array | None:
        """Return how many copies of each row are in the subset. None means one of each."""
        return block.get(self.name)

    def copies(self, block: Block, tree: int) -> Array | None:
        """Return how many times this tree counts each row. None means once each."""
        rows = self.rows(block)
        if self.first_resample is None or tree < self.first_resample:
            return rows
        if block.holds_many_units and rows is not None:
            draw = uniform(block.units[0], self.seed, Purpose.BOOTSTRAP, tree)
            return _poisson(rows, draw)
        drawn, *other = self._draws(block, tree)
        drawn = np.minimum(drawn * other[0], MOST_COPIES) if other else drawn
        return drawn if rows is None else rows.astype(np.int64) * drawn

    def listed(
        self, block: Block, trees: Iterable[int]
    ) -> Iterator[tuple[int, Array, Array | None]]:
        """Yield each tree, the indices of its rows, and the `copies` that apply to those."""
        for tree in trees:
            copies = self.copies(block, tree)
            yield tree, np.arange(len(block)) if copies is None else np.flatnonzero(copies), copies

    def _draws(self, block: Block, tree: int) -> Array:
        """Return a Poisson number with mean 1 for each of the row's units: uint8 [column, row]."""
        salts = (stream(self.seed, Purpose.BOOTSTRAP, 2 * tree + i) for i in range(2))
        by_column = [
            kernels().count_thresholds(keys, salt, _unit_thresholds())
            for keys, salt in zip(block.units, salts, strict=False)
        ]
        return np.stack(by_column)
