"""A forest's little bags, and the intervals that they give its rows."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hor_spark import HORForest, InputError, load
from hor_spark.engine.block import Block
from hor_spark.results import model_of
from hor_spark.tree.forest.bags import BAG_TREES, Bags
from scripts.studies import forest_intervals
from tests.estimation.tables import fitted, sales
from tests.samples import MIXED, fit, mixed_table

ENDS = ["hor_effect_low", "hor_effect", "hor_effect_high"]
TABLE = mixed_table(3, 6_000, arms=3)


@pytest.fixture(scope="module")
def forest():
    return fit(TABLE, MIXED, HORForest, trees=20, max_depth=3)


@pytest.mark.parametrize("count", [None, 5])
def test_a_bags_trees_halve_the_same_half_of_the_rows(count):
    rows = 40_000
    block = Block(
        cell=np.zeros(rows, dtype=np.uint16),
        bins=np.empty((0, rows), dtype=np.uint8),
    ).with_columns(
        key=np.arange(rows, dtype=np.uint64),
        count=np.full(rows, count) if count else None,
    )
    splitting, filling = (
        np.array([Bags(fills=fills).copies(block, tree) for tree in range(BAG_TREES + 1)], int)
        for fills in (False, True)
    )
    bags = splitting + filling
    assert bags.max() == (count or 1) and (bags[:BAG_TREES] == bags[0]).all()
    for part in (splitting, filling):
        np.testing.assert_allclose(part.mean(axis=1) / (count or 1), 0.25, atol=0.01)
    assert abs(np.corrcoef(bags[0], bags[-1])[0, 1]) < 0.02
    assert abs(np.corrcoef((splitting - filling)[:2])[0, 1]) < 0.02
    assert (Bags().left_out(block, 0) == (bags[0] == 0)).all()


@pytest.mark.parametrize(
    ("cluster", "factor"), [((), 1), (("user",), 1), (("user", "item"), 1.23)], ids=str
)
@pytest.mark.simulations
def test_without_splits_an_interval_is_as_wide_as_the_overall_one(cluster, factor):
    """With two columns, the rows' own noise counts 1 + √2 times. Here it is 38% of the variance."""
    rng, rows = np.random.default_rng(0), 20_000
    user, item = rng.integers(0, 500, (2, rows))
    t, own = rng.integers(0, 2, rows), rng.normal(0, 0.3, (2, 500))
    y = t * (own[0, user] + own[1, item]) + rng.normal(size=rows)
    frame = pd.DataFrame({"x": user % 2, "user": user, "item": item, "t": t, "y": y})
    model = fit(frame, "x", HORForest, effect="difference", trees=800, max_depth=0, cluster=cluster)
    (overall,), (low, _, high) = (
        model.summary()["overall"],
        model.transform(frame[:1], intervals=True)[ENDS].iloc[0],
    )
    # 200 bags tell a standard error to within about 7%.
    assert high - low == pytest.approx(factor * (overall["ci_high"] - overall["ci_low"]), rel=0.25)


def test_intervals_add_two_columns_that_depend_on_no_other_row(forest):
    scored = forest.transform(TABLE, intervals=True)
    pd.testing.assert_frame_equal(scored.drop(columns=ENDS[::2]), forest.transform(TABLE))
    assert (np.diff(scored[ENDS]) > 0).all()
    pd.testing.assert_frame_equal(forest.transform(TABLE[7:9], intervals=True), scored[7:9])
    assert list(forest.transform(TABLE[:0], intervals=True)) == list(scored)


