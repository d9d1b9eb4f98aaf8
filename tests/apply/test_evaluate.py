import json

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import trapezoid
from sklift.metrics import qini_curve

from hor_spark import HORForest, HORTree, InputError, RobustHORTree
from tests.samples import MIXED, fit, mixed_table, respond, two_groups

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


def trial(seed, log_ratios=(-0.5, 0.1, 1.0), rows=12_000):
    generator = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": generator.integers(0, 3, rows), "t": generator.integers(0, 2, rows)})
    return respond(frame, np.array(log_ratios)[frame.x], generator)


@pytest.mark.parametrize("estimator", [HORTree, HORForest])
@pytest.mark.spark_as_drill
def test_the_qini_curve_equals_scikit_uplifts(public_data, engine, estimator):
    rows = pd.read_csv(public_data / "email.csv.gz").query("segment != 'Mens E-Mail'")
    rows = rows.assign(t=(rows.segment != "No E-Mail").astype(int), y=rows.visit)
    options = {"preset": "paper", "min_leaf": 500}
    if estimator is HORForest:
        options = {"trees": 10, "effect": "difference"}
    model, new = fit(rows[::2], "recency,history,mens,womens", estimator, **options), rows[1::2]
    (ours,) = model.evaluate(new, engine=engine)["qini"]
    scores = model.transform(new, actions=estimator is HORTree)
    extra_visits = scores.hor_gain if estimator is HORTree else scores.hor_effect
    targeted, gain = qini_curve(new.y, extra_visits, new.t)
    theirs = dict(zip(targeted, gain, strict=True))
    assert len(ours["curve"]) > (100 if estimator is HORForest else 3)
    np.testing.assert_allclose(
        [p["gain"] for p in ours["curve"]], [theirs[p["rows"]] for p in ours["curve"]], atol=1e-8
    )
    area = (trapezoid(gain, targeted / len(new)) - gain[-1] / 2) / new.t.sum()
    assert ours["area"]["estimate"] == pytest.approx(
        area, rel=0.02 if estimator is HORForest else 1e-9
    )


def test_the_policys_value_equals_a_sum_over_rows(engine):
    model, new = fit(trial(0), price=10, paid_price=9), trial(1)
    found = model.evaluate(new, engine=engine)["policy"]
    revenue = (new.y * (10 - new.t)).groupby([new.x, new.t]).mean().unstack()
    share = new.x.value_counts(normalize=True).sort_index()
    own = share @ np.where([False, False, True], revenue[1], revenue[0])
    assert (found["basis"], found["treated_share"]) == ("revenue", share[2])
    estimates = [found[key]["estimate"] for key in ("value", "against_nobody", "against_everybody")]
    assert estimates == pytest.approx([own, own - share @ revenue[0], own - share @ revenue[1]])


@pytest.mark.parametrize("copies", [1, 4])
@pytest.mark.simulations
def test_intervals_match_the_spread_over_new_data_sets(copies):
    """With copies, each row's cluster holds that many equal rows."""
    model, options = fit(trial(0)), {"cluster": "index"} if copies > 1 else {}
    found = []
    for seed in range(1, 201):
        new = trial(seed, rows=2_000)
        result = model.evaluate(new.loc[new.index.repeat(copies)].reset_index(), **options)
        figures = (
            result["qini"][0]["area"],
            result["policy"]["against_nobody"],
            result["policy"]["against_everybody"],
        )
        found.append([list(figure.values()) for figure in figures])
    estimate, low, high = np.transpose(found)
    np.testing.assert_allclose((high - low).mean(axis=1) / 3.92, estimate.std(axis=1), rtol=0.15)


def test_drift_names_the_segment_that_changed(cli, engine, tmp_path):
    fit(trial(0)).save(tmp_path)
    trial(0, (-0.5, 0.1, 0.3)).rename(columns={"y": "bought"}).to_csv(
        file := tmp_path / "new.csv", index=False
    )
    arguments = ["evaluate", tmp_path, file, "--outcome", "bought", "--engine", engine]
    found = json.loads(cli(*arguments, "--json", "--plot", tmp_path / "qini.png")[1])
    assert [s["effects"][0]["drift"] for s in found["segments"]] == [False, False, True]
    assert (tmp_path / "qini.png").read_bytes().startswith(b"\x89PNG")
    assert "changed in segment 2" in cli(*arguments)[1]


