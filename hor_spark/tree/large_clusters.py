"""Giving large clusters less weight, for the split search only.

If clusters' own effects scatter with variance τ², one with the information I counts as if it had
I/(1 + τ²I). Without that weight, a few best-sellers' noise decides every cut. Estimates use the
rows as they are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from hor_spark.engine.base import Shared
from hor_spark.engine.block import Block
from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.keyed_sums import Records, looked_up, sums_by_key
from hor_spark.engine.statistics import Terms
from hor_spark.stats.cells import Array

Information = Callable[[Block], Array | float]  # about the log effect, in each row; at most about 1

_SCATTER = 0.03  # τ²
_LEAST_LOAD = 0.25  # τ²I up to which a cluster keeps its whole weight
_MOST_CLUSTERS = 100_000  # that get less weight, and so reach the driver
_LEAST_RATE = 0.02  # a numeric outcome may never be 0


def information_of_arms(rate: float) -> Information:
    """Return the information of a row whose treatment is known, in an even experiment."""
    return partial(_constant, max(rate * (1 - rate), rate * _LEAST_RATE) / 4)


def _constant(information: float, block: Block) -> float:
    return information


def down_weight_clusters(counter: RowCounter, information: Information) -> bool:
    """Give the blocks their `down_weight` if any cluster is large, and return whether one is."""
    scale = 2.0**56 / counter.statistics.rows
    # No row holds more than a quarter on average, which bounds the clusters above this load.
    least = max(_LEAST_LOAD, _SCATTER * counter.statistics.rows / 4 / _MOST_CLUSTERS)
    loads = partial(_loads, information, scale * _SCATTER)
    keys, sums = sums_by_key(
        counter.blocks, counter.statistics.rows, loads, above=int(least * scale)
    )
    if not len(keys):
        return False
    weights = (1 + least) / (1 + sums[:, 0] / scale)
    counter.blocks.rewrite(_DownWeights(counter.blocks.share((keys, weights))))
    return True


def _salted(block: Block) -> Array:
    """Return the clusters' keys [column, row], made to differ between the columns."""
    clusters = block["clusters"]
    return clusters + np.arange(len(clusters), dtype=np.uint64)[:, None]


def _loads(information: Information, scale: float, block: Block) -> Records:
    keys = _salted(block)
    load = np.rint(np.multiply(information(block), scale)).astype(np.int64) * block.counts
    return keys.ravel(), np.tile(load, len(keys))[:, None]


@dataclass(frozen=True)
class _DownWeights:
    table: Shared

    def __call__(self, block: Block) -> Block:
        keys, weights = self.table.value
        by_column = [looked_up(keys, weights, own, 1.0) for own in _salted(block)]
        return block.with_columns(down_weight=np.min(by_column, axis=0).astype(np.float32))


def down_weighted(terms: Callable[[Block], Terms], block: Block) -> Terms:
    """Return the rows' terms, with less weight on the rows of large clusters."""
    weight, value = terms(block)
    return block["down_weight"].astype(np.float64) * weight, value
