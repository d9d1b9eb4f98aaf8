"""Down-weights large clusters, for the split search only.

If the clusters' true effects vary with variance τ², a cluster with Fisher information I is worth
only I/(1 + τ²I). Without that weight, the noise of a few best-sellers would decide every cut. τ²I
is called the cluster's load. The final estimates do not use these weights.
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

# Gives each row's Fisher information about the log effect, which is at most about 1.
Information = Callable[[Block], Array | float]

_EFFECT_VARIANCE = 0.03  # τ²: the assumed variance of the clusters' log effects
_LEAST_LOAD = 0.25  # τ²I up to which a cluster keeps its whole weight
_MOST_CLUSTERS = 100_000  # the most that are down-weighted, since their keys reach the driver
_LEAST_RATE = 0.02  # a floor on 1 − rate, which is 0 if a numeric outcome is never 0


def information_of_arms(rate: float) -> Information:
    """Return the `Information` of rows with known arms, in a 50/50 test with this purchase rate."""
    return partial(_constant, max(rate * (1 - rate), rate * _LEAST_RATE) / 4)


def _constant(information: float, block: Block) -> float:
    return information


def down_weight_clusters(counter: RowCounter, information: Information) -> bool:
    """Add a `down_weight` column to the blocks if any cluster is large. Return whether one is."""
    scale = 2.0**56 / counter.statistics.rows
    # Rows average at most 1/4 of information, so at most `_MOST_CLUSTERS` a column exceed this.
    least_load = max(_LEAST_LOAD, _EFFECT_VARIANCE * counter.statistics.rows / 4 / _MOST_CLUSTERS)
    loads = partial(_loads, information, scale * _EFFECT_VARIANCE)
    keys, sums = sums_by_key(
        counter.blocks, counter.statistics.rows, loads, above=int(least_load * scale)
    )
    if not len(keys):
        return False
    weights = (1 + least_load) / (1 + sums[:, 0] / scale)
    counter.blocks.rewrite(_DownWeights(counter.blocks.share((keys, weights))))
    return True


def _salted(block: Block) -> Array:
    """Return the clusters' keys [column, row], made to differ between the columns."""
    clusters = block["clusters"]
    return clusters + np.arange(len(clusters), dtype=np.uint64)[:, None]


def _loads(information: Information, scale: float, block: Block) -> Records:
    """Return a record for each row and cluster column: the cluster's key, and the row's load."""
    keys = _salted(block)
    load = np.rint(np.multiply(information(block), scale)).astype(np.int64) * block.counts
    return keys.ravel(), np.tile(load, len(keys))[:, None]


@dataclass(frozen=True)
class _DownWeights:
    """Adds the column `down_weight`: the smallest weight among each row's clusters."""

    table: Shared

    def __call__(self, block: Block) -> Block:
        keys, weights = self.table.value
        by_column = [looked_up(keys, weights, column_keys, 1.0) for column_keys in _salted(block)]
        return block.with_columns(down_weight=np.min(by_column, axis=0).astype(np.float32))


def down_weighted(terms: Callable[[Block], Terms], block: Block) -> Terms:
    """Return the rows' terms, with less weight on the rows of large clusters."""
    weight, value = terms(block)
    return block["down_weight"].astype(np.float64) * weight, value
