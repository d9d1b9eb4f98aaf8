"""Elasticities where only purchases show their price: against the equation and a known truth."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

from hor_spark import HORForest, InputError, RobustHORTree, load
from hor_spark.io.tables.opening import to_spark
from scripts.studies import priced_stores, stores
from tests.designs.oracle import figures

SMALL = stores.Variant(visits=20_000, products=40, users=900)
WITNESS = stores.ROLES | stores.WITNESS | {"effect": "elasticity", "features": ["member", "region"]}


def store(variant, elasticities=(-1.0, -2.5), seed=0):
    return priced_stores.draw(variant, elasticities, np.random.default_rng(seed)).table


def witnessed(table, estimator=RobustHORTree, **options):
    return estimator(**WITNESS | options).fit(table)


@pytest.fixture(scope="module")
def large():
    return store(replace(stores.PLAIN, visits=200_000))


def ab_test(rows=30_000, seed=0):
    """One arm is offered 10 to 40% off at the checkout in 80%, the other in 10%."""
    rng = np.random.default_rng(seed)
    x, z = rng.integers(0, 2, (2, rows))
    off = (rng.random(rows) < np.where(z, 0.8, 0.1)) * rng.uniform(0.1, 0.4, rows)
    y = rng.random(rows) < 0.15 * (1 - off) ** np.where(x, -3, -1)
    hidden = {"t": off > 0, "off": off, "depth": -np.log1p(-off)}
    shown = {name: np.where(y, values, np.nan) for name, values in hidden.items()}
    return pd.DataFrame({"x": x, "z": z, "y": y.astype(int), **shown})


def instrumented(rows, **options):
    columns = {"treatment": "t", "outcome": "y", "features": ["x"], "instrument": "z"}
    return RobustHORTree(unbought="instrument", **columns | options).fit(rows)


def root(rows, dose):
    """Return the θ that makes purchases without their dose unrelated to the arm, and its error."""
    w, dose = rows.z - rows.z.mean(), rows[dose].fillna(0)
    value = brentq(lambda psi: (w * rows.y * np.exp(-psi * dose)).sum(), -20, 20, xtol=1e-12)
    undosed = rows.y * np.exp(-value * dose)
    return value, np.sqrt(((w * (undosed - undosed.mean())) ** 2).sum()) / (
        w * dose * undosed
    ).sum()


@pytest.mark.parametrize("effect", ["elasticity", "slope"])
def test_an_instruments_estimates_solve_their_equation(effect, engine):
    rows, of_price = ab_test(), effect == "elasticity"
    treatment = "t" if of_price else "off"
    summary = instrumented(rows, effect=effect, treatment=treatment, engine=engine).summary()
    parts = [(summary["overall"], rows)]
    by_x = (own for _, own in rows.groupby("x"))
    parts += zip((own["effects"] for own in summary["segments"]), by_x, strict=True)
    for (found,), own in parts:
        value, error = root(own, "depth" if of_price else "off")
        estimate, *ends = -np.array(figures(found)) if of_price else np.log(figures(found))
        assert estimate == pytest.approx(value, rel=1e-4)
        # Fieller's interval is not symmetric, but with a strong instrument it is as wide as Wald's.
        assert np.ptp(ends) == pytest.approx(2 * 1.96 * error, rel=0.02)


def test_one_depth_gives_the_risk_ratio_in_other_words(engine):
    frame = store(SMALL).to_pandas()
    frame["depth"] = frame.t * -np.log(0.8)
    options = {"cluster": "item", "max_depth": 0, "engine": engine}
    (ratio,) = witnessed(frame, effect="risk-ratio", **options).summary()["overall"]
    (elasticity,) = witnessed(frame, **options).summary()["overall"]
    assert 0.8 ** np.array(figures(elasticity))[[0, 2, 1]] == pytest.approx(figures(ratio), 1e-4)


def test_witnesses_find_both_elasticities_and_their_bands(large, tmp_path):
    witnessed(large).save(tmp_path)
    segments = load(tmp_path).summary()["segments"]
    for segment, truth in zip(segments, (-1.0, -2.5), strict=True):
        (effect,) = segment["effects"]
        assert effect["estimate"] == pytest.approx(truth, abs=0.3)
        bands = effect["response"]["bands"]
        assert [band["depth"] for band in bands] == pytest.approx([0, *priced_stores.DEPTHS])
        ratios = [band["ratio"]["estimate"] for band in bands]
        assert ratios == pytest.approx([(1 - band["depth"]) ** truth for band in bands], rel=0.25)
    assert segments[1]["decision"]["action"] == "treat"


def test_any_partitioning_gives_the_same_model(spark):
    table = store(replace(SMALL, visits=40_000), (-1.0, -3.5))
    shuffled = table.take(np.random.default_rng(0).permutation(len(table)))
    model = witnessed(table, max_depth=1)
    assert len(model.summary()["segments"]) == 2
    spread = to_spark(spark, shuffled).repartition(3)
    assert witnessed(spread, max_depth=1).to_json() == model.to_json()


def test_what_stands_on_unbought_rows_is_not_read():
    frame = store(SMALL).to_pandas()
    expected = witnessed(frame, max_depth=0).summary()["overall"]
    assert witnessed(frame.fillna({"depth": 0.3}), max_depth=0).summary()["overall"] == expected


def test_a_forest_gives_rows_their_elasticities(large):
    scored = witnessed(large, HORForest, trees=20, max_depth=2).transform(large, intervals=True)
    by_member = scored.to_pandas().groupby("member").median(numeric_only=True)
    assert list(by_member.hor_effect) == pytest.approx([-1.0, -2.5], abs=0.4)
    assert (
        np.diff([by_member.hor_effect_low, [-1.0, -2.5], by_member.hor_effect_high], axis=0) > 0
    ).all()


def test_an_evaluation_finds_a_changed_elasticity(large):
    model = witnessed(large, max_depth=1)
    assert model.evaluate(large)["drift"] is False
    assert model.evaluate(store(stores.PLAIN, (-2.5, -1.0), 1))["drift"]


def test_weak_readings_give_the_papers_ranges_and_say_why():
    table = store(replace(stores.COUPONS_ONLY, visits=15_000, products=40))
    model = witnessed(table, max_depth=0)
    assert (model.summary()["unbought"], model.summary()["effect"]) == ("ambiguous", "odds-ratio")
    assert "say too little" in str(model)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"depth": "deep"}, "Name that column under depth"),
        ({"features": ["depth"]}, "cannot be a feature"),
        ({"exposure": "traffic"}, "exposure"),
        ({"unit_cost": 3}, "needs price"),
    ],
    ids=str,
)
def test_what_cannot_work_is_refused_with_the_reason(options, message):
    with pytest.raises(InputError, match=message):
        witnessed(store(SMALL), **options)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        (lambda rows: rows.off * 100, "not a percentage"),
        (lambda rows: rows.depth * 0, "never above 0"),
        (lambda rows: rows.depth + 0.1, "always above 0"),
    ],
    ids=["percent", "none", "all"],
)
def test_a_depth_in_another_form_is_refused(changed, message):
    with pytest.raises(InputError, match=message):
        instrumented(ab_test().assign(depth=changed), effect="elasticity")
