"""The compiled kernels. `numpy_kernels` documents what each one computes."""

from pathlib import Path
from typing import Any

import numba
import numpy as np

from hor_spark.engine.numpy_kernels import SALT_FACTOR, scramble
from hor_spark.stats.cells import Array


def _compile(function: Any) -> Any:
    """Compile a kernel. Numba's disk cache never hits from a zip, and needs a writable folder."""
    try:
        return numba.njit(nogil=True, cache=Path(__file__).is_file())(function)
    except RuntimeError:
        return numba.njit(nogil=True)(function)


_scramble = _compile(scramble)

_GRID = 8_192  # cells of the lookup grid that `search_bins` lays over the cuts
_TILE_ROWS = 128  # rows that a kernel handles at a time, so they stay in the L1 cache
_DIGIT_BITS = 10  # bits that one radix sort step looks at: 1,024 buckets
_INSERTION_SORT_KEYS = 16  # buckets up to this size are left to the final insertion sort
# `index_keys` has 2¹⁵ hash slots: at least twice the largest `limit`, which keeps probing short.
_SLOT_BITS = 15
_TEXT_KEY = np.frombuffer(b"0123456789123456", "<u8")  # pandas' key for SipHash
_SIP_START = np.frombuffer(b"somepseudorandomlygeneratedbytes", ">u8") ^ np.tile(_TEXT_KEY, 2)


@_compile
def mix_keys(keys: Array, salts: Array) -> Array:
    mixed, step = np.empty(len(keys), dtype=np.uint64), np.uint64(len(salts) > 1)
    for row in range(len(keys)):
        mixed[row] = _scramble(keys[row] ^ (salts[np.uint64(row) * step] * SALT_FACTOR))
    return mixed


@_compile
def _rotated(bits: np.uint64, count: int) -> np.uint64:
    return (bits << np.uint64(count)) | (bits >> np.uint64(64 - count))


@_compile
def _word(characters: Array, first: int, size: int) -> np.uint64:
    """Return up to eight bytes as a little-endian integer."""
    word = np.uint64(0)
    for byte in range(size):
        word |= np.uint64(characters[np.uint64(first + byte)]) << np.uint64(8 * byte)
    return word


@_compile
def _sip_rounds(a: Any, b: Any, c: Any, d: Any, rounds: int) -> tuple[Any, Any, Any, Any]:
    for _ in range(rounds):
        a, c = a + b, c + d
        b, d = _rotated(b, 13) ^ a, _rotated(d, 16) ^ c
        a, c = _rotated(a, 32) + d, c + b
        b, d = _rotated(b, 17) ^ c, _rotated(d, 21) ^ a
        c = _rotated(c, 32)
    return a, b, c, d


@_compile
def hash_texts(bounds: Array, characters: Array) -> Array:
    """Aumasson and Bernstein's SipHash-2-4. pandas' own makes Python strings, on one thread."""
    keys = np.empty(len(bounds) - 1, dtype=np.uint64)
    for row in range(len(keys)):
        start, stop = np.int64(bounds[row]), np.int64(bounds[row + 1])
        a, b, c, d = _SIP_START[0], _SIP_START[1], _SIP_START[2], _SIP_START[3]
        tail = stop - (stop - start) % 8
        for first in range(start, tail, 8):
            word = _word(characters, first, 8)
            a, b, c, d = _sip_rounds(a, b, c, d ^ word, 2)
            a ^= word
        word = _word(characters, tail, stop - tail) | np.uint64(stop - start) << np.uint64(56)
        a, b, c, d = _sip_rounds(a, b, c, d ^ word, 2)
        a ^= word
        a, b, c, d = _sip_rounds(a, b, c ^ np.uint64(0xFF), d, 4)
        # pandas then applies `scramble` without its first step.
        keys[row] = _scramble((a ^ b ^ c ^ d) - np.uint64(0x9E3779B97F4A7C15))
    return keys


@_compile
def ranks(values: Array) -> Array:
    bits = (values + 0.0).view(np.int64)
    for row in range(len(bits)):
        bits[row] ^= (bits[row] >> 63) & 0x7FFFFFFFFFFFFFFF
    return bits


