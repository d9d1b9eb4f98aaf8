import numpy as np
import pandas as pd
import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from hor_spark.engine import numba_kernels, numpy_kernels

BOTH = (numba_kernels, numpy_kernels)
seeds = st.integers(0, 2**32)


@given(seeds, st.integers(1, 40))
def test_index_keys(seed, limit):
    generator = np.random.default_rng(seed)
    pool = generator.integers(-(2**63), 2**63 - 1, 25)
    keys, known = generator.choice(pool, 60), pool[: min(limit, 5)].copy()
    (codes, grown), (expected_codes, expected) = (k.index_keys(keys, known, limit) for k in BOTH)
    assert (len(grown) > limit) == (len(expected) > limit)
    if len(grown) <= limit:
        assert (grown[codes] == keys).all()
        assert (codes == expected_codes).all()


@given(seeds, st.sampled_from([0, 1, 2, 3, 4, 8, 15, 18, 35]))
def test_route_and_accumulate(seed, statistics):
    generator = np.random.default_rng(seed)
    bins = generator.integers(0, 6, (4, 300), dtype=np.uint8)
    goes_right = generator.integers(0, 2, (5, 6), dtype=np.uint8)
    goes_right[[1, 3, 4]] = 0
    tree = generator.integers(0, 4, 5, dtype=np.int32), np.int32([1, 1, 3, 3, 4]), goes_right
    features = generator.integers(0, 4, (2, 3), dtype=np.int32)
    cell = generator.integers(0, 4, 300, dtype=np.uint16)
    values = generator.integers(-9, 9, (300, statistics) if statistics else (0, 1))
    copies = generator.integers(0, 3, 300 * (seed % 2), dtype=np.uint8)
    results = []
    for kernels in BOTH:
        slot = np.int32([-1, 0, -1, -1, 1])[kernels.route(bins, 0, 2, *tree)]
        results.append(np.zeros((2, 3, 6, 4, max(statistics, 1)), dtype=np.int64))
        kernels.accumulate(bins, slot, features, cell, copies, values, results[-1])
    assert (results[0] == results[1]).all()
    per_row = (values.sum(axis=1) if statistics else 1) * (copies if seed % 2 else np.ones(300))
    assert results[0][:, 0].sum() == per_row[slot >= 0].sum()


@given(st.lists(st.floats(allow_nan=False), min_size=2))
def test_ranks(values):
    fast, plain = (kernels.ranks(np.array(values)) for kernels in BOTH)
    assert (fast == plain).all()
    assert ((fast[1:] > fast[:-1]) == np.greater(values[1:], values[:-1])).all()


@given(st.lists(st.integers(-9, 9), unique=True), st.sampled_from([np.int64, np.float64]))
def test_search_bins(cuts, dtype):
    values = (np.arange(2_500) % 23 - 11).astype(dtype)
    fast, plain = (k.search_bins(np.sort(cuts).astype(dtype), values, values == 3) for k in BOTH)
    assert (fast == plain).all()


@given(seeds)
def test_count_thresholds_and_add_rows(seed):
    generator = np.random.default_rng(seed)
    keys = generator.integers(0, 2**64, 200, dtype=np.uint64)
    fast, plain = (
        k.count_thresholds(keys, keys[0], np.sort(keys[:5].astype(np.uint32))) for k in BOTH
    )
    assert (fast == plain).all() and fast.any()
    table, index = generator.random((5, 3)), generator.integers(-1, 5, 20, dtype=np.int32)
    for kernels in BOTH:
        kernels.add_rows(table, index, np.arange(20) * 2, out := np.ones((40, 3)))
        assert (out[::2] == 1 + np.vstack([table, [0, 0, 0]])[index]).all()
        assert (out[1::2] == 1).all()


@given(seeds)
def test_cluster_products(seed):
    generator = np.random.default_rng(seed)
    cluster = np.sort(generator.integers(0, 30, 200, dtype=np.uint64))
    leaf, cell = generator.integers(0, 3, (2, 200), dtype=np.uint32)
    terms, target = np.int32([[0, 2], [1, 2], [3, -1]]), np.int32([0, 0, 1, 2])
    sums, forms = generator.random((200, 2)), generator.normal(size=(4, 3, 2, 2))
    fast, plain = (
        k.cluster_products(cluster, leaf, cell, sums, terms, target, forms) for k in BOTH
    )
    for pair in zip(fast, plain, strict=True):
        np.testing.assert_allclose(*pair, atol=1e-9)


@given(seeds, st.booleans())
def test_fixed_products_and_dot_rows(seed, fine):
    generator = np.random.default_rng(seed)
    terms, scale = generator.uniform(-1, 1, (3, 300)), 2.0**20
    factors = np.int32([[-1, -1, -1], [1, -1, -1], [0, 2, 2]])
    fast, plain = (k.fixed_products(terms, factors, scale, fine) for k in BOTH)
    assert (fast == plain).all() and (fast[:, 0] == 1).all()
    last = fast[:, -2] + fast[:, -1] / scale if fine else fast[:, -1]
    np.testing.assert_allclose(last / scale, terms[0] * terms[2] ** 2, atol=scale ** -(1 + fine))
    index, vectors = generator.integers(0, 3, 9, dtype=np.int32), generator.random((9, 2, 300))
    for kernels in BOTH:
        kernels.dot_rows(terms, index, vectors, out := np.empty((9, 2)))
        np.testing.assert_allclose(out, (terms[index, None] * vectors).sum(axis=-1))


