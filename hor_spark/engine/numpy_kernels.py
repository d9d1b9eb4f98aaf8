"""The kernels in plain NumPy: their definition, their test oracle, and the stand-in for Numba."""

from typing import Any

import numpy as np

from hor_spark.engine.keys import scramble
from hor_spark.model.bins import search_bins as search_bins
from hor_spark.stats.cells import Array


def flip(bits: Array) -> Array:
    """Turn a double's bits into an integer that sorts as the double does, and back."""
    return bits ^ ((bits >> 63) & np.iinfo(np.int64).max)


def ranks(values: Array) -> Array:
    """Return integers that sort as the doubles do. −0.0 counts as 0.0."""
    return flip((values + 0.0).view(np.int64))


def index_keys(keys: Array, known: Array, limit: int) -> tuple[Array, Array]:
    """Return each key's place in `known` (uint16), which grows by new keys in order of appearance.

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
    """Return each row's leaf. `bins` is [feature, row]; see `Router` for the rest."""
    row = np.arange(bins.shape[1])
    node = np.full(len(row), root, dtype=np.int32)
    for _ in range(depth):
        node = child[node] + goes_right[node, bins[feature[node], row]]
    return node


def accumulate(
    bins: Array, slot: Array, features: Array, cell: Array, copies: Array, values: Array, out: Array
) -> None:
    """Add each row's statistics to `out[slot, j, bin of features[slot, j], cell]`.

    Rows with a negative slot are skipped. `values` is [row, statistic], or empty to count rows.
    Each row is added `copies` times, or once if that is empty.
    """
    row = np.flatnonzero(slot >= 0)
    added = (values[row] if len(values) else 1) * (
        copies[row, None].astype(int) if len(copies) else 1
    )
    for j in range(features.shape[1]):
        place: Any = (slot[row], j, bins[features[slot[row], j], row], cell[row])
        np.add.at(out, place, added)


def count_thresholds(keys: Array, salt: np.uint64, thresholds: Array) -> Array:
    """Return as uint8 how many of the rising `thresholds` each key's 32-bit draw reaches."""
    return thresholds.searchsorted(
        (scramble(keys ^ salt) >> 32).astype(np.uint32), side="right"
    ).astype(np.uint8)


def cluster_products(
    cluster: Array,
    leaf: Array,
    cell: Array,
    sums: Array,
    terms: Array,
    target: Array,
    influences: Array,
) -> tuple[Array, Array]:
    """Return sums over clusters of U Uᵀ and of U⁴, for each target's vector U.

    A record adds `sums[record] @ forms[term, cell]` to its cluster's U of `target[term]`, for each
    term in `terms[leaf]` up to a −1. Records are sorted by `cluster`.
    """
    record, step = np.nonzero(terms[leaf] >= 0)
    term, targets = terms[leaf[record], step], target.max() + 1
    place = np.unique(cluster, return_inverse=True)[1][record] * targets + target[term]
    pairs, pair = np.unique(place, return_inverse=True)
    u = np.zeros((len(pairs), influences.shape[-1]))
    np.add.at(u, pair, np.einsum("rl,rlf->rf", sums[record], influences[term, cell[record]]))
    products, fourths = np.zeros((targets, u.shape[1], u.shape[1])), np.zeros((targets, u.shape[1]))
    np.add.at(products, pairs % targets, u[:, :, None] * u[:, None, :])
    np.add.at(fourths, pairs % targets, u**4)
    return products, fourths


def add_rows(table: Array, index: Array, out: Array) -> None:
    """Add `table[index[row]]` to `out[row]`, unless the index is negative."""
    out[index >= 0] += table[index[index >= 0]]


def fixed_products(terms: Array, factors: Array, scale: float, fine: bool) -> Array:
    """Return int64 [row, integer]: products of `terms` [term, row], in steps of 1/`scale`.

    `factors` [product, place] lists each product's terms, up to a −1. One without any is a plain 1.
    If they are `fine`, each of the others has a second integer, for what rounding left.
    """
    columns = []
    for listed in factors:
        if listed[0] < 0:
            columns.append(np.ones(terms.shape[1]))
            continue
        scaled = np.full(terms.shape[1], scale)
        for term in listed[listed >= 0]:
            scaled = scaled * terms[term]
        whole = np.rint(scaled)
        columns += [whole, np.rint((scaled - whole) * scale)] if fine else [whole]
    return np.column_stack(columns).astype(np.int64)


def dot_rows(table: Array, index: Array, vectors: Array, out: Array) -> None:
    """Set `out[row, i]` to the product of `table[index[row]]` and `vectors[row, i]`."""
    out[:] = np.einsum("rc,ric->ri", table[index], vectors)


def sort_keys(keys: Array) -> tuple[Array, Array]:
    """Return the unsigned keys in order, and where each one was. Equal keys come in any order."""
    order = keys.argsort()
    return keys[order], order


def sum_runs(keys: Array, order: Array, values: Array) -> tuple[Array, Array]:
    """Return each of the sorted keys once, with the sum of its rows of `values[order]`."""
    starts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]])
    return keys[starts], np.add.reduceat(values[order], starts)
