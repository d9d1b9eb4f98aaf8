"""Cases in which good segments used to come with bad advice. Each has its truth as its value."""

import re

import numpy as np
import pandas as pd
import pytest

from hor_spark import HORForest, HORTree, RobustHORTree
from tests.policy.shops import (
    HIDDEN_MARGINS,
    ONE_ANSWERS_TEN,
    ONLY_TEN_PAYS,
    SAME_LIFT,
    exact,
    fitted,
    true_gain,
)
from tests.samples import fit, hidden_log, in_sample, mixed_table, report

SHOP_WORDS = r"(?i)discount|purchas|bought|price|profit|revenue|customer|budget|break-even|pays"


def said(model):
    return " ".join(str(model).split())


@pytest.mark.parametrize("effect", ["odds-ratio", "profit"])
def test_thin_margins_that_no_feature_tells_apart_lose_money(effect, engine):
    table = exact(HIDDEN_MARGINS)
    model = fitted(table, effect=effect, engine=engine)
    decision = model.summary()["decision"]
    assert true_gain(HIDDEN_MARGINS, 10) == pytest.approx(-0.43)
    assert (decision["action"], decision["gain"]["estimate"]) == (
        "do not treat",
        pytest.approx(-0.43),
    )
    assert "Make no offer: the offer costs more than it brings." in said(model)
    policy = model.evaluate(table)["policy"]
    assert policy["against_everybody"]["estimate"] == pytest.approx(0.43)


def test_one_lift_on_two_margins_pays_for_one_of_them(engine):
    table = exact(SAME_LIFT)
    ratio, profit = (fitted(table, engine=engine, **own) for own in ({}, {"effect": "profit"}))
    assert [split["by_money"] for split in ratio.summary()["splits"]] == [True]
    assert "to customers whose “x” is 0. Give nothing to the rest." in said(ratio)
    assert not fitted(table, preset="paper").summary()["splits"]
    rich, thin = profit.summary()["segments"]
    assert (rich["decision"]["action"], thin["decision"]["action"]) == ("treat", "do not treat")
    (loss,) = thin["effects"]
    assert loss["estimate"] == pytest.approx(true_gain(SAME_LIFT[1:], 10))
    assert loss["estimate"] / loss["control_rate"] == pytest.approx(-0.75)


def test_margins_are_pointed_out_even_if_no_feature_holds_them():
    assert "would pay on 50% of purchases and lose on 50%" in said(
        fitted(exact(SAME_LIFT).assign(x=0))
    )
    assert "hints" not in fitted(exact(SAME_LIFT[:1])).summary()


def test_the_arm_beside_treat_is_the_one_that_pays(engine):
    table = exact([*ONLY_TEN_PAYS, {"x": 1, "cost": 60.0, "rates": {0: 0.05, 10: 0.05, 20: 0.05}}])
    model = fitted(table, engine=engine, continuity=0, effect="risk-ratio")
    assert re.search(r"segment 0, [\d,]+ customers, 10: \+60% ", report(model))
    assert "Give “10” to customers whose “x” is 0." in said(model)
    listed = in_sample(model).segments()
    assert (
        listed[listed.decision == "treat"].arm.tolist()
        == listed[listed.offer].arm.tolist()
        == ["10"]
    )
    assert listed.gain_estimate[:2].tolist() == pytest.approx(
        [true_gain(ONLY_TEN_PAYS, a) for a in (10, 20)]
    )
    row = in_sample(model).transform(table, actions=True).iloc[0]
    assert (row.hor_action, row.hor_arm, row.hor_gain) == ("treat", "10", pytest.approx(0.4))
    assert row.hor_effect == in_sample(model).transform(table).hor_effect[0] == pytest.approx(1.6)


def test_groups_that_differ_only_in_the_lesser_arm(engine):
    table = exact(ONE_ANSWERS_TEN)
    best, any_arm, profit = (
        fitted(table, engine=engine, **own)
        for own in ({"preset": "paper"}, {}, {"effect": "profit"})
    )
    assert not best.summary()["splits"]
    truth = true_gain(ONE_ANSWERS_TEN[:1], 20) + true_gain(ONE_ANSWERS_TEN[1:], 10)
    for model in (any_arm, profit):
        policy = model.policy()
        assert [own["arm"] for own in policy["segments"]] == ["20", "10"]
        total = in_sample(model).policy()["total"]
        assert total["gain"]["estimate"] == pytest.approx(300_000 * truth)
    assert best.policy()["total"]["gain"]["estimate"] == pytest.approx(600_000 * 0.2)


def trial(arms):
    cells = [
        (x, arm, y, round(1_000 * (rate if y else 1 - rate)))
        for x, own in enumerate(arms)
        for arm, rate in own.items()
        for y in (0, 1)
    ]
    return pd.DataFrame(cells, columns=["stage", "drug", "died", "n"])


def fit_trial(table, estimator=HORTree, **options):
    return estimator(
        treatment="drug", outcome="died", features=["stage"], count="n", **options
    ).fit(table)


