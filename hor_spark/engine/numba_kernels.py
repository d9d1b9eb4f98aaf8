"""The compiled kernels. `numpy_kernels` documents what each one computes."""

from pathlib import Path
from typing import Any

import numba
import numpy as np

from hor_spark.engine.keys import scramble
from hor_spark.stats.cells import Array


def _compile(function: Any) -> Any:
    """Compile a kernel. Numba's disk cache never hits from a zip, and needs a writable folder."""
    try:
        return numba.njit(nogil=True, cache=Path(__file__).is_file())(function)
    except RuntimeError:
        return numba.njit(nogil=True)(function)


_scramble = _compile(scramble)

_GRID = 8_192
_STRETCH = 128  # rows whose integers stay within the fastest cache
_DIGIT_BITS, _SHORT = 10, 16  # of a radix sort, and of a stretch that it leaves to insertion
_SLOT_BITS = 15  # at least twice the largest `limit`, which keeps probing short


@_compile
def ranks(values: Array) -> Array:
    bits = (values + 0.0).view(np.int64)
    for row in range(len(bits)):
        bits[row] ^= (bits[row] >> 63) & 0x7FFFFFFFFFFFFFFF
    return bits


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
def _grid_cell(value: float, low: float, scale: float) -> np.uint32:
    """Return the value's cell: never lower for a higher value, whatever the rounding.

    NaN gives 0.
    """
    place = (value - low) * scale + 1.0
    return np.uint32(min(place, _GRID + 1.0) if place > 0 else 0.0)


