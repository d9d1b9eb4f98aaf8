"""The kernels in plain NumPy: their definition, their test oracle, and the stand-in for Numba."""

from typing import Any

import numpy as np

from hor_spark.stats.cells import Array


def index_keys(keys: Array, known: Array, limit: int) -> tuple[Array, Array]:
    """Each key's place in `known` (uint16), which grows by new keys in order of appearance.

    When it would pass `limit`, the grown list is longer than `limit` and the places are void.
    """
    distinct, first, inverse = np.unique(
        np.concatenate([known, keys]), return_index=True, return_inverse=True
    )
    order = np.argsort(first)
    return np.argsort(order)[inverse[len(known) :]].astype(np.uint16), distinct[order]


def widen(codes: Array, lows: Array, highs: Array, counts: Array, buckets: Array) -> None:
    """Fold entries into `buckets[code]`, which is (lowest, highest, count)."""
    np.minimum.at(buckets[:, 0], codes, lows)
    np.maximum.at(buckets[:, 1], codes, highs)
    np.add.at(buckets[:, 2], codes, counts)


def route(
    bins: Array, root: int, depth: int, feature: Array, child: Array, goes_right: Array
) -> Array:
    """Each row's leaf. `bins` is [feature, row]; see `Router` for the rest."""
    row = np.arange(bins.shape[1])
    node = np.full(len(row), root, dtype=np.int32)
    for _ in range(depth):
        node = child[node] + goes_right[node, bins[feature[node], row]]
    return node


def accumulate(
    bins: Array, slot: Array, features: Array, cell: Array, values: Array, out: Array
) -> None:
    """Add each row's statistics to `out[slot, j, bin of features[slot, j], cell]`.

    Rows with a negative slot are skipped. `values` is [row, statistic], or empty to count rows.
    """
    row = np.flatnonzero(slot >= 0)
    for j in range(features.shape[1]):
        place: Any = (slot[row], j, bins[features[slot[row], j], row], cell[row])
        np.add.at(out, place, values[row] if len(values) else 1)