@_compile
def _find(key: int, slots: Array, grown: Array) -> int:
    """Return the hash slot that holds `key`, or the empty slot where it belongs."""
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
    """Return the value's cell in the lookup grid, or 0 for NaN.

    A higher value never gets a lower cell, whatever the rounding.
    """
    place = (value - low) * scale + 1.0
    return np.uint32(min(place, _GRID + 1.0) if place > 0 else 0.0)


@_compile
def search_bins(cuts: Array, values: Array, missing: Array) -> Array:
    # A fine grid over the cuts leaves most values nothing to search for.
    low, span = (float(cuts[0]), float(cuts[-1]) - float(cuts[0])) if len(cuts) else (0.0, 0.0)
    scale = _GRID / span if 1e-300 < span < 1e300 else 0.0
    cuts_before = np.zeros(_GRID + 3, dtype=np.uint32)
    for cut in cuts:
        cuts_before[_grid_cell(cut, low, scale) + 1] += 1
    cuts_before = np.cumsum(cuts_before).astype(np.uint8)
    bins = np.empty(len(values), dtype=np.uint8)
    for row in range(len(values)):
        cell = _grid_cell(values[row], low, scale)
        first, last = np.uint32(cuts_before[cell]), np.uint32(cuts_before[cell + np.uint32(1)])
        while first < last:
            middle = np.uint32((first + last) >> 1)
            if values[row] > cuts[middle]:
                first = np.uint32(middle + 1)
            else:
                last = middle
        bins[row] = 0 if missing[row] else first + 1
    return bins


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
def route_some(
    bins: Array, rows: Array, root: int, depth: int, feature: Array, child: Array, goes_right: Array
) -> Array:
    node = np.full(len(rows), root, dtype=np.int32)
    for _ in range(depth):
        for i in range(len(rows)):
            here = np.uint32(node[i])
            row_bin = bins[np.uint32(feature[here]), np.uint32(rows[i])]
            node[i] = child[here] + goes_right[here, row_bin]
    return node


