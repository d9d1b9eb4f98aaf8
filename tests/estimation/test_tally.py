"""The tally of doses must grow the tree that counting row by row grows."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hor_spark.estimation.score import tally
from tests.estimation.tables import fitted

DOSES = {
    "three depths": lambda rng, rows: rng.choice([0, 0.1, 0.3], rows),
    "even": lambda rng, rows: rng.uniform(0, 0.4, rows),
    "mostly shallow": lambda rng, rows: 0.4 * rng.beta(0.5, 3, rows),
}


def visits(seed, doses="even", rows=20_000):
    """Members respond more. Where `noise` is 0 the dose is fixed, and where it is 1 nearly so."""
    rng = np.random.default_rng(seed)
    member, noise = rng.integers(0, 2, rows), rng.integers(0, 6, rows)
    off = DOSES[doses](rng, rows)
    off = np.select([noise == 0, noise == 1], [0.12, 0.11 + off / 50], off)
    y = rng.random(rows) < 0.15 * np.exp((0.2 + 3 * member) * off)
    return pd.DataFrame({"member": member, "noise": noise, "off": off, "y": y.astype(int)})


def splits(frame, from_rows, **options):
    """Return the splits, and the number of nodes whose tables came from a tally."""
    tallied, table = [], tally.TalliedCounts._table
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tally, "FEWEST_ROWS", from_rows)
        patch.setattr(tally.TalliedCounts, "_table", lambda *own: tallied.append(1) or table(*own))
        options = {"effect": "slope", "max_depth": 3, "p_max": 0.9} | options
        return pd.DataFrame(fitted(frame, "off", **options).summary()["splits"]), len(tallied)


def assert_same_tree(frame, engine="local", **options):
    exact, none = splits(frame, np.inf, engine="local", **options)
    quick, some = splits(frame, 0, engine=engine, **options)
    assert none == 0 < some and exact.feature[0] == "member"
    assert list(quick.feature) == list(exact.feature)
    np.testing.assert_allclose(quick.q, exact.q, rtol=1e-3)


@settings(max_examples=8)
@given(st.integers(0, 1_000), st.sampled_from(list(DOSES)))
def test_a_tally_gives_the_same_splits(seed, doses):
    assert_same_tree(visits(seed, doses))


@pytest.mark.parametrize(
    "options",
    [{"holdout": 0.3, "stability": 3, "id": "user"}, {"count": "rows"}, {"cluster": "user"}],
    ids=str,
)
@pytest.mark.spark_as_drill
def test_a_tally_serves_resamples_counts_and_clusters(options, engine):
    frame = visits(0).assign(rows=lambda own: own.index % 3, user=lambda own: own.index // 2)
    assert_same_tree(frame, engine=engine, max_depth=2, **options)


@pytest.mark.parametrize(
    ("change", "options"),
    [
        ({"y": lambda own: own.y * (1 + own.index % 2) / 2}, {}),
        ({"y": lambda own: own.y * (1 + own.index % 2)}, {}),
        ({"w": lambda own: 1 / (1 + own.index % 2)}, {"weight": "w"}),
        ({"w": lambda own: 1 + own.index % 2}, {"exposure": "w"}),
        ({"w": lambda own: own.index % 2}, {"within": "w"}),
        # A long tail, which is too wide for 8 stretches.
        ({"off": lambda own: own.off.where(own.index > 3, -40 / 3.0 ** (own.index % 4))}, {}),
    ],
)
def test_other_rows_are_counted_one_by_one(change, options):
    found, tallied = splits(visits(0).assign(**change), 0, max_depth=1, **options)
    assert list(found.feature) == ["member"] and not tallied
