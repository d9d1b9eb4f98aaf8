"""Slopes, elasticities and rate ratios against statsmodels."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hor_spark import HORTree, InputError, RobustHORTree, load
from tests.estimation.tables import fitted, regression, sales
from tests.samples import found, in_sample, report

BOUGHT, UNITS = sales(), sales(1, 4_000, units=True)
DOSES = {
    "price": lambda rows: np.log(rows.price),
    "off": lambda rows: rows.off,
    "mailed": lambda rows: rows.mailed,
    "arm": lambda rows: {arm: rows.arm == arm for arm in ("large", "small")},
}
EFFECTS = {"price": "elasticity", "off": "slope", "mailed": "risk-ratio", "arm": "risk-ratio"}
BOTH = ("product", "week")


def figures(effects, effect):
    """Return the estimates and their standard errors, on the regression's scale."""
    ends = np.array([[e["estimate"], e["ci_low"], e["ci_high"]] for e in effects])
    value, low, high = (ends if effect == "elasticity" else np.log(ends)).T
    return value, (high - low) / (2 * 1.959964)


def assert_equals_statsmodels(frame, treatment, errors=1e-3, engine="local", **options):
    effect = EFFECTS[treatment]
    model = fitted(frame, treatment, effect=effect, engine=engine, **options)
    summary, segment = in_sample(model).summary(), model.transform(frame).hor_segment
    parts = [(summary["overall"], frame)]
    parts += [(own["effects"], frame[segment == own["id"]]) for own in summary["segments"]]
    for effects, rows in parts:
        expected, error = regression(rows, DOSES[treatment], **options)
        value, own_error = figures(effects, effect)
        np.testing.assert_allclose(value, expected, rtol=1e-5, atol=1e-6)
        np.testing.assert_allclose(own_error, error, rtol=errors)
    return summary


@pytest.mark.parametrize(
    "frame, treatment, options",
    [
        (BOUGHT, "off", {}),
        (UNITS, "off", {"exposure": "visits", "weight": "w"}),
        (UNITS, "arm", {"exposure": "visits"}),
        (BOUGHT, "price", {"within": BOTH[:1]}),
        (BOUGHT, "mailed", {"within": BOTH[:1]}),
        (UNITS, "price", {"within": BOTH, "exposure": "visits"}),
        (UNITS, "arm", {"within": BOTH}),
    ],
)
def test_overall_and_segment_estimates_are_poisson_regressions(frame, treatment, options, engine):
    # Our sandwich allows for a row's pull on its group, which statsmodels' HC0 does not.
    errors = 0.02 if "within" in options else 1e-3
    summary = assert_equals_statsmodels(frame, treatment, errors, engine, **options)
    assert [split["feature"] for split in summary["splits"]] == ["member"]


def test_clustered_intervals_are_liang_and_zegers(engine):
    frame = sales(2, 20_000, products=300)
    summary = assert_equals_statsmodels(frame, "off", engine=engine, cluster="product")
    assert [split["feature"] for split in summary["splits"]] == ["member"]


def test_products_that_are_nearly_confounded_with_weeks_still_settle():
    rng = np.random.default_rng(0)
    product = rng.integers(0, 60, 6_000)
    week = product // 2 + rng.integers(0, 3, len(product))  # each is sold for three weeks
    price = np.exp(rng.normal(0, 0.1, len(week)) - 0.05 * week)
    frame = pd.DataFrame(
        {"product": product, "week": week, "price": price, "member": 0, "noise": 0}
    )
    frame["y"] = rng.poisson(np.exp(np.sin(week / 4) - 0.1 * week) * price**-2.0)
    assert_equals_statsmodels(frame, "price", 0.03, within=BOTH)


def test_a_long_chain_of_products_and_weeks_gives_statsmodels_estimate():
    """Each product is sold for two weeks, so plain rounds would need thousands to converge."""
    rng = np.random.default_rng(0)
    product = rng.integers(0, 60, 12_000)
    week = product + rng.integers(0, 2, len(product))
    planned = rng.random((60, 61))[product, week] * 0.3 + 0.002 * product
    frame = pd.DataFrame({"product": product, "week": week, "member": 0, "noise": 0})
    frame["off"] = planned + 0.05 * rng.random(len(week))
    frame["y"] = rng.poisson(np.exp(np.sin(product / 7) + np.cos(week / 5) + 2 * planned - 1))
    assert_equals_statsmodels(frame, "off", 0.03, within=BOTH)


def test_any_number_of_products_can_be_compared_within():
    frame = sales(3, 60_000, products=20_000, units=True, elasticities=(-2, -2))
    within, pooled = (
        fitted(frame, "price", effect="elasticity", exposure="visits", within=by).summary()
        for by in (BOTH, ())
    )
    assert within["overall"][0]["ci_low"] < -2 < within["overall"][0]["ci_high"] < -1.9
    assert pooled["overall"][0]["estimate"] > 0
    assert "the product's column in the option within" in pooled["notes"][0]


