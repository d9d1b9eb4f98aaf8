"""The outcome model: its estimates against regressions, and the cases that it must leave alone."""

from importlib import import_module

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from hor_spark import HORForest
from hor_spark.estimation.adjusted.ratio import RatioToExpected
from hor_spark.estimation.adjusted.values import AdjustedValues
from hor_spark.estimation.tables.differences import Difference
from hor_spark.model.amounts import pricing_under
from hor_spark.results import from_json
from hor_spark.stats.uplift import gradient
from scripts.studies import adjustment
from tests.samples import drawn, fit, found

FEATURES = ["tier", "x"]


def customers(rows=8_000, step=0.0, seed=0):
    """Spend and purchases follow the tier. The offer adds 1 to spend, and `step` where x is 1."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({name: rng.integers(0, 2, rows) for name in "tx"})
    table["tier"], table["user"] = rng.integers(0, 4, rows), np.arange(rows) // 4
    table["y"] = 1_000 + 5.0 * table.tier + table.t * (1 + step * table.x) + rng.normal(0, 4, rows)
    table["bought"] = rng.binomial(1, (0.03 + 0.07 * table.tier**2) * (1 + 0.2 * table.t))
    return table


def overall(table, features=FEATURES, **options):
    options = {"effect": "difference", "max_depth": 0} | options
    return fit(table, features, **options).summary()


def ends(figure):
    return [figure[key] for key in ("estimate", "ci_low", "ci_high")]


def codes(summary):
    return [check["code"] for check in summary["checks"]]


@pytest.mark.parametrize("cluster", ["", "user"])
def test_a_difference_is_the_regressions_with_the_predictor(engine, cluster):
    table = customers()
    summary = overall(table, engine=engine, cluster=cluster)
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": table.user}} if cluster else {}
    for figure, formula in [
        (effect := summary["overall"][0], "y ~ t + tier"),
        (effect["plain"], "y ~ t"),
    ]:
        result = smf.ols(formula, table).fit(**errors or {"cov_type": "HC0"})
        expected = [result.params["t"], *result.conf_int().loc["t"]]
        assert ends(figure) == pytest.approx(expected, abs=0.05 * result.bse["t"])
    assert effect["treated_rate"] - effect["control_rate"] == pytest.approx(effect["estimate"])
    assert effect["control_rate"] == pytest.approx(1_007.5, abs=0.3)
    report = summary["adjustment"]
    assert report["features"] == ["tier"] and codes(summary) == ["outcome_adjusted"]
    assert report["r_squared"] == pytest.approx(31.25 / 47.25, abs=0.015)
    assert report["narrower"] == pytest.approx(1 - (16 / 47.25) ** 0.5, abs=0.015)
    assert f"{report['narrower']:.0%} more precise" in summary["checks"][0]["message"]


def test_a_risk_ratio_is_the_poisson_regressions(engine):
    table = customers().assign(y=lambda own: own.bought)
    prices = {"price": 10, "paid_price": 9, "unit_cost": 5}
    summary = overall(table, effect="risk-ratio", engine=engine, **prices)
    result = smf.poisson("y ~ t + C(tier)", table).fit(disp=0, cov_type="HC0")
    effect, decision = summary["overall"][0], summary["decision"]
    expected = [result.params["t"], *result.conf_int().loc["t"]]
    assert np.log(ends(effect)) == pytest.approx(expected, abs=0.05 * result.bse["t"])
    assert decision["break_even"] == pytest.approx(5 / 4)
    gain = 4 * effect["treated_rate"] - 5 * effect["control_rate"]
    assert decision["gain"]["estimate"] == pytest.approx(gain)


def test_a_profit_and_its_policy_agree():
    table = customers().assign(y=lambda own: own.y - 980)
    prices = {"price": 1, "paid_price": 0.99, "unit_cost": 0.5}
    model = fit(table, FEATURES, effect="profit", max_depth=0, **prices)
    effect = model.summary()["overall"][0]
    result = smf.ols(
        "y ~ t * I(tier - tier.mean())", table.assign(y=table.y * (0.5 - table.t / 100))
    )
    assert effect["estimate"] == pytest.approx(result.fit().params["t"], abs=0.002)
    assert ends(model.policy()["total"]["gain"]) == pytest.approx(np.multiply(ends(effect), 8_000))


def test_a_splits_q_is_the_regressions_test_of_the_interaction():
    table = customers(step=1.1)
    (split,) = overall(table, max_depth=1)["splits"]
    adjusted, plain = (smf.ols(f"y ~ t * x {more}", table).fit() for more in ("+ tier", ""))
    assert split["q"] == pytest.approx(adjusted.tvalues["t:x"] ** 2, rel=0.03)
    assert adjusted.bse["t:x"] < 0.6 * plain.bse["t:x"]


def test_the_order_of_rows_and_their_counts_change_nothing():
    table = customers(step=2)[["t", "x", "tier", "y"]].round()
    counted = table.value_counts().reset_index()
    options = {"features": FEATURES, "effect": "difference"}
    expected = found(fit(table, **options))
    assert expected["splits"] and found(fit(table[::-1], **options)) == expected
    by_count = found(fit(counted, count="count", **options))
    assert ends(by_count["overall"][0]) == pytest.approx(ends(expected["overall"][0]), rel=1e-9)


@pytest.mark.parametrize(
    "options", [{"adjust": False}, {"preset": "paper"}, {"effect": "odds-ratio"}, {"features": "x"}]
)
def test_what_is_not_adjusted(options):
    table = customers().assign(y=lambda own: own.bought)
    summary = overall(table, **options)
    assert "adjustment" not in summary
    assert ends(summary["overall"][0]) == ends(summary["overall"][0]["plain"])


def test_columns_that_nobody_named_need_a_word_from_the_user():
    table = customers()[["t", "x", "tier", "y"]]
    assert codes(overall(table, "all")) == ["unsure_predictors"]
    assert codes(overall(table, "all", adjust=True)) == ["outcome_adjusted"]


def test_a_feature_that_the_treatment_moved_is_not_used():
    table = customers()
    table["clicks"] = table.y + np.random.default_rng(1).normal(0, 3, len(table))
    summary = overall(table, ["clicks"], confounders="")
    assert "predictions_differ" in codes(summary) and "adjustment" not in summary


def test_a_feature_that_only_purchases_have_is_not_used():
    """The effect is too weak for any test of balance to see it in the order's value."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"t": rng.integers(0, 2, 4_000), "y": rng.binomial(1, 0.1, 4_000)})
    table["order_value"] = table.y * rng.lognormal(3, 0.5, 4_000)
    assert "adjustment" not in overall(table, ["order_value"])