@pytest.mark.parametrize("effect", ["odds-ratio", "risk-ratio", "difference"])
def test_a_drug_that_cuts_deaths_is_given(effect, engine):
    table = trial([{0: 0.53, 1: 0.40}])
    model = fit_trial(table, goal="lower", effect=effect, engine=engine)
    decision = model.summary()["decision"]
    assert (decision["action"], decision["gain"]["estimate"]) == ("treat", pytest.approx(0.13))
    assert decision["gain"]["ci_low"] < 0.13 < decision["gain"]["ci_high"]
    assert "Give the treatment to all patients." in said(model)
    cases = "mean 260 fewer cases of “died” (a rate of 40.0% instead of 53.0%)"
    assert ("lower total “died” by 260" if effect == "difference" else cases) in said(model)
    assert model.evaluate(table)["policy"]["against_nobody"]["estimate"] == pytest.approx(0.13)
    for text in (str(model), model.to_html(), str(model.policy()), str(model.evaluate(table))):
        assert not re.findall(SHOP_WORDS, text)


def test_a_harm_may_vanish_altogether():
    model = fit_trial(trial([{0: 0.047, 1: 0.0}]), goal="lower")
    assert "would mean 94 fewer cases of “died”" in said(model)


def test_a_forest_that_tells_no_rows_apart_gives_all_the_overall_action():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.random(20_000), "t": rng.integers(0, 2, 20_000)})
    rows["y"] = rng.random(20_000) < 0.1 + 0.05 * rows.t
    forest = fit(rows, estimator=HORForest, trees=20, price=100, paid_price=90, unit_cost=40)
    assert "Give the offer to all customers." in said(forest)
    assert set(forest.transform(rows, actions=True).hor_action) == {"treat"}
    policy = forest.policy(rows.iloc[::2], budget=5_000)
    offered = policy.transform(rows).groupby(rows.x > 0.5).hor_offer_1.mean()
    assert offered[True] == pytest.approx(offered[False], abs=0.03)


def test_the_balance_check_looks_inside_groups():
    rng = np.random.default_rng(1)  # the mailing's own would make the item tell the arm
    rows = aimed_mailing().assign(item=rng.integers(0, 50, 30_000), y=lambda r: r.y > 700)
    assert fit(rows, ["past"], within="item", preset="paper").summary()["balance"]["difference"] > 1
    by_item = rows.assign(t=rng.random(30_000) < 0.2 + rows["item"] / 80, x=rows["item"] // 5)
    assert fit(by_item, ["x", "past"], confounders="").summary()["balance"]["predicts_arm"]
    assert not fit(by_item, ["x", "past"], within="item").summary()["balance"]["predicts_arm"]


def test_a_treatment_that_lowers_its_outcome_asks_whether_that_is_a_harm():
    assert 'If it is a harm, set goal="lower"' in said(fit_trial(trial([{0: 0.53, 1: 0.40}])))


def test_the_best_arm_against_a_harm_is_the_lowest():
    table = trial([{0: 0.5, 1: 0.3, 2: 0.6}, {0: 0.5, 1: 0.5, 2: 0.6}])
    assert not fit_trial(table, arms="best").summary()["splits"]
    model = in_sample(fit_trial(table, goal="lower", effect="difference", arms="best"))
    assert [s["best_arm"] for s in model.summary()["segments"]] == ["1", "1"]
    assert model.transform(table).groupby("stage").hor_effect.first().tolist() == pytest.approx(
        [-0.2, 0]
    )
    assert model.evaluate(table)["qini"][0]["area"]["ci_low"] > 0


def test_a_forest_against_a_harm_treats_those_it_protects():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.integers(0, 2, 20_000), "t": rng.integers(0, 2, 20_000)})
    rows["y"] = rng.random(20_000) < 0.4 + rows.t * np.where(rows.x, 0.15, -0.15)
    forest = fit(rows, estimator=HORForest, trees=20, goal="lower")
    actions = forest.transform(rows, actions=True).groupby("x").hor_action.unique()
    assert actions.map(list).tolist() == [["treat"], ["do not treat"]]
    advised = forest.summary()["advice"]["total"]
    assert advised["rows"] == pytest.approx((rows.x == 0).sum(), rel=0.02)
    assert advised["gain"]["ci_low"] < 0.15 * advised["rows"] < advised["gain"]["ci_high"]
    found = forest.evaluate(rows)
    assert (
        found["policy"]["against_nobody"]["ci_low"]
        < 0.075
        < found["policy"]["against_nobody"]["ci_high"]
    )
    assert found["qini"][0]["area"]["ci_low"] > 0


def aimed_mailing(rows=30_000):
    """It adds 6 to spend, and goes to those whose past spend is 1.4 standard deviations higher."""
    rng = np.random.default_rng(0)
    t = rng.integers(0, 2, rows)
    past = np.round(rng.normal(1.4 * t), 1)
    spend = 500 + 180 * past + 6 * t + rng.normal(0, 30, rows)
    return pd.DataFrame({"t": t, "past": past, "age": rng.integers(18, 80, rows), "y": spend})