@pytest.mark.parametrize("options", [{}, {"trees": 20, "estimator": HORForest}], ids=len)
def test_spark_and_the_command_give_the_same_intervals(spark, cli, tmp_path, options):
    fit(TABLE, MIXED, max_depth=2, **options).save(tmp_path / "model")
    model, rows = load(tmp_path / "model"), TABLE[:200]
    expected = model.transform(rows, intervals=True)[ENDS]
    on_spark = model.transform(spark.createDataFrame(rows), intervals=True).toPandas()
    pd.testing.assert_frame_equal(on_spark[ENDS], expected)
    rows.to_parquet(tmp_path / "rows.parquet")
    files = tmp_path / "model", tmp_path / "rows.parquet", "--output", tmp_path / "scores.csv"
    assert cli("score", *files, "--intervals")[0] == 0
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "scores.csv")[ENDS], expected)


def test_a_trees_rows_get_their_segments_interval():
    model = fit(mixed_table(3, 9_000), MIXED, max_depth=2)
    scored = model.transform(mixed_table(4), intervals=True).groupby("hor_segment")[ENDS]
    effects = [own["effects"][0] for own in model.summary()["segments"]]
    expected = [[own[key] for key in ("ci_low", "estimate", "ci_high")] for own in effects]
    assert scored.min().values.tolist() == scored.max().values.tolist() == expected


def test_too_few_trees_and_forests_without_bags_are_refused():
    with pytest.raises(InputError, match="at least 20 trees"):
        fit(TABLE, MIXED, HORForest, trees=8, max_depth=1).transform(TABLE, intervals=True)
    stored = Path(__file__).parents[1] / "formats" / "1" / "forest.json"
    rows = pd.read_csv(f"{stored}.scores.csv").drop(columns="hor_effect")
    with pytest.raises(InputError, match="Fit it again"):
        load(stored).transform(rows, intervals=True)


@pytest.mark.parametrize(
    ("treatment", "effect", "truth"),
    [("price", "elasticity", [-0.5, -3.0]), ("mailed", "risk-ratio", [1.12, 2.08])],
)
def test_forests_of_rates_find_both_groups_on_both_engines(spark, treatment, effect, truth):
    frame = sales(1, 8_000, units=True).reset_index(names="row")
    options = {"effect": effect, "within": "product,week", "exposure": "visits", "id": "row"}
    local, on_spark = (
        fitted(data, treatment, HORForest, trees=20, max_depth=2, **options)
        for data in (frame, spark.createDataFrame(frame))
    )
    assert on_spark.to_json() == local.to_json()
    assert local.summary()["out_of_bag"][0]["better_than_chance"]
    by_member = local.transform(frame).groupby("member").hor_effect.mean()
    assert list(by_member) == pytest.approx(truth, abs=0.25)


def test_the_bias_of_smoothing_widens_intervals_most_where_leaves_blur_the_effect():
    """One split finds one of five slopes, and all of one step. The truth is known."""
    factors = []
    for effect in (forest_intervals.five_slopes, lambda x: 0.3 * (x.x0 > 0.5)):
        train, new, truth = forest_intervals.drawn(effect, 20_000, np.random.default_rng(0))
        model = fit(train, list(new), HORForest, effect="difference", trees=40, max_depth=1)
        unwidened = model_of(replace(model.tree, bias_factors=None))
        ours, plain = (own.transform(new, intervals=True)[ENDS] for own in (model, unwidened))
        factors.append(np.diff(ours).mean() / np.diff(plain).mean())
        covered = [truth.between(*own[ENDS[::2]].T.values).mean() for own in (ours, plain)]
        assert covered[0] >= covered[1]
    assert factors[0] > 1.2 > 1.1 > factors[1] >= 1


def test_a_rows_best_arm_needs_dunnetts_value():
    """For two arms against one control it is 2.212 (Dunnett, 1964)."""
    table = TABLE.assign(y=TABLE.y + 2.0 * (TABLE.number > 0) * (TABLE.t > 0))
    model = fit(table, MIXED, HORForest, effect="difference", trees=20, max_depth=2)
    low, gain, high = model.transform(table, actions=True)[
        ["hor_gain_low", "hor_gain", "hor_gain_high"]
    ].T.values
    np.testing.assert_allclose((gain - low) / (high - gain), 2.212 / 1.96, rtol=2e-3)