def test_named_confounders_give_the_doubly_robust_score(monkeypatch):
    """With weights that are capped at 1, and so far from right, the outcome model makes up."""
    import_module("hor_spark.nuisance.weighting")  # or it would keep the cap for later tests
    monkeypatch.setattr("hor_spark.nuisance.weights.LARGEST_WEIGHT", 1.0)
    columns, options, truth = drawn(adjustment.targeted)
    summary = overall(pd.DataFrame(columns), ["x0"], **options)
    effect = summary["overall"][0]
    assert summary["adjustment"]["is_doubly_robust"]
    assert effect["ci_low"] < truth < effect["ci_high"] < effect["plain"]["ci_low"]


@pytest.mark.parametrize("effect", ["difference", "risk-ratio"])
def test_a_stored_forest_scores_with_the_adjustment(effect):
    table = customers(step=3)
    table = table.assign(y=table.bought) if effect == "risk-ratio" else table
    forests = [
        fit(table, FEATURES, HORForest, effect=effect, trees=40, max_depth=1, adjust=adjust)
        for adjust in (True, False)
    ]
    stored = from_json(forests[0].to_json().encode(), "a copy")
    ours, again, plain = (
        own.transform(table, intervals=True, actions=True)
        for own in (forests[0], stored, forests[1])
    )
    pd.testing.assert_frame_equal(ours, again)
    truth = 1.2 if effect == "risk-ratio" else 1 + 3 * table.x
    assert ((ours.hor_effect_low < truth) & (truth < ours.hor_effect_high)).mean() > 0.7
    if effect == "difference":
        widths = [(own.hor_gain_high - own.hor_gain_low).mean() for own in (ours, plain)]
        assert widths[0] < 0.8 * widths[1]


@pytest.mark.parametrize("seed", range(3))
def test_the_equations_gradients_are_their_slopes(seed):
    rng = np.random.default_rng(seed)
    sums = rng.uniform(50, 100, (1, 2, 3, 2, 3))  # two strata and three arms
    pricing = pricing_under({"price": 10, "paid_price": 8}, "012")
    values = AdjustedValues(
        pricing=pricing,
        kinds=pricing.kinds,
        of_means=Difference(weighted=True),
        slopes=rng.uniform(0, 2, (3, 1)),
    )
    for equation, own in [(values, sums), (RatioToExpected(), sums[..., :2])]:
        numeric = gradient(lambda table, of=equation: of.point(table[..., 0, :, :, :, :]), own)
        expected = np.moveaxis(numeric[0], -1, 0)
        np.testing.assert_allclose(equation.derivatives(own[0]), expected, atol=1e-7)


def test_a_copy_of_the_outcome_does_not_take_the_effect_off():
    """The effect is too weak for a test of balance to see it in the copy."""
    table = customers(300).assign(order_value=lambda own: own.y.round())
    summary, without = (overall(table, ["tier", *more]) for more in (["order_value"], []))
    assert summary["overall"] == without["overall"] and "unsure_predictors" in codes(summary)


def test_a_segment_that_the_model_fits_badly_loses_nothing():
    """Past spend says nothing of lapsed customers, who hardly buy."""
    table, rng = customers(step=4), np.random.default_rng(1)
    lapsed = rng.binomial(1, 0.02 + 0.04 * table.t)
    table["y"] = np.where(table.x, 3 * (table.y - 995), lapsed)
    summary = overall(table, max_depth=1, corrected=False)
    effect = summary["segments"][0]["effects"][0]
    assert summary["adjustment"] and summary["segments"][0]["rule"] == "x <= 0"
    assert ends(effect) == pytest.approx(ends(effect["plain"]), abs=0.001)


def test_a_policy_on_the_fits_own_table_is_the_fits():
    model = fit(table := customers(), FEATURES, effect="difference", contact_cost=0.5)
    policies = model.policy(), model.policy(table), model.policy(customers(seed=1))
    own, again, _ = (ends(policy["total"]["gain"]) for policy in policies)
    assert again == pytest.approx(own, rel=1e-3)
    assert [policy["in_sample"] for policy in policies] == [True, True, False]
    assert model.policy(table.drop(columns="tier"))["total"]["gain"]["ci_low"] < own[1]