def test_an_aimed_mailing_says_so_before_its_headline(engine):
    rows, options = aimed_mailing(), {"effect": "difference", "max_depth": 0, "engine": engine}
    model = fit(rows, ["age", "past"], preset="paper", **options)
    check, first = model.summary()["balance"], said(model).partition("Segments")[0]
    assert (check["feature"], check["predicts_arm"]) == ("past", True)
    assert check["difference"] == pytest.approx(1.4, abs=0.1)
    assert "Who was treated depends on 'past'" in first
    assert "Who was treated depends" in " ".join(model.policy()["notes"])
    within = fit(rows, ["age", "past"], strata="past", **options).summary()
    assert not within["balance"]["predicts_arm"]
    assert within["overall"][0]["ci_low"] < 6 < within["overall"][0]["ci_high"]


def test_confounders_bring_an_aimed_mailing_to_its_truth():
    summary = fit(
        aimed_mailing(), ["age", "past"], effect="difference", confounders="past", max_depth=0
    ).summary()
    assert summary["overall"][0]["ci_low"] < 6 < summary["overall"][0]["ci_high"] < 40
    assert not summary["balance"]["predicts_arm"]


def test_the_balance_check_sees_both_ends_and_leaves_chance_alone():
    rng = np.random.default_rng(1)
    rows = mixed_table(1, 20_000, arms=3).assign(x=rng.normal(size=20_000))
    assert not fit(rows, "all").summary()["balance"]["predicts_arm"]
    at_both_ends = rows.assign(t=rng.random(20_000) < np.where(abs(rows.x) > 1, 0.7, 0.4))
    for options in ({}, {"estimator": HORForest, "trees": 4}, {"confounders": "whole"}):
        check = fit(at_both_ends, "all", preset="paper", **options).summary()["balance"]
        assert (check["feature"], check["predicts_arm"]) == ("x", True)


def test_no_discount_is_advised_beyond_the_depths_seen_or_without_prices():
    table = exact([{"cost": 0.0, "rates": {0: 0.04, 17: 0.10}}])  # 1 − 1/2.5 would be 60%
    priced, unpriced = fitted(table), fit(table, count="n")
    assert max(priced.summary()["decision"]["largest_discount"].values()) == pytest.approx(0.17)
    assert set(unpriced.summary()["decision"]["largest_discount"].values()) == {None}
    assert "60%" not in said(priced) and not re.findall(SHOP_WORDS, str(unpriced))


def test_siblings_with_one_action_are_merged():
    kinds = [
        {"x": x, "cost": 0.0, "rates": {0: 0.1, 10: rate}} for x, rate in enumerate((0.1, 0.3, 0.4))
    ]
    summary = in_sample(fitted(exact(kinds))).summary()
    assert len(summary["segments"]) == 3
    spared, treated = summary["advice"]["groups"]
    assert (spared["rule"], treated["rule"], treated["segments"]) == ("x <= 0", "x > 0", [1, 2])
    assert treated["gain"]["estimate"] == pytest.approx(400_000 * true_gain(kinds[1:], 10))
    assert treated["gain"] == summary["advice"]["total"]["gain"]


def test_many_rows_left_out_are_said_first():
    rows = mixed_table(0)
    rows["y"] = rows.y.where(rows.index % 4 > 0)
    top = said(fit(rows, ["whole"])).partition("How sure")[0]
    assert "We left out 25% of the records (750 with no outcome)" in top


def test_the_papers_machinery_is_printed_only_on_request(cli, tmp_path):
    machinery = r"(?i)gamma|scenario|paper's bound"
    robust = fit(
        hidden_log(0, 40_000), list("abc"), RobustHORTree, reference="flat", share=0.3, gamma=0.06
    )
    for model in (robust, fit(mixed_table(3, 30_000), ["number", "whole"])):
        model.save(tmp_path)
        assert not re.findall(machinery, cli("show", tmp_path)[1])
        assert re.findall(machinery, cli("show", tmp_path, "--details")[1])
        assert not re.findall(machinery, model.to_html().partition('id="method"')[0])


def test_cuts_are_shown_short_and_kept_exact():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.normal(50, 10, 40_000), "t": rng.integers(0, 2, 40_000)})
    model = fit(
        rows.assign(y=rng.random(40_000) < 0.2 + 0.2 * rows.t * (rows.x > 53.3)), max_depth=1
    )
    exact_cut = float(model.summary()["splits"][0]["left"].removeprefix("x <= "))
    (shown,) = set(re.findall(r"“x” is (?:at most|over) (\d+\.?\d*)", said(model)))
    assert len(shown) <= 5 < len(str(exact_cut)) and "Cuts are rounded" in report(model)
    assert rows.x.between(exact_cut, float(shown)).mean() < 0.002