@_compile
def search_bins(cuts: Array, values: Array, missing: Array) -> Array:
    # A fine grid over the cuts leaves most values nothing to search for.
    low, span = (float(cuts[0]), float(cuts[-1]) - float(cuts[0])) if len(cuts) else (0.0, 0.0)
    scale = _GRID / span if 1e-300 < span < 1e300 else 0.0
    before = np.zeros(_GRID + 3, dtype=np.uint32)
    for cut in cuts:
        before[_grid_cell(cut, low, scale) + 1] += 1
    before = np.cumsum(before).astype(np.uint8)
    found = np.empty(len(values), dtype=np.uint8)
    for row in range(len(values)):
        cell = _grid_cell(values[row], low, scale)
        first, last = np.uint32(before[cell]), np.uint32(before[cell + np.uint32(1)])
        while first < last:
            middle = np.uint32((first + last) >> 1)
            if values[row] > cuts[middle]:
                first = np.uint32(middle + 1)
            else:
                last = middle
        found[row] = 0 if missing[row] else first + 1
    return found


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
def _add_counts(
    part: Array, starts: Array, own: Array, rows: Array, per_bin: np.uint64, times: Array
) -> None:
    """Add counts.

    Four places are found before any is written, or each read would wait for the last write.
    """
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    for i in range(np.uint64(0), np.uint64(len(times) // 4 * 4), np.uint64(4)):
        a = starts[i] + own[rows[i]] * per_bin
        b = starts[i + one] + own[rows[i + one]] * per_bin
        c = starts[i + two] + own[rows[i + two]] * per_bin
        d = starts[i + three] + own[rows[i + three]] * per_bin
        part[a] += times[i]
        part[b] += times[i + one]
        part[c] += times[i + two]
        part[d] += times[i + three]
    for last in range(len(times) // 4 * 4, len(times)):
        part[starts[last] + own[rows[last]] * per_bin] += times[last]


@_compile
def accumulate(
    bins: Array, slot: Array, features: Array, cell: Array, copies: Array, values: Array, out: Array
) -> None:
    # The rows to count are listed without a branch, which could not be predicted.
    rows, count = np.empty(len(slot) + 1, dtype=np.uint32), 0
    for row in range(len(slot)):
        rows[count] = row
        count += (slot[row] >= 0) & (len(copies) == 0 or copies[row] > 0)
    # Indices are unsigned, which spares Numba's check for negative ones.
    flat, size = out.reshape(-1), np.uint64(out.shape[4])
    per_bin = np.uint64(out.shape[3]) * size
    per_feature, tried = np.uint64(out.shape[2]) * per_bin, np.uint64(features.shape[1])
    starts, times = np.empty(count, dtype=np.uint64), np.ones(count, dtype=np.int64)
    for i in range(count):
        starts[i] = np.uint64(slot[rows[i]]) * tried * per_feature + np.uint64(cell[rows[i]]) * size
        if len(copies):
            times[i] = copies[rows[i]]
    # Feature by feature, which keeps the part of `out` that is in use within the cache.
    column = np.empty(len(slot), dtype=bins.dtype)
    for j in range(tried):
        if (features[:, j] == features[0, j]).all():
            own = bins[features[0, j]]
        else:
            own = column
            for row in rows[:count]:
                own[row] = bins[np.uint32(features[np.uint32(slot[row]), j]), row]
        part = flat[j * per_feature :]
        if len(values) == 0:
            _add_counts(part, starts, own, rows, per_bin, times)
        elif size == 2:
            for i in range(count):
                at = starts[i] + own[rows[i]] * per_bin
                part[at] += values[rows[i], 0] * times[i]
                part[at + np.uint64(1)] += values[rows[i], 1] * times[i]
        elif size == 4:
            for i in range(count):
                at, added = starts[i] + own[rows[i]] * per_bin, values[rows[i]]
                a, b, c, d, n = added[0], added[1], added[2], added[3], times[i]
                part[at] += a * n
                part[at + np.uint64(1)] += b * n
                part[at + np.uint64(2)] += c * n
                part[at + np.uint64(3)] += d * n
        elif len(copies) == 0:  # without a factor, the processor adds several statistics at once
            for i in range(count):
                at = starts[i] + own[rows[i]] * per_bin
                sums, added = part[at : at + size], values[rows[i]]
                for statistic in range(len(added)):
                    sums[statistic] += added[statistic]
        else:
            for i in range(count):
                at = starts[i] + own[rows[i]] * per_bin
                for statistic in range(size):
                    part[at + statistic] += values[rows[i], statistic] * times[i]


@_compile
def count_thresholds(keys: Array, salt: np.uint64, thresholds: Array) -> Array:
    numbers, found = np.empty(len(keys), dtype=np.uint32), np.zeros(len(keys), dtype=np.uint8)
    for row in range(len(keys)):
        numbers[row] = _scramble(keys[row] ^ salt) >> np.uint64(32)
    for threshold in thresholds:  # in this order the processor compares many rows at once
        for row in range(len(keys)):
            found[row] += np.uint8(numbers[row] >= threshold)
    return found


@_compile
def cluster_products(
    cluster: Array,
    leaf: Array,
    cell: Array,
    sums: Array,
    terms: Array,
    target: Array,
    influences: Array,
) -> tuple[Array, Array]:
    targets, size = target.max() + 1, influences.shape[-1]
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
                    u[to, i] += sums[record, k] * influences[np.uint32(term), cell[record], k, i]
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


@_compile
def fixed_products(terms: Array, factors: Array, scale: float, fine: bool) -> Array:
    rows, width = terms.shape[1], len(factors) + fine * (factors[:, 0] >= 0).sum()
    out, scaled = np.empty((rows, width), dtype=np.int64), np.empty(_STRETCH)
    columns = np.empty((width, _STRETCH), dtype=np.int64)  # `out` is then written in its order
    for first in range(0, rows, _STRETCH):
        some, column = out[first : first + _STRETCH], 0
        for listed in factors:
            scaled[:] = scale if listed[0] >= 0 else 1.0
            for term in listed:
                if term >= 0:
                    own = terms[term, first : first + _STRETCH]
                    for row in range(len(some)):
                        scaled[row] *= own[row]
            for _ in range(2 if fine and listed[0] >= 0 else 1):
                integers = columns[column]
                for row in range(len(some)):
                    whole = np.rint(scaled[row])
                    integers[row], scaled[row] = np.int64(whole), (scaled[row] - whole) * scale
                column += 1
        for row in range(len(some)):
            for column in range(width):
                some[row, column] = columns[column, row]
    return out


@_compile
def dot_rows(table: Array, index: Array, vectors: Array, out: Array) -> None:
    for row in range(len(index)):
        for i in range(vectors.shape[1]):
            total = 0.0
            for column in range(table.shape[1]):
                total += table[np.uint32(index[row]), column] * vectors[row, i, column]
            out[row, i] = total


@_compile
def sort_keys(keys: Array) -> tuple[Array, Array]:
    """Deal each stretch into buckets by its first bits that differ, until the stretch is short."""
    keys, order = keys.copy(), np.arange(len(keys))
    dealt, dealt_order = np.empty_like(keys), np.empty_like(order)
    ends, stretches = np.empty(1 + (1 << _DIGIT_BITS), np.int64), [(0, len(keys))]
    while stretches:
        start, stop = stretches.pop()
        own, own_order = keys[start:stop], order[start:stop]
        differing = np.uint64(0)
        for key in own:
            differing |= key ^ own[0]
        if not differing:
            continue
        bits = min(_DIGIT_BITS, _bit_length(np.uint64(len(own))))
        shift, mask = np.uint64(max(0, _bit_length(differing) - bits)), np.uint64((1 << bits) - 1)
        ends[: 1 + (1 << bits)] = 0
        for key in own:
            ends[(key >> shift & mask) + np.uint64(1)] += 1
        for digit in range(1 << bits):
            if ends[digit + 1] > _SHORT:
                stretches.append((start + ends[digit], start + ends[digit] + ends[digit + 1]))
            ends[digit + 1] += ends[digit]
        for place, key in enumerate(own):
            to = np.uint64(ends[key >> shift & mask])
            ends[key >> shift & mask] += 1
            dealt[to], dealt_order[to] = key, own_order[place]
        for place in range(len(own)):
            own[place], own_order[place] = dealt[place], dealt_order[place]
    for place in range(1, len(keys)):  # by now every key is near its place
        key, was, gap = keys[place], order[place], place
        while gap and keys[gap - 1] > key:
            keys[gap], order[gap] = keys[gap - 1], order[gap - 1]
            gap -= 1
        keys[gap], order[gap] = key, was
    return keys, order


@_compile
def _bit_length(bits: np.uint64) -> int:
    length = 0
    while bits:
        bits, length = bits >> np.uint64(1), length + 1
    return length


@_compile
def sum_runs(keys: Array, order: Array, values: Array) -> tuple[Array, Array]:
    count = 1 + (keys[1:] != keys[:-1]).sum()
    distinct, sums = np.empty(count, keys.dtype), np.zeros((count, values.shape[1]), values.dtype)
    run = -1
    for place in range(len(keys)):
        run += place == 0 or keys[place] != keys[place - 1]
        distinct[run], row = keys[place], np.uint64(order[place])
        for column in range(values.shape[1]):
            sums[run, column] += values[row, column]
    return distinct, sums