@settings(max_examples=10)
@given(st.integers(0, 99), st.sampled_from([1e-3, 1.0, 1e4]), st.sampled_from([0.0, -5.0, 1e3]))
def test_a_slope_follows_its_unit_and_ignores_its_origin(seed, unit, origin):
    frame = sales(seed, 2_000, units=True)
    plain, moved = (
        fitted(rows, "off", effect="slope").summary()
        for rows in (frame, frame.assign(off=(frame.off * 100 + origin) * unit))
    )
    assert [s["rule"] for s in moved["segments"]] == [s["rule"] for s in plain["segments"]]
    slopes = [np.log(summary["overall"][0]["estimate"]) for summary in (plain, moved)]
    assert slopes[1] * unit * 100 == pytest.approx(slopes[0], rel=1e-5)


def test_counted_rows_are_their_copies():
    columns = ["product", "member", "noise", "off", "y"]
    counted = BOUGHT.value_counts(columns).reset_index(name="n")
    options = {"effect": "slope", "within": "product"}
    assert found(fitted(counted, "off", count="n", **options)) == found(
        fitted(BOUGHT, "off", **options)
    )


def test_partitioning_cannot_change_the_model(spark):
    options = {"effect": "elasticity", "within": BOTH, "exposure": "visits", "max_depth": 1}
    spread = spark.createDataFrame(UNITS).repartition(5)
    assert (
        fitted(spread, "price", **options).to_json() == fitted(UNITS, "price", **options).to_json()
    )


def test_a_child_with_other_doses_and_the_same_slope_is_not_split_off():
    rng, rows = np.random.default_rng(0), 400_000
    frame = pd.DataFrame({name: rng.integers(0, 2, rows) for name in ("member", "noise")})
    frame["off"] = rng.exponential(0.05 + 0.1 * frame.noise).clip(max=0.6)
    frame["y"] = rng.poisson(5 * np.exp(frame.off * np.where(frame.member, 5, -2)))
    summary = fitted(frame, "off", effect="slope", within="").summary()
    assert [split["feature"] for split in summary["splits"]] == ["member"]


def test_exposure_gives_a_trial_its_rate_ratio():
    rng, rows = np.random.default_rng(0), 3_000
    drug = rng.integers(0, 2, rows)
    days = np.floor(rng.exponential(np.where(drug, 300, 200)))  # some die on day 0
    frame = pd.DataFrame({"drug": drug, "days": np.minimum(days, 180), "y": days < 180, "age": 1})
    model = fitted(frame, "drug", features="age", exposure="days")
    totals = frame.groupby("drug")[["y", "days"]].sum()
    control, treated = totals.y / totals.days
    (effect,) = model.summary()["overall"]
    assert effect["estimate"] == pytest.approx(treated / control)
    assert (effect["control_rate"], effect["treated_rate"]) == pytest.approx(
        (control, treated), rel=2e-3
    )
    assert "rate ratio" in report(model)


def test_an_arm_without_purchases_has_no_estimate_and_spoils_no_other():
    frame = BOUGHT.assign(y=BOUGHT.y * (BOUGHT.arm != "small"))
    large, small = fitted(frame, "arm", within="product", max_depth=0).summary()["overall"]
    expected, _ = regression(frame[frame.arm != "small"], DOSES["mailed"], ["product"])
    assert small["estimate"] is None
    assert np.log(large["estimate"]) == pytest.approx(expected[0], rel=1e-3)


@pytest.mark.parametrize("options", [{"holdout": 0.5, "stability": 3}, {"cluster": "product"}])
def test_a_model_is_stored_scored_and_evaluated(options, tmp_path):
    model = fitted(UNITS, "price", effect="elasticity", within=BOTH, exposure="visits", **options)
    model.save(tmp_path)
    model, new = load(tmp_path), sales(5, 4_000, units=True)
    scored = model.transform(new, intervals=True).groupby("member").median(numeric_only=True)
    assert (scored.hor_effect_low < scored.hor_effect).all() and scored.hor_effect[1] < -2.5
    assert model.evaluate(new)["drift"] is False
    flat = model.evaluate(sales(5, 4_000, units=True, elasticities=(-1, -1)))
    assert flat["drift"] and "has changed" in str(flat)


