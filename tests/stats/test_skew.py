"""Intervals for few or skewed outcomes, against statsmodels' and the formulas written out."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm, ttest_ind
from statsmodels.stats.proportion import confint_proportions_2indep, proportion_confint

from hor_spark.estimation.equations import as_difference
from hor_spark.estimation.inference import intervals_of
from hor_spark.stats.cells import from_counts
from scripts.studies import few_outcomes
from tests.samples import drawn, effect_named, fit

Z = norm.ppf(0.975)


def purchases(control, treated):
    """The table in which each arm has (purchases, rows)."""
    cells = [
        (t, y, bought if y else rows - bought)
        for t, (bought, rows) in enumerate([control, treated])
        for y in (0, 1)
    ]
    return pd.DataFrame(cells, columns=["t", "y", "n"]).assign(x=[0, 1, 1, 0])


def overall(table, **options):
    return fit(table, max_depth=0, confounders="", **{"effect": "difference"} | options)


def ends(figure):
    return [figure["ci_low"], figure["ci_high"]]


def newcombe(control, treated):
    return confint_proportions_2indep(*treated, *control, method="newcomb")


def test_a_control_without_purchases_gets_newcombes_interval_and_no_action(engine):
    arms = (0, 150), (54, 5_000)
    model = overall(purchases(*arms), count="n", engine=engine)
    summary = model.summary()
    assert ends(summary["overall"][0]) == pytest.approx(newcombe(*arms))
    assert (summary["decision"]["action"], summary["decision"]["reason"]) == (
        "cannot tell",
        "few_outcomes",
    )
    assert model.policy()["total"]["rows"] == 0


ARMS = st.integers(2, 3_000).flatmap(lambda rows: st.tuples(st.integers(0, rows), st.just(rows)))


@given(ARMS, ARMS)
@settings(max_examples=200, derandomize=True, deadline=None)
def test_a_difference_of_rates_is_never_far_from_newcombes(control, treated):
    if control[0] + treated[0]:
        counts = from_counts([(rows - bought, bought) for bought, rows in (control, treated)])
        _, low, high = intervals_of(*as_difference(effect_named("risk-ratio"), counts), None)[:, 0]
        expected = newcombe(control, treated)
        assert [low, high] == pytest.approx(expected, abs=0.051 * (high - low) / 2)


def test_no_purchases_in_a_large_control_are_evidence():
    arms = (0, 5_000), (54, 5_000)
    model = overall(purchases(*arms), count="n")
    assert model.summary()["decision"]["action"] == "treat"
    assert ends(model.policy()["total"]["gain"]) == pytest.approx(np.array(newcombe(*arms)) * 1e4)


@pytest.mark.parametrize("effect", ["profit", "odds-ratio"])
def test_a_gain_at_fixed_prices_joins_each_arms_wilson_limits(effect):
    arms, margins = np.array([(6, 600), (150, 5_000)]), np.array([30, 10])
    rates = arms[:, 0] / arms[:, 1]
    below, above = np.abs(np.array(proportion_confint(*arms.T, method="wilson")) - rates) * margins
    gain = np.diff(rates * margins)[0]
    expected = gain - np.hypot(below[1], above[0]), gain + np.hypot(above[1], below[0])
    prices = {"price": 100, "paid_price": 80, "unit_cost": 70}
    decision = overall(purchases(*arms), count="n", effect=effect, **prices).summary()["decision"]
    assert ends(decision["gain"]) == pytest.approx(expected)


def test_skewed_spend_reaches_further_where_the_small_arm_lacks_large_orders(engine):
    columns, _, _ = drawn(lambda rng: few_outcomes.spend(4_000, 0.05, 1, rng))
    table = pd.DataFrame(columns).assign(x=np.arange(4_000) % 2)
    by_arm = table.groupby("t").y
    welch = ttest_ind(*(own for _, own in by_arm), equal_var=False)
    critical = np.ptp(welch.confidence_interval()) / 2 / np.hypot(*by_arm.sem())
    residuals = table.y - by_arm.transform("mean")
    cubes, squares = ((residuals**power).groupby(table.t).sum() for power in (3, 2))
    pooled = cubes.sum() / squares.sum()

    def reach(slope):
        shift = slope * (2 * Z**2 + 1) / (3 * Z**2) * critical**2 / (2 * by_arm.size())
        return shift + np.hypot(shift, critical * by_arm.sem())

    below, above = reach(-np.minimum(cubes / squares, pooled)), reach(pooled)
    effect = overall(table, engine=engine).summary()["overall"][0]
    expected = effect["estimate"] + np.array(
        [-np.hypot(below[1], above[0]), np.hypot(above[1], below[0])]
    )
    assert ends(effect) == pytest.approx(expected, rel=1e-3)
    assert effect["ci_low"] < -welch.confidence_interval().high - 0.1


@pytest.mark.parametrize("effect", ["difference", "profit"])
def test_a_harm_or_a_loss_leans_the_other_way(effect):
    table = pd.DataFrame(drawn(lambda rng: few_outcomes.spend(4_000, 0.05, 1, rng))[0])
    table["x"] = np.arange(4_000) % 2
    usual = overall(table, effect=effect, **{"price": 1} if effect == "profit" else {})
    turned = {"price": 1, "unit_cost": 2} if effect == "profit" else {"goal": "lower"}
    gains = [
        own.summary()["decision"]["gain"]
        for own in (usual, overall(table, effect=effect, **turned))
    ]
    assert ends(gains[1]) == pytest.approx([-end for end in reversed(ends(gains[0]))])
    assert gains[0]["estimate"] - gains[0]["ci_low"] > 1.2 * (
        gains[0]["ci_high"] - gains[0]["estimate"]
    )


def test_an_arm_that_is_too_small_gets_no_offer_beside_a_sound_one():
    third = purchases((0, 1), (2, 40)).query("t == 1").assign(t=2)
    table = pd.concat([purchases((50, 5_000), (100, 5_000)), third])
    model = overall(table, count="n", effect="profit", price=10, contact_cost=0.01)
    decision = model.summary()["decision"]
    assert (decision["action"], decision["arm"]) == ("treat", "1")
    assert [offer["arm"] for offer in model.policy()["segments"]] == ["1"]


def test_new_prices_give_the_interval_of_a_fit_at_those_prices():
    table = purchases((6, 600), (150, 5_000))
    fits = [overall(table, count="n", effect="profit", price=10, unit_cost=c) for c in (12, 1)]
    policies = fits[0].policy(unit_cost=1), fits[1].policy()
    repriced, direct = (ends(policy["total"]["gain"]) for policy in policies)
    assert repriced == pytest.approx(direct)
