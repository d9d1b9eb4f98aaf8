"""Policies against a linear program and naive sums, and planned experiments when carried out."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from statsmodels.stats.proportion import power_proportions_2indep

from hor_spark import HORForest, HORTree, InputError, RobustHORTree
from hor_spark.results import Policy, from_json
from hor_spark.stats.knapsack import solve
from scripts.studies.policies import ARMS, CONTACT, OPTIONS, Shop, linear_program, planned
from tests.policy.shops import ONE_ANSWERS_TEN, SAME_LIFT, exact, fitted, true_gain
from tests.samples import fit, hidden_log, in_sample

_RNG = np.random.default_rng(1)
_SHOP = Shop.draw(_RNG, 40_000)
OLD, (NEW, TRUE_GAINS, TRUE_COSTS) = _SHOP.sample(_RNG)[0], _SHOP.sample(_RNG)
OFFERS = [f"hor_offer_{arm}" for arm in ARMS[1:]]


@pytest.fixture(scope="module")
def tree():
    return HORTree(**OPTIONS, effect="profit").fit(OLD)


@given(
    arrays(float, (2, 5, 3), elements=st.integers(-4, 9).map(float)),
    st.none() | st.floats(0, 40),
)
def test_the_knapsack_equals_a_linear_program(figures, budget):
    gains, costs = figures[0], np.maximum(figures[1], 0)
    shares = solve(gains, costs).shares(budget)
    assert (shares * gains).sum() == pytest.approx(
        linear_program(gains, costs, budget)[0], abs=1e-5
    )
    assert shares.min() >= 0 and shares.sum(axis=1).max() <= 1 + 1e-12
    assert budget is None or (shares * costs).sum() <= budget + 1e-9


@pytest.mark.parametrize("budget", [0, 1_000, 9_000, 25_000, None])
def test_the_allocation_equals_a_linear_programs(tree, budget):
    listed, policy = in_sample(tree).segments(), in_sample(tree).policy(budget=budget)
    offers = [(own["id"], own["arm"], own["share"]) for own in policy["segments"]]
    assert offers == [
        (o["id"], o["arm"], o["share"]) for o in tree.policy(budget=budget)["segments"]
    ]
    gains, costs = (
        (listed[own] * listed.rows).to_numpy().reshape(-1, 2) for own in ("gain_estimate", "cost")
    )
    best, shares = linear_program(gains, costs, budget)
    found = np.zeros_like(shares)
    for own in policy["segments"]:
        found[own["id"], ARMS.index(own["arm"] or "10") - 1] += own["share"]
    assert found == pytest.approx(shares, abs=1e-6)
    assert policy["total"]["gain"]["estimate"] == pytest.approx(best, abs=1e-6)
    assert policy["total"]["cost"] == pytest.approx(sum(own["cost"] for own in policy["segments"]))
    assert policy["in_sample"] and "which flatters them" in " ".join(str(policy).split())
    for point in policy["curve"]:
        on_curve = linear_program(gains, costs, point["budget"])[0]
        assert point["gain"]["estimate"] == pytest.approx(on_curve, abs=1e-6)


def test_new_data_values_offers_that_it_had_no_say_in(tree, engine):
    policy = tree.policy(NEW, budget=9_000, engine=engine)
    scored = policy.transform(NEW)
    money = (scored.units * (scored.paid - scored.cost)).fillna(0) - CONTACT * (
        scored.arm != "none"
    )
    by_arm = money.groupby([scored.hor_segment, scored.arm]).agg(["mean", "sem"])
    rows = scored.groupby("hor_segment")[OFFERS].sum().set_axis(ARMS[1:], axis=1)
    means, errors = (by_arm[own].unstack() for own in ("mean", "sem"))
    gain = (rows * means[list(ARMS[1:])].sub(means["none"], axis=0)).sum().sum()
    error = np.linalg.norm(
        (rows * np.hypot(errors[list(ARMS[1:])], errors[["none"]].to_numpy())).sum(axis=1)
    )
    expected = [gain, gain - 1.96 * error, gain + 1.96 * error]
    assert list(policy["total"]["gain"].values()) == pytest.approx(expected, rel=1e-3)
    assert 9_000 - 20 < policy["total"]["cost"] <= 9_000  # whole customers, of a few rows each
    assert not policy["in_sample"]

    without_outcomes = tree.policy(NEW[["user", *OPTIONS["features"]]], budget=9_000, engine=engine)
    assert without_outcomes["in_sample"]
    assert without_outcomes.transform(NEW).equals(scored)


def test_dearer_new_rows_do_not_break_the_budget(tree):
    dear = NEW.assign(**{name: 3 * NEW[name] for name in ("price", "paid", "cost")})
    policy = tree.policy(dear, budget=9_000)
    spent = (
        policy.transform(NEW)[OFFERS].to_numpy() * (3 * (TRUE_COSTS - CONTACT) + CONTACT)
    ).sum()
    assert spent == pytest.approx(9_000, rel=0.1) and "times as much" in policy["notes"][-1]


def test_a_model_stored_with_mean_prices_plans_like_a_new_one():
    table = exact([{"cost": 40.0, "rates": {0: 0.1, 10: 0.13}}], rows=2_000)
    model = fitted(table, price=100, paid_price=90, unit_cost=40)
    content = json.loads(model.to_json()) | {"format_version": 1}
    content["diagnostics"] = {}  # that version's reports, with none on money
    stored = from_json(json.dumps(content).encode(), "the old model")
    (old,), (new,) = stored.plan_experiment(), model.plan_experiment()
    assert old["rows_per_arm"] == pytest.approx(new["rows_per_arm"], rel=0.01)
    assert "stored with average prices" in str(stored)


def test_the_fits_own_rows_are_no_honest_valuation(tree):
    assert tree.policy(OLD)["in_sample"]


def test_a_forest_offers_its_rows_within_the_budget(engine):
    forest = HORForest(**OPTIONS, trees=20, id="user").fit(OLD)
    policy = forest.policy(NEW, budget=5_000, engine=engine)
    shares = policy.transform(NEW)[OFFERS].to_numpy()
    total, truth = policy["total"], (shares * TRUE_GAINS).sum()
    assert total["rows"] == shares.sum() and 5_000 - 20 < total["cost"] <= 5_000
    assert 0 < total["gain"]["ci_low"] < truth < total["gain"]["ci_high"]
    assert forest.policy(budget=5_000)["in_sample"]


def test_new_costs_give_what_a_refit_would():
    table = exact(ONE_ANSWERS_TEN)
    new = {"unit_cost": 30, "contact_cost": {10: 0.5, 20: 0.1}}
    repriced = fitted(table, arms="any").policy(budget=200_000, **new)
    refitted = fitted(table, arms="any", **new).policy(budget=200_000)
    assert repriced["total"]["gain"] == pytest.approx(refitted["total"]["gain"])
    assert [own["arm"] for own in repriced["segments"]] == [
        own["arm"] for own in refitted["segments"]
    ]


def test_a_model_without_prices_takes_those_of_its_experiment():
    table, prices = exact(SAME_LIFT[:1]), {"price": 100, "paid_price": 90, "unit_cost": 40}
    policy, refitted = fit(table, count="n").policy(**prices), fitted(table, **prices).policy()
    assert policy["total"]["gain"]["estimate"] == pytest.approx(
        200_000 * true_gain(SAME_LIFT[:1], 10)
    )
    assert policy["total"]["gain"] == pytest.approx(refitted["total"]["gain"], rel=1e-4)
    assert policy["basis"] == "profit"
    doubled = fitted(table, **prices).policy(price=200, paid_price=180, unit_cost=80)
    assert doubled["total"]["gain"]["estimate"] == pytest.approx(
        2 * policy["total"]["gain"]["estimate"]
    )


@pytest.mark.parametrize(
    ("fitted_with", "given", "message"),
    [
        ({"price": 100, "paid_price": 90}, {"paid_price": 80}, "tried at 10.0% off"),
        ({}, {"price": 100, "paid_price": 90}, "each row's own price"),
        ({"unit_cost": 40}, {"unit_cost": "cost"}, "column that the fit did not count"),
        ({}, {"budget": -1}, "from 0 up"),
        ({}, {"budget": float("nan")}, "from 0 up"),
        ({}, {"contact": 1}, "mean 'contact_cost'"),
        ({}, {"treatment": "arm"}, "none is given"),
    ],
)
def test_what_needs_a_new_fit_is_refused(fitted_with, given, message):
    with pytest.raises(InputError, match=message):
        fitted(exact(SAME_LIFT), **fitted_with).policy(**given)


def test_ranges_have_no_policy_but_an_experiment():
    model = fit(
        hidden_log(0),
        list("abc"),
        RobustHORTree,
        score_column="score",
        max_depth=0,
        price=10,
        paid_price=5,
    )
    with pytest.raises(InputError, match="needs estimates"):
        model.policy()
    (plan,) = model.plan_experiment()
    assert plan["rows_per_arm"] > 0 and not plan["from_estimate"]


def test_the_commands(tree, cli, tmp_path):
    tree.save(tmp_path)
    NEW.to_parquet(file := tmp_path / "new.parquet")
    files = "--output", tmp_path / "offers.csv", "--plot", tmp_path / "curve.png"
    status, out, _ = cli("policy", tmp_path, file, "--budget", 9_000, "--json", *files)
    expected = tree.policy(NEW, budget=9_000)
    assert (status, json.loads(out)) == (0, expected)
    assert str(Policy(json.loads(out))) == str(expected)
    assert pd.read_csv(files[1])[OFFERS].sum().sum() == pytest.approx(
        expected["total"]["rows"], abs=1
    )
    assert files[3].stat().st_size > 5_000
    assert json.loads(cli("plan-experiment", tmp_path, "--json")[1]) == tree.plan_experiment()
    assert cli("score", tmp_path, file, "--actions", "--output", tmp_path / "scores.csv")[0] == 0
    scored = pd.read_csv(tmp_path / "scores.csv")
    assert scored.hor_action.equals(tree.transform(NEW, actions=True).hor_action)


@pytest.mark.parametrize("power", [0.8, 0.95])
def test_a_plan_has_statsmodels_power(power):
    kinds = [
        {"x": x, "cost": 0.0, "rates": {0: 0.1, 1: rate}} for x, rate in enumerate((0.11, 0.3))
    ]
    (plan,) = fit(exact(kinds, rows=2_000), count="n").plan_experiment(power)
    assert (plan["id"], plan["rule"]) == (0, "x <= 0")
    found = power_proportions_2indep(0.01, 0.1, plan["rows_per_arm"], return_results=False)
    assert found == pytest.approx(power, abs=0.002)


@pytest.mark.simulations
def test_planned_experiments_settle_most_cases_when_carried_out():
    settled = [planned(np.random.default_rng([7, run])) for run in range(150)]
    assert 0.7 <= np.mean(settled) <= 0.9