def test_strata_and_weights_undo_confounding_in_the_policys_value():
    generator = np.random.default_rng(0)
    frame = pd.DataFrame({"x": 0, "store": generator.integers(0, 2, 60_000)})
    chance = 0.2 + 0.6 * frame.store
    frame["t"] = generator.binomial(1, chance)
    frame["y"] = generator.binomial(1, 0.1 + 0.4 * frame.store + 0.1 * frame.t)
    frame["w"] = 1 / np.where(frame.t, chance, 1 - chance)
    for options in ({"strata": "store"}, {"weight": "w"}, {"confounders": "store"}):
        gain = fit(frame[::2], **options).evaluate(frame[1::2])["policy"]["against_nobody"]
        assert gain["estimate"] == pytest.approx(0.1, abs=0.02)


def test_a_deployed_policy_is_not_taken_for_an_effect():
    model, generator = fit(trial(0)), np.random.default_rng(1)
    new = trial(1, rows=40_000)
    new["t"] = generator.binomial(1, np.where(new.x == 2, 0.9, 0.1))
    new["y"] = generator.binomial(1, 0.05 + 0.05 * new.x)
    area = model.evaluate(new)["qini"][0]["area"]
    assert area["ci_low"] < 0 < area["ci_high"]
    deployed = new[(new.x < 2) | (new.t == 1)]
    found = model.evaluate(deployed)
    assert set(found["left_out"]) == {"qini", "policy"}
    assert found["segments"][2]["effects"][0]["drift"] is None
    policy = model.policy(deployed)
    assert policy["rows"] == len(deployed)
    assert policy["segments"][2]["rows"] == (deployed.x == 2).sum()
    assert policy["total"]["gain"]["estimate"] is None


def test_a_reversed_forest_is_said_to_be_worse_than_nothing():
    forest = fit(trial(0), "x", HORForest, trees=10)
    assert "that the model picks" in str(forest)
    assert "worse than treating nobody" in str(forest.evaluate(trial(1, (1.0, 0.1, -0.5))))


BELIEF = {"unbought": "ambiguous", "reference": "flat", "share": 0.47, "gamma": 0.04}


def hidden(frame, audited=0.0):
    return frame.assign(t=frame.t.where((frame.y == 1) | (frame.index < audited * len(frame))))


@pytest.mark.parametrize(
    ("mode", "audited", "expected"),
    [
        ({"unbought": "untargeted", "treated_share": 0.5}, 0, "untargeted"),
        ({"unbought": "audit"}, 0.3, "audit"),
        ({"unbought": "audit"}, 0, "ambiguous"),
        (BELIEF, 0, "ambiguous"),
        (BELIEF, 1, None),
    ],
    ids=str,
)
def test_new_data_is_read_in_the_models_mode(mode, audited, expected):
    model = fit(hidden(trial(0), 0.3), estimator=RobustHORTree, **mode)
    found = model.evaluate(hidden(trial(1), audited))
    assert found["unbought"] == expected and len(found["segments"]) > 1
    assert not found["drift"]
    assert (found["policy"] is None) == (expected == "ambiguous") == ("policy" in found["left_out"])
    assert (
        (found["qini"] is None)
        == ("qini" in found["left_out"])
        == ("The ranking is left out" in str(found))
    )
    json.dumps(found, allow_nan=False)


@pytest.mark.parametrize("options", [{}, {"effect": "difference"}])
def test_a_forest_with_several_arms(options):
    model = fit(mixed_table(3, 20_000, arms=3)[::2], MIXED, HORForest, trees=10, **options)
    found = model.evaluate(mixed_table(3, 20_000, arms=3)[1::2])
    assert [curve["area"]["ci_low"] > 0 for curve in found["qini"]] == [True, True]
    assert found["policy"]["against_nobody"]["ci_low"] > 0 and not found["drift"]


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (trial(1).drop(columns="x"), {}, "needs the column 'x'"),
        (trial(1).assign(t=lambda f: f.index % 3), {}, "this data has '0', '1', '2'"),
        (trial(1), {"max_depth": 2}, "no option 'max_depth'"),
    ],
)
def test_mistakes_are_named(frame, options, message):
    with pytest.raises(InputError, match=message):
        fit(trial(0)).evaluate(frame, **options)


@pytest.mark.parametrize("estimator", [HORTree, RobustHORTree])
def test_an_evaluation_is_a_plain_dict_that_prints_again(estimator):
    rows = two_groups([0] * 2_000 + [1] * 2_000)
    rows = rows.assign(t=rows.t.where(rows.y == 1)) if estimator is RobustHORTree else rows
    found = fit(rows, estimator=estimator).evaluate(rows)
    stored = type(found)(json.loads(json.dumps(found)))
    assert str(stored) == str(found)
    stored["notes"].append("Checked by the pricing team.")
    assert "Checked by the pricing team." in str(stored)