@pytest.mark.parametrize(
    "change, options, said",
    [
        ({"price": BOUGHT.price - 9}, {}, "prices offered, above 0"),
        ({"price": 5.0}, {}, "same value on every row"),
        (
            {"price": BOUGHT.regular},
            {"within": "product"},
            "must vary inside the values of product",
        ),
        ({"price": BOUGHT.regular * (1 + BOUGHT.week)}, {"within": BOTH}, "must vary inside"),
        ({"price": BOUGHT.arm}, {}, "holds 'control', which is not a number"),
        ({"price": BOUGHT.price.where(BOUGHT.y == 1)}, {}, "witnesses or an instrument"),
        ({"price": BOUGHT.off * BOUGHT.y}, {"effect": "slope"}, "probably filled with 0"),
        ({"y": BOUGHT.y - 0.5}, {}, "cannot be negative"),
        ({"visits": np.nan}, {"exposure": "visits"}, "missing on every row"),
        ({"visits": -1}, {"exposure": "visits"}, "values below 0"),
        ({}, {"within": [*BOTH, "noise", "noise^week"]}, "at most 3"),
        ({}, {"effect": "slope", "price": 10, "unit_cost": 5}, "share of the price"),
    ],
)
def test_mistakes_are_named(change, options, said):
    with pytest.raises(InputError, match=said):
        fitted(BOUGHT.assign(**change), "price", **{"effect": "elasticity"} | options)


def test_the_robust_tree_refuses_what_needs_every_treatment():
    hidden = BOUGHT.assign(mailed=BOUGHT.mailed.where(BOUGHT.y == 1))
    with pytest.raises(InputError, match="need every row's treatment"):
        fitted(hidden, "mailed", RobustHORTree, within="product")


@pytest.mark.parametrize("values", [np.arange(10, 51), np.arange(1, 99) * 1.5, [0.5, 1.5, 2.5]])
def test_a_price_without_an_effect_is_pointed_to_one(values):
    frame = BOUGHT.assign(price=np.resize(values, len(BOUGHT)))
    with pytest.raises(InputError, match=r"effect='elasticity'.*effect='slope'"):
        fitted(frame, "price")


@pytest.mark.parametrize("values", [np.arange(8) / 20, np.arange(0, 40, 5)])
def test_depths_without_an_effect_get_a_note(values):
    frame = BOUGHT.assign(off=np.resize(values, len(BOUGHT)))
    (note,) = HORTree(treatment="off", outcome="y", features="member").fit(frame).summary()["notes"]
    assert "effect='slope'" in note


def test_a_regular_price_in_the_place_of_an_unknown_one_is_caught():
    def filled(frame):
        return frame.assign(price=frame.price.where(frame.y > 0, frame.regular))

    with pytest.raises(InputError, match="one depth on every unbought row"):
        fitted(filled(BOUGHT), "price", effect="elasticity", within="product")
    units = filled(BOUGHT.assign(y=2 * BOUGHT.y))
    notes = fitted(units, "price", effect="elasticity", within="product").summary()["notes"]
    assert any("nearly always has the same value" in note for note in notes)
    clean = fitted(BOUGHT, "price", effect="elasticity", within="product").summary()["notes"]
    assert not any("one depth" in note for note in clean)


@pytest.mark.parametrize(
    ("treatment", "typo", "bought"),
    [("off", -40, 1), ("off", 30, 0), ("price", 1e-4, 1), ("off", -40, 0), ("price", 1e7, 0)],
)
def test_one_far_dose_is_left_out(treatment, typo, bought):
    frame = BOUGHT.assign(price=1 - BOUGHT.off)
    frame.loc[0, [treatment, "y"]] = typo, bought
    summary = fitted(frame, treatment, effect=EFFECTS[treatment], max_depth=0).summary()
    expected, _ = regression(frame[1:], DOSES[treatment])
    assert figures(summary["overall"], EFFECTS[treatment])[0] == pytest.approx(expected, rel=1e-4)
    assert list(summary["left_out"].values()) == [1]


def test_a_few_far_doses_that_decide_the_estimate_withhold_the_action():
    frame = BOUGHT.copy()
    frame.loc[:3, ["off", "y"]] = [[-40, 1], [-13, 1], [-4, 1], [-1.3, 1]]
    decision = fitted(frame, "off", effect="slope", max_depth=0).summary()["decision"]
    assert (decision["action"], decision["reason"]) == ("cannot tell", "far_doses")


def test_missing_exposures_are_left_out_and_outcomes_at_none_are_noted(engine):
    frame = UNITS.assign(visits=UNITS.visits.mask(UNITS.noise == 0))
    options = {"effect": "slope", "exposure": "visits", "max_depth": 0, "engine": engine}
    summary = fitted(frame, "off", **options).summary()
    expected, _ = regression(frame.dropna(), DOSES["off"], exposure="visits")
    assert figures(summary["overall"], "slope")[0] == pytest.approx(expected, rel=1e-4)
    assert summary["left_out"] == {"no exposure": (UNITS.noise == 0).sum()}
    (note,) = fitted(frame.fillna({"visits": 0}), "off", **options).summary()["notes"]
    assert f"In {(UNITS.y[UNITS.noise == 0] > 0).sum():,} records" in note
