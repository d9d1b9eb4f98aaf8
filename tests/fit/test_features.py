import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hor_spark.engine import sketches
from hor_spark.engine.base import merge_all
from hor_spark.fit.features import Useless, choose_bins
from hor_spark.model.bins import readable_cut

SHAPES = {
    "normal": lambda g, n: g.normal(size=n),
    "skewed": lambda g, n: np.exp(5 * g.normal(size=n)),
    "far from zero": lambda g, n: 1.7e9 + g.random(n),
    "integers": lambda g, n: g.integers(-(10**12), 10**12, n),
}


def binned(parts, counts=None, max_bins=64):
    """The feature, and each row's bin by way of its staged code."""
    staged, summaries = [], []
    for part in parts:
        summaries.append(sketches.NumberSketch())
        weights = np.ones(len(part), dtype=np.int64) if counts is None else counts
        staged.append(summaries[-1].add(pa.chunked_array([part]), weights))
    feature = choose_bins("x", "number", merge_all(summaries), max_bins)
    return feature, np.concatenate([feature.bin(values)[codes] for codes, values in staged])


@pytest.mark.parametrize("shape", SHAPES)
def test_bins_have_equal_mass_whatever_the_partitioning(shape):
    values = SHAPES[shape](np.random.default_rng(0), 60_000)
    feature, bins = binned([values])
    assert (bins == feature.bin(pa.array(values))).all()
    assert np.abs(np.bincount(bins)[1:] * 64 / len(values) - 1).max() < 0.2
    other, sorted_bins = binned(np.array_split(np.sort(values), 7))
    assert other == feature
    assert (sorted_bins == np.sort(bins)).all()


def test_counts_equal_repeated_rows():
    generator = np.random.default_rng(0)
    values, counts = generator.normal(size=12_000), generator.integers(1, 5, 12_000)
    assert binned([values], counts)[0] == binned([np.repeat(values, counts)])[0]


def test_a_mostly_constant_feature_keeps_its_other_bins():
    values = np.r_[np.zeros(50_000), np.random.default_rng(0).normal(size=3_000)]
    assert len(binned([values])[0].cuts) >= 61


@given(st.lists(st.floats(), min_size=1, max_size=40))
def test_few_values_each_keep_a_bin(values):
    values = np.array([*values, 1.0, 2.0])
    feature, bins = binned([values])
    distinct = np.unique(values[~np.isnan(values)])
    assert all(np.isfinite(float(cut)) for cut in feature.cuts) or -np.finfo(float).max in values
    assert (bins == np.where(np.isnan(values), 0, np.searchsorted(distinct, values) + 1)).all()


@pytest.mark.parametrize(
    ("below", "above", "cut"),
    [
        (2.0, 3.0, 2),
        (35.79, 36.5, 36),
        (35.78, 36.5, 35.78),
        (0.123456789, 0.1241, 0.1235),
        (-np.inf, 4.5, 0),
    ],
)
def test_cuts_are_short(below, above, cut):
    assert repr(readable_cut(below, above)) == repr(cut)


def test_too_many_categories_are_given_up(monkeypatch):
    monkeypatch.setattr(sketches, "MAX_CATEGORIES", 100)
    sketch = sketches.CategorySketch()
    for first in range(0, 1_000, 50):
        names = pa.chunked_array([[str(n) for n in range(first, first + 50)]])
        sketch.add(names, np.full(50, 20))
        assert sum(map(len, sketch.parts)) <= 200
    assert choose_bins("x", "category", sketch, 64) is Useless.TOO_MANY_VALUES