@given(seeds, st.integers(1, 5_000), st.integers(1, 3_000), st.integers(0, 63))
def test_sort_keys_and_sum_runs(seed, size, distinct, shift):
    generator = np.random.default_rng(seed)
    pool = generator.integers(0, 2**64, distinct, dtype=np.uint64) >> np.uint64(shift)
    keys = generator.choice(pool, size) ^ generator.integers(0, 4, size, dtype=np.uint64)
    values, expected = generator.integers(-9, 9, (size, 2)), {}
    for key, row in zip(keys.tolist(), values, strict=True):
        expected[key] = expected.get(key, 0) + row
    for kernels in BOTH:
        found, sums = kernels.sum_runs(*kernels.sort_keys(keys), values)
        assert found.tolist() == sorted(expected)
        assert (sums == [expected[key] for key in sorted(expected)]).all()


@given(seeds, st.integers(0, 700), st.sampled_from([np.int64, np.uint64]))
def test_search_keys(seed, size, dtype):
    generator = np.random.default_rng(seed)
    pool = generator.integers(0, 2**64, 300, dtype=np.uint64).view(dtype)
    keys, wanted = np.sort(generator.choice(pool, size)), generator.choice(pool, 300)
    for kernels in BOTH:
        found = kernels.search_keys(keys, wanted)
        assert found.tolist() == (keys < wanted[:, None]).sum(axis=1).tolist()


@given(seeds)
def test_route_some_leaves_the_other_rows_out(seed):
    generator = np.random.default_rng(seed)
    bins = generator.integers(0, 6, (4, 300), dtype=np.uint8)
    goes_right = generator.integers(0, 2, (5, 6), dtype=np.uint8)
    goes_right[[1, 3, 4]] = 0
    tree = generator.integers(0, 4, 5, dtype=np.int32), np.int32([1, 1, 3, 3, 4]), goes_right
    is_listed = generator.random(300) < generator.random()
    expected = numpy_kernels.route(bins, 0, 2, *tree)[is_listed]
    for kernels in BOTH:
        assert (kernels.route_some(bins, np.flatnonzero(is_listed), 0, 2, *tree) == expected).all()


@given(seeds)
def test_accumulate_some_counts_the_listed_rows_alone(seed):
    generator = np.random.default_rng(seed)
    bins, cell = (
        generator.integers(0, 6, (4, 300), np.uint8),
        generator.integers(0, 4, 300, np.uint16),
    )
    listed = np.flatnonzero(generator.random(300) < generator.random())
    slot = generator.integers(-1, 2, len(listed), np.int32)
    features = generator.integers(0, 4, (2, 3), np.int32)
    copies, values = generator.integers(0, 3, 300, np.uint8), generator.integers(-9, 9, (300, 2))
    expected = np.zeros((2, 3, 6, 4, 2), np.int64)
    for row, own in zip(listed[slot >= 0], slot[slot >= 0], strict=True):
        for j, feature in enumerate(features[own]):
            expected[own, j, bins[feature, row], cell[row]] += values[row] * copies[row]
    for kernels in BOTH:
        out = np.zeros_like(expected)
        kernels.accumulate_some(bins, listed, slot, features, cell, copies, values, out)
        assert (out == expected).all()


@given(seeds, st.floats(0.05, 0.95))
def test_drawn_rows_divide_the_rows_by_the_share(seed, share):
    keys = np.random.default_rng(seed).integers(0, 2**64, 20_000, dtype=np.uint64)
    rows, threshold = np.arange(0, len(keys), 2), int((1 - share) * 2**32)
    drawn, others = (
        [kernels.drawn_rows(keys, rows, keys[1], threshold, side).tolist() for kernels in BOTH]
        for side in (True, False)
    )
    assert drawn[0] == drawn[1] and others[0] == others[1]
    assert sorted(drawn[0] + others[0]) == rows.tolist()
    assert abs(len(drawn[0]) / len(rows) - share) < 0.03  # six standard errors


@given(seeds, st.integers(1, 9), st.integers(0, 3))
def test_partition_keeps_each_record_in_its_range(seed, bits, width):
    generator = np.random.default_rng(seed)
    keys = generator.integers(0, 2**64, 200, dtype=np.uint64)
    values = generator.integers(-9, 9, (200, width) if width else (0, 1))
    for kernels in BOTH:
        moved_keys, moved_values, starts = kernels.partition(keys, values, bits)
        for number in range(1 << bits):
            wanted, found = keys >> np.uint64(64 - bits) == number, slice(*starts[number:][:2])
            assert moved_keys[found].tolist() == keys[wanted].tolist()
            assert moved_values[found].tolist() == (values[wanted].tolist() if width else [])


@given(st.lists(st.text(max_size=40), min_size=2))
def test_texts_hash_as_in_pandas(texts):
    _, bounds, characters = pa.array(texts, pa.string()).buffers()
    arrays = (
        np.frombuffer(bounds, np.int32)[1 : len(texts) + 1],
        np.frombuffer(characters, np.uint8),
    )
    expected = pd.util.hash_array(np.array(texts[1:], dtype=object), categorize=False)
    for kernels in BOTH:
        assert kernels.hash_texts(*arrays).tolist() == expected.tolist()


@given(seeds, st.sampled_from([1, 200]))
def test_mix_keys(seed, salts):
    generator = np.random.default_rng(seed)
    keys, salts = (generator.integers(0, 2**64, size, dtype=np.uint64) for size in (200, salts))
    fast, plain = (kernels.mix_keys(keys, salts) for kernels in BOTH)
    assert (fast == plain).all() and len(set(fast)) == 200