@_compile
def _add_counts(
    histogram: Array, starts: Array, row_bins: Array, rows: Array, per_bin: np.uint64, copies: Array
) -> None:
    """Add each listed row's number of copies to its bin and cell in a flat histogram.

    The loop computes four indices before it writes to any, because each read would otherwise wait
    for the previous write.
    """
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    for i in range(np.uint64(0), np.uint64(len(copies) // 4 * 4), np.uint64(4)):
        a = starts[i] + row_bins[rows[i]] * per_bin
        b = starts[i + one] + row_bins[rows[i + one]] * per_bin
        c = starts[i + two] + row_bins[rows[i + two]] * per_bin
        d = starts[i + three] + row_bins[rows[i + three]] * per_bin
        histogram[a] += copies[i]
        histogram[b] += copies[i + one]
        histogram[c] += copies[i + two]
        histogram[d] += copies[i + three]
    for last in range(len(copies) // 4 * 4, len(copies)):
        histogram[starts[last] + row_bins[rows[last]] * per_bin] += copies[last]


@_compile
def accumulate(
    bins: Array, slot: Array, features: Array, cell: Array, copies: Array, values: Array, out: Array
) -> None:
    accumulate_some(bins, np.arange(len(slot)), slot, features, cell, copies, values, out)


@_compile
def accumulate_some(
    bins: Array,
    listed: Array,
    slot: Array,
    features: Array,
    cell: Array,
    copies: Array,
    values: Array,
    out: Array,
) -> None:
    # The rows to count are listed without a branch, which could not be predicted.
    rows, slots, count = np.empty(len(slot) + 1, np.uint32), np.empty(len(slot) + 1, np.uint32), 0
    for i in range(len(slot)):
        rows[count], slots[count] = listed[i], slot[i]
        count += (slot[i] >= 0) & (len(copies) == 0 or copies[np.uint32(listed[i])] > 0)
    # Indices are unsigned, which spares Numba's check for negative ones.
    flat, size = out.reshape(-1), np.uint64(out.shape[4])
    per_bin = np.uint64(out.shape[3]) * size
    per_feature, tried = np.uint64(out.shape[2]) * per_bin, np.uint64(features.shape[1])
    starts, times = np.empty(count, dtype=np.uint64), np.empty(count, dtype=np.int64)
    for i in range(count):
        starts[i] = np.uint64(slots[i]) * tried * per_feature + np.uint64(cell[rows[i]]) * size
        times[i] = copies[rows[i]] if len(copies) else 1
    # Feature by feature, which keeps the part of `out` that is in use within the cache.
    column = np.empty(bins.shape[1], dtype=bins.dtype)
    for j in range(tried):
        is_one_feature = True
        for node in range(len(features)):
            is_one_feature &= features[node, j] == features[0, j]
        if is_one_feature:
            row_bins = bins[features[0, j]]
        else:
            row_bins = column
            for i in range(count):
                row_bins[rows[i]] = bins[np.uint32(features[slots[i], j]), rows[i]]
        histogram = flat[j * per_feature :]
        if len(values) == 0:
            _add_counts(histogram, starts, row_bins, rows, per_bin, times)
        elif size == 2:
            for i in range(count):
                at = starts[i] + row_bins[rows[i]] * per_bin
                histogram[at] += values[rows[i], 0] * times[i]
                histogram[at + np.uint64(1)] += values[rows[i], 1] * times[i]
        elif size == 4:
            for i in range(count):
                at, added = starts[i] + row_bins[rows[i]] * per_bin, values[rows[i]]
                a, b, c, d, n = added[0], added[1], added[2], added[3], times[i]
                histogram[at] += a * n
                histogram[at + np.uint64(1)] += b * n
                histogram[at + np.uint64(2)] += c * n
                histogram[at + np.uint64(3)] += d * n
        elif len(copies) == 0:  # without a factor, the processor adds several statistics at once
            for i in range(count):
                at = starts[i] + row_bins[rows[i]] * per_bin
                sums, added = histogram[at : at + size], values[rows[i]]
                for statistic in range(len(added)):
                    sums[statistic] += added[statistic]
        else:
            for i in range(count):
                at = starts[i] + row_bins[rows[i]] * per_bin
                for statistic in range(size):
                    histogram[at + statistic] += values[rows[i], statistic] * times[i]


@_compile
def count_thresholds(keys: Array, salt: np.uint64, thresholds: Array) -> Array:
    numbers, reached = np.empty(len(keys), dtype=np.uint32), np.zeros(len(keys), dtype=np.uint8)
    for row in range(len(keys)):
        numbers[row] = _scramble(keys[row] ^ salt) >> np.uint64(32)
    for threshold in thresholds:  # in this order the processor compares many rows at once
        for row in range(len(keys)):
            reached[row] += np.uint8(numbers[row] >= threshold)
    return reached


@_compile
def drawn_rows(keys: Array, rows: Array, salt: np.uint64, threshold: int, reaches: bool) -> Array:
    drawn, count = np.empty(len(rows) + 1, dtype=rows.dtype), np.uint64(0)
    for row in rows:  # without a branch, which could not be predicted
        number = _scramble(keys[np.uint32(row)] ^ salt) >> np.uint64(32)
        drawn[count] = row
        count += np.uint64((number >= np.uint64(threshold)) == reaches)
    return drawn[:count]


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
            target_index = np.uint32(target[term])
            if not is_open[target_index]:
                is_open[target_index], opened[count] = True, target_index
                count += 1
            for k in range(sums.shape[1]):
                for i in range(size):
                    u[target_index, i] += (
                        sums[record, k] * influences[np.uint32(term), cell[record], k, i]
                    )
        if record + 1 == len(cluster) or cluster[record + 1] != cluster[record]:
            for place in range(count):
                target_index = opened[place]
                for i in range(size):
                    fourths[target_index, i] += u[target_index, i] ** 4
                    for j in range(size):
                        products[target_index, i, j] += u[target_index, i] * u[target_index, j]
                for i in range(size):
                    u[target_index, i] = 0.0
                is_open[target_index] = False
            count = 0
    return products, fourths


@_compile
def add_rows(table: Array, index: Array, rows: Array, out: Array) -> None:
    for i in range(len(index)):
        if index[i] >= 0:
            source, target = np.uint32(index[i]), np.uint32(rows[i])
            for column in range(table.shape[1]):
                out[target, column] += table[source, column]


@_compile
def fixed_products(terms: Array, factors: Array, scale: float, fine: bool) -> Array:
    rows, width = terms.shape[1], len(factors) + fine * (factors[:, 0] >= 0).sum()
    out, scaled = np.empty((rows, width), dtype=np.int64), np.empty(_TILE_ROWS)
    columns = np.empty((width, _TILE_ROWS), dtype=np.int64)  # `out` is then written in its order
    for first in range(0, rows, _TILE_ROWS):
        tile, column = out[first : first + _TILE_ROWS], 0
        for product_terms in factors:
            scaled[:] = scale if product_terms[0] >= 0 else 1.0
            for term in product_terms:
                if term >= 0:
                    term_values = terms[term, first : first + _TILE_ROWS]
                    for row in range(len(tile)):
                        scaled[row] *= term_values[row]
            for _ in range(2 if fine and product_terms[0] >= 0 else 1):
                integers = columns[column]
                for row in range(len(tile)):
                    whole = np.rint(scaled[row])
                    integers[row], scaled[row] = np.int64(whole), (scaled[row] - whole) * scale
                column += 1
        for row in range(len(tile)):
            for column in range(width):
                tile[row, column] = columns[column, row]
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
    """Radix sort from the most significant bit. Return the sorted keys and their old indices.

    Each span of keys is bucketed by the highest bits in which they differ, until the buckets are
    short. One insertion sort then finishes them all.
    """
    keys, order = keys.copy(), np.arange(len(keys))
    bucketed, bucketed_order = np.empty_like(keys), np.empty_like(order)
    ends, spans = np.empty(1 + (1 << _DIGIT_BITS), np.int64), [(0, len(keys))]
    while spans:
        start, stop = spans.pop()
        span_keys, span_order = keys[start:stop], order[start:stop]
        differing = np.uint64(0)
        for key in span_keys:
            differing |= key ^ span_keys[0]
        if not differing:
            continue
        bits = min(_DIGIT_BITS, _bit_length(np.uint64(len(span_keys))))
        shift, mask = np.uint64(max(0, _bit_length(differing) - bits)), np.uint64((1 << bits) - 1)
        ends[: 1 + (1 << bits)] = 0
        for key in span_keys:
            ends[(key >> shift & mask) + np.uint64(1)] += 1
        for digit in range(1 << bits):
            if ends[digit + 1] > _INSERTION_SORT_KEYS:
                spans.append((start + ends[digit], start + ends[digit] + ends[digit + 1]))
            ends[digit + 1] += ends[digit]
        for place, key in enumerate(span_keys):
            destination = np.uint64(ends[key >> shift & mask])
            ends[key >> shift & mask] += 1
            bucketed[destination], bucketed_order[destination] = key, span_order[place]
        for place in range(len(span_keys)):
            span_keys[place], span_order[place] = bucketed[place], bucketed_order[place]
    for place in range(1, len(keys)):  # by now every key is near its place
        key, original_index, gap = keys[place], order[place], place
        while gap and keys[gap - 1] > key:
            keys[gap], order[gap] = keys[gap - 1], order[gap - 1]
            gap -= 1
        keys[gap], order[gap] = key, original_index
    return keys, order


@_compile
def _bit_length(bits: np.uint64) -> int:
    length = 0
    while bits:
        bits, length = bits >> np.uint64(1), length + 1
    return length


@_compile
def partition(keys: Array, values: Array, bits: int) -> tuple[Array, Array, Array]:
    shift, starts = np.uint64(64 - bits), np.zeros(1 + (1 << bits), dtype=np.int64)
    for key in keys:
        starts[(key >> shift) + np.uint64(1)] += 1
    starts = np.cumsum(starts)
    ends, moved_keys, moved_values = starts.copy(), np.empty_like(keys), np.empty_like(values)
    width = values.shape[1] if len(values) else 0
    for record, key in enumerate(keys):
        place = np.uint64(ends[key >> shift])
        ends[key >> shift] += 1
        moved_keys[place] = key
        for column in range(width):
            moved_values[place, column] = values[record, column]
    return moved_keys, moved_values, starts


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


@_compile
def search_keys(keys: Array, wanted: Array) -> Array:
    """Search without branches, and for many keys at once, so that their reads overlap."""
    below = np.zeros(len(wanted), dtype=np.int64)
    for first in range(0, len(wanted) if len(keys) else 0, _TILE_ROWS):
        tile, places = wanted[first : first + _TILE_ROWS], below[first : first + _TILE_ROWS]
        left = len(keys)
        while left > 1:
            half = left >> 1
            for row in range(len(tile)):
                places[row] += half * (keys[np.uint64(places[row] + half - 1)] < tile[row])
            left -= half
        for row in range(len(tile)):
            places[row] += keys[np.uint64(places[row])] < tile[row]
    return below
