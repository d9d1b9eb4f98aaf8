"""The compiled kernels. `numpy_kernels` documents what each one computes."""

from pathlib import Path

import numba
import numpy as np

from hor_spark.engine.keys import scramble
from hor_spark.stats.cells import Array

# Numba's disk cache never hits from a zip, and can crash there.
_compile = numba.njit(nogil=True, cache=Path(__file__).is_file())

_scramble = _compile(scramble)

_SLOT_BITS = 15  # at least twice the largest `limit`, which keeps probing short


@_compile
def _find(key: int, slots: Array, grown: Array) -> int:
    slot = (np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(64 - _SLOT_BITS)
    while slots[slot] >= 0 and grown[np.uint16(slots[slot])] != key:
        slot = (slot + np.uint64(1)) & np.uint64(len(slots) - 1)
    return slot  # type: ignore[return-value]


@_compile
def index_keys(keys: Array, known: Array, limit: int) -> tuple[Array, Array]:
    slots = np.full(1 << _SLOT_BITS, -1, dtype=np.int16)
    grown = np.empty(limit + 1, dtype=np.int64)
    size = len(known)
    for place in range(size):
        grown[place] = known[place]
        slots[_find(known[place], slots, grown)] = place
    codes = np.empty(len(keys), dtype=np.uint16)
    for row in range(len(keys)):
        slot = _find(keys[row], slots, grown)
        if slots[slot] < 0:
            slots[slot], grown[size] = size, keys[row]
            size += 1
            if size > limit:
                break
        codes[row] = slots[slot]
    return codes, grown[:size]


@_compile
def widen(codes: Array, lows: Array, highs: Array, counts: Array, buckets: Array) -> None:
    for row in range(len(codes)):
        code = codes[row]
        buckets[code, 0] = min(buckets[code, 0], lows[row])
        buckets[code, 1] = max(buckets[code, 1], highs[row])
        buckets[code, 2] += counts[row]


@_compile
def route(
    bins: Array, root: int, depth: int, feature: Array, child: Array, goes_right: Array
) -> Array:
    node = np.full(bins.shape[1], root, dtype=np.int32)
    # Level by level, so that the processor overlaps the lookups of neighbouring rows.
    for _ in range(depth):
        for row in range(len(node)):
            here = np.uint32(node[row])
            node[row] = child[here] + goes_right[here, bins[np.uint32(feature[here]), row]]
    return node


@_compile
def accumulate(
    bins: Array, slot: Array, features: Array, cell: Array, values: Array, out: Array
) -> None:
    # Indices are unsigned, which spares Numba's check for negative ones.
    rows = np.flatnonzero(slot >= 0).astype(np.uint32)
    for j in range(features.shape[1]):
        if len(values):
            for row in rows:
                here = np.uint32(slot[row])
                bin_ = bins[np.uint32(features[here, j]), row]
                for statistic in range(values.shape[1]):
                    out[here, j, bin_, cell[row], statistic] += values[row, statistic]
        else:
            for row in rows:
                here = np.uint32(slot[row])
                out[here, j, bins[np.uint32(features[here, j]), row], cell[row], 0] += 1


@_compile
def count_thresholds(keys: Array, salt: np.uint64, thresholds: Array) -> Array:
    found = np.empty(len(keys), dtype=np.uint8)
    for row in range(len(keys)):
        number, reached = _scramble(keys[row] ^ salt), 0
        for threshold in thresholds:  # without a branch, which could not be predicted
            reached += number >= threshold
        found[row] = reached
    return found


@_compile
def cluster_products(
    cluster: Array, leaf: Array, cell: Array, sums: Array, terms: Array, target: Array, forms: Array
) -> tuple[Array, Array]:
    targets, size = target.max() + 1, forms.shape[-1]
    products, fourths = np.zeros((targets, size, size)), np.zeros((targets, size))
    u, is_open = np.zeros((targets, size)), np.zeros(targets, dtype=np.bool_)
    opened, count = np.empty(targets, dtype=np.uint32), 0
    for record in range(len(cluster)):
        for step in range(terms.shape[1]):
            term = terms[leaf[record], step]
            if term < 0:
                break
            to = np.uint32(target[term])
            if not is_open[to]:
                is_open[to], opened[count] = True, to
                count += 1
            for k in range(sums.shape[1]):
                for i in range(size):
                    u[to, i] += sums[record, k] * forms[np.uint32(term), cell[record], k, i]
        if record + 1 == len(cluster) or cluster[record + 1] != cluster[record]:
            for place in range(count):
                to = opened[place]
                for i in range(size):
                    fourths[to, i] += u[to, i] ** 4
                    for j in range(size):
                        products[to, i, j] += u[to, i] * u[to, j]
                for i in range(size):
                    u[to, i] = 0.0
                is_open[to] = False
            count = 0
    return products, fourths


@_compile
def add_rows(table: Array, index: Array, out: Array) -> None:
    for row in range(len(index)):
        if index[row] >= 0:
            for column in range(table.shape[1]):
                out[row, column] += table[np.uint32(index[row]), column]
