"""The kernels in plain NumPy: their definition, their test oracle, and the stand-in for Numba."""

from typing import Any

import numpy as np
import pyarrow as pa

from hor_spark.model.bins import search_bins as search_bins
from hor_spark.stats.cells import Array

SALT_FACTOR = np.uint64(0xD1342543DE82EF95)  # spreads a small salt over all 64 bits


def scramble(z: Array) -> Array:
    """Return well-mixed keys, by SplitMix64's output function."""
    z = z + np.uint64(0x9E3779B97F4A7C15)
    z ^= z >> np.uint64(30)
    z *= np.uint64(0xBF58476D1CE4E5B9)
    z ^= z >> np.uint64(27)
    z *= np.uint64(0x94D049BB133111EB)
    z ^= z >> np.uint64(31)
    return z


def mix_keys(keys: Array, salts: Array) -> Array:
    """Hash each uint64 key together with its salt, or with the only one."""
    return scramble(keys ^ (salts * SALT_FACTOR))


def hash_texts(bounds: Array, characters: Array) -> Array:
    """Return pandas' hash of each text, from the int32 `bounds` of each among the UTF-8 bytes."""
    from pandas.util import hash_array

    buffers = pa.py_buffer(bounds), pa.py_buffer(characters)
    encoded = pa.StringArray.from_buffers(len(bounds) - 1, *buffers).dictionary_encode()
    texts = encoded.dictionary.to_numpy(zero_copy_only=False)
    return hash_array(texts, categorize=False)[encoded.indices.to_numpy()]


def flip(bits: Array) -> Array:
    """Turn a double's bits into an integer that sorts as the double does, and back."""
    return bits ^ ((bits >> 63) & np.iinfo(np.int64).max)


def ranks(values: Array) -> Array:
    """Return integers that sort as the doubles do. −0.0 counts as 0.0."""
    return flip((values + 0.0).view(np.int64))


def index_keys(keys: Array, known: Array, limit: int) -> tuple[Array, Array]:
    """Dictionary-encode `keys`. Return their uint16 codes and the extended dictionary.

    The dictionary starts as `known`, and new keys are appended in order of appearance. If the
    returned dictionary is longer than `limit`, the codes are invalid.
    """
    distinct, first, inverse = np.unique(
        np.concatenate([known, keys]), return_index=True, return_inverse=True
    )
    order = np.argsort(first)
    return np.argsort(order)[inverse[len(known) :]].astype(np.uint16), distinct[order]


def widen(codes: Array, lows: Array, highs: Array, counts: Array, buckets: Array) -> None:
    """Update each `buckets[code]`, which is (lowest, highest, count), with the entries given."""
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


def route_some(
    bins: Array, rows: Array, root: int, depth: int, feature: Array, child: Array, goes_right: Array
) -> Array:
    """Return the leaf of each of the listed `rows`."""
    return route(bins[:, rows], root, depth, feature, child, goes_right)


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
    """Do the same for the `listed` rows alone, for each of which `slot` has an entry."""
    of_all = np.full(bins.shape[1], -1, dtype=np.int32)
    of_all[listed] = slot
    accumulate(bins, of_all, features, cell, copies, values, out)


def count_thresholds(keys: Array, salt: np.uint64, thresholds: Array) -> Array:
    """Hash each salted key to 32 bits, and count the ascending `thresholds` it reaches (uint8)."""
    return thresholds.searchsorted(
        (scramble(keys ^ salt) >> 32).astype(np.uint32), side="right"
    ).astype(np.uint8)


def drawn_rows(keys: Array, rows: Array, salt: np.uint64, threshold: int, reaches: bool) -> Array:
    """Return those `rows` whose key, hashed in the same way, `reaches` the threshold or not."""
    reached = count_thresholds(keys[rows], salt, np.array([threshold], dtype=np.uint32))
    return rows[reached == reaches]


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

    A record adds `sums[record] @ influences[term, cell]` to its cluster's U of `target[term]`, for
    each term in `terms[leaf]` up to a −1. Records are sorted by `cluster`.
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


def add_rows(table: Array, index: Array, rows: Array, out: Array) -> None:
    """Add `table[index[i]]` to `out[rows[i]]`, unless the index is negative. No row repeats."""
    out[rows[index >= 0]] += table[index[index >= 0]]


def fixed_products(terms: Array, factors: Array, scale: float, fine: bool) -> Array:
    """Return products of `terms` [term, row] in fixed point, as int64 [row, integer].

    The unit is 1/`scale`. Each row of `factors` lists one product's terms, padded with −1. A
    product without terms is an unscaled 1, which counts rows. With `fine`, every other product gets
    a second integer, which holds its rounding error in units of 1/`scale`².
    """
    columns = []
    for product_terms in factors:
        if product_terms[0] < 0:
            columns.append(np.ones(terms.shape[1]))
            continue
        scaled = np.full(terms.shape[1], scale)
        for term in product_terms[product_terms >= 0]:
            scaled = scaled * terms[term]
        whole = np.rint(scaled)
        columns += [whole, np.rint((scaled - whole) * scale)] if fine else [whole]
    return np.column_stack(columns).astype(np.int64)


def dot_rows(table: Array, index: Array, vectors: Array, out: Array) -> None:
    """Set `out[row, i]` to the dot product of `table[index[row]]` and `vectors[row, i]`."""
    out[:] = np.einsum("rc,ric->ri", table[index], vectors)


def sort_keys(keys: Array) -> tuple[Array, Array]:
    """Return the unsigned keys in order, and where each one was. Equal keys come in any order."""
    order = keys.argsort()
    return keys[order], order


def partition(keys: Array, values: Array, bits: int) -> tuple[Array, Array, Array]:
    """Order records by the keys' highest `bits`. `values` is [record, integer], or empty.

    Also returns where each value of those bits starts, and then the number of records.
    """
    number = keys >> np.uint64(64 - bits)
    order = number.argsort(kind="stable")
    starts = number[order].searchsorted(np.arange(1 + (1 << bits), dtype=np.uint64))
    return keys[order], values[order] if len(values) else values, starts


def sum_runs(keys: Array, order: Array, values: Array) -> tuple[Array, Array]:
    """Return the distinct values of the sorted `keys`, and the sum of `values[order]` for each."""
    starts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]])
    return keys[starts], np.add.reduceat(values[order], starts)


def search_keys(keys: Array, wanted: Array) -> Array:
    """Return how many of the sorted 64-bit integer `keys` are below each of the `wanted`."""
    return keys.searchsorted(wanted)
