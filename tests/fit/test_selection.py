"""Segments, gains and verdicts that allow for the search, against the formulas written out."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from hor_spark.results import from_json
from tests.estimation.tables import sales
from tests.estimation.test_response import elasticity, store_weeks
from tests.samples import fit, in_sample

Z = norm.ppf(0.975)
PRICES = {"price": 20, "paid_price": 18, "unit_cost": 10}


def counted(bought, rows=10_000):
    """The table in which so many of `rows` bought, for each value of x and each arm."""
    cells = [
        (x, t, y, count if y else rows - count)
        for x, by_arm in enumerate(bought)
        for t, count in enumerate(by_arm)
        for y in (0, 1)
    ]
    return pd.DataFrame(cells, columns=["x", "t", "y", "n"])


def fitted(bought, **options):
    return fit(counted(bought), count="n", **{"effect": "risk-ratio"} | options)


def ends(figure):
    return np.array([figure[key] for key in ("estimate", "ci_low", "ci_high")])


def logs(effect):
    """Return a ratio's log, and the variance of that."""
    estimate, low, high = np.log(ends(effect))
    return estimate, ((high - low) / (2 * Z)) ** 2


WEAK = [(1_000, 1_270), (1_000, 1_470)]


def test_two_segments_are_drawn_together_and_widened(engine):
    model = from_json(fitted(WEAK, engine=engine).to_json().encode(), "a copy")
    summary, selection = model.summary(), model.tree.nodes[0].split.selection
    effects = [segment["effects"][0] for segment in summary["segments"]]
    plain = np.array([logs(effect["plain"]) for effect in effects])
    assert plain[:, 0] == pytest.approx(np.log([1.27, 1.47]), abs=1e-3)
    assert summary["interval_kind"] == "selection-adjusted" and 0.4 < selection.kept < 0.9
    for effect, (own, variance), (other, _) in zip(effects, plain, plain[::-1], strict=True):
        share = variance / plain[:, 1].sum()
        expected = (
            own - (1 - selection.kept) * share * (own - other),
            variance * (1 + (selection.variance_factor - 1) * share),
        )
        assert logs(effect) == pytest.approx(expected)
    scores = model.transform(pd.DataFrame({"x": [0, 1]}))
    assert scores.hor_effect.tolist() == [effect["estimate"] for effect in effects]
    assert ends(summary["overall"][0]).tolist() == ends(summary["overall"][0]["plain"]).tolist()


@pytest.mark.parametrize("options", [{"preset": "paper"}, {"corrected": False}])
def test_the_published_rule_adjusts_nothing(options):
    summary = fitted(WEAK, **options).summary()
    assert summary["interval_kind"] == "in-sample" and len(summary["segments"]) == 2
    for (effect,) in (segment["effects"] for segment in summary["segments"]):
        assert ends(effect).tolist() == ends(effect["plain"]).tolist()


def test_treating_both_sides_of_a_split_claims_what_no_split_would():
    """The two sides' corrections all but cancel, in the total and in its error."""
    model, whole = (fitted(WEAK, effect="difference", max_depth=depth) for depth in (1, 0))
    policy = model.policy()
    assert len(policy["segments"]) == 2 and policy["selection_adjusted"]
    assert ends(policy["total"]["gain"]) == pytest.approx(
        ends(whole.policy()["total"]["gain"]), rel=0.01
    )
    on_own_rows = model.policy(counted(WEAK))
    for own, expected in zip(on_own_rows["segments"], policy["segments"], strict=True):
        assert ends(own["gain"]) == pytest.approx(ends(expected["gain"]), rel=2e-3)


def test_a_gain_follows_its_ratio_at_the_fits_prices_and_at_later_ones():
    priced, unpriced = fitted(WEAK, **PRICES), fitted(WEAK)
    decision = priced.summary()["segments"][1]["decision"]
    found = in_sample(priced).summary()["segments"][1]["decision"]
    assert decision["break_even"] == found["break_even"] == pytest.approx(1.25)
    assert decision["cost"] == found["cost"]
    fall = np.log(found["risk_ratio"]["estimate"] / decision["risk_ratio"]["estimate"])
    # A treated row earns 8 × 0.147 and an untreated one 10 × 0.1, so the gain falls about as much.
    assert 1.0 * fall < found["gain"]["estimate"] - decision["gain"]["estimate"] < 1.176 * fall
    later = unpriced.policy(**PRICES)["segments"][1]["gain"]["estimate"]
    assert later == pytest.approx(priced.policy()["segments"][1]["gain"]["estimate"], rel=0.05)


def test_treat_needs_the_plain_interval_too_and_shows_it():
    """The weaker segment is drawn up past 0, which its own rows do not show."""
    model = fitted([(1_000, 1_078), (1_000, 1_252)], effect="difference")
    weaker = model.summary()["segments"][0]
    (effect,), decision = weaker["effects"], weaker["decision"]
    assert effect["plain"]["ci_low"] < 0 < effect["ci_low"]
    assert decision["action"] == "cannot tell"
    assert decision["gain"]["ci_low"] == effect["plain"]["ci_low"]


@pytest.mark.parametrize(("best", "action"), [(1_100, "cannot tell"), (1_135, "treat")])
def test_the_best_of_eight_arms_needs_dunnetts_value(best, action):
    """Its z is 2.3 or 3.1, beside a critical value of 2.65."""
    model = fitted([(1_000, best, *[1_000] * 7)], effect="difference", max_depth=0)
    decision = model.summary()["decision"]
    assert in_sample(model).summary()["decision"]["action"] == "treat"
    assert (decision["arm"], decision["action"]) == ("1", action)
    assert (decision["gain"]["ci_low"] > 0) == (action == "treat")


def test_a_narrow_winner_claims_less_and_a_clear_one_all():
    narrow, clear = (
        fitted([(1_000, best, *[1_500] * 3)], effect="difference", max_depth=0)
        for best in (1_501, 2_500)
    )
    # The largest of four equal normals is 1.03 of their standard deviations too high.
    bias = 1.03 * np.sqrt(0.15 * 0.85 / 10_000)
    claimed = narrow.summary()["decision"]["gain"]["estimate"]
    assert 0.0501 - claimed == pytest.approx(bias, rel=0.2)
    assert narrow.policy()["total"]["gain"]["estimate"] == pytest.approx(50_000 * claimed)
    assert clear.summary()["decision"]["gain"]["estimate"] == pytest.approx(0.15)


def test_an_overwhelming_split_among_few_clusters_keeps_its_gap():
    frame = sales(1, 4_000, units=True)
    options = {"effect": "elasticity", "within": "product,week", "exposure": "visits"}
    summary = fit(frame.assign(t=frame.price), "member", cluster="product", **options).summary()
    for segment, truth in zip(summary["segments"], (-0.5, -3), strict=True):
        (effect,) = segment["effects"]
        assert abs(effect["estimate"] - effect["plain"]["estimate"]) < 0.02 * 2.5  # of the gap
        assert effect["ci_low"] < truth < effect["ci_high"]


def test_the_best_of_several_depths_claims_less_where_each_has_its_own_ratio():
    """Any discount sells just so much more that each of four depths earns 5% more."""
    frame = store_weeks(lambda off: np.where(off > 0, 1.05 * 6 / (6 - 10 * off), 1))
    model = elasticity(frame, price=10, unit_cost=4)
    assert model.summary()["overall"][0]["response"]["disagrees"]
    ours, found = (own.summary()["decision"]["profit_gain"] for own in (model, in_sample(model)))
    assert 0 < found["estimate"] - ours["estimate"] < found["estimate"] - found["ci_low"]
