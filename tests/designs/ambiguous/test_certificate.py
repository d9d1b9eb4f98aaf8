"""Certificates and ranges against searches that share no code with them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.stats import chi2

from hor_spark import InputError, RobustHORTree
from tests.samples import fit, hidden_log


def two_children(unbought, full_price, discounted, **columns):
    cells = {"x": [0, 1] * 3, "t": [None, None, 0, 0, 1, 1], "y": [0, 0, 1, 1, 1, 1]}
    repeated = {name: list(values) * 3 for name, values in columns.items()}
    return pd.DataFrame(
        cells | {"n": [*unbought, *full_price, *discounted], "score": 0.9} | repeated
    )


def robust(table, **options):
    return fit(table, "x", RobustHORTree, count="n", score_column="score", **options).summary()


def by_hand(unbought, full_price, discounted, share):
    """A child's log odds ratio and its variance."""
    n = np.broadcast_arrays(unbought * (1 - share), full_price, unbought * share, discounted)
    n00, n01, n10, n11 = np.array(n) + 0.5
    return np.log(n11 * n00 / (n10 * n01)), 1 / n00 + 1 / n01 + 1 / n10 + 1 / n11


def pair(low, high):
    return st.tuples(st.integers(low, high), st.integers(low, high))


@settings(max_examples=25)
@given(pair(2_000, 50_000), pair(100, 900), pair(100, 900), pair(10, 60))
def test_breakdown_gamma_equals_a_grid_search(unbought, full_price, discounted, percents):
    reference = np.array(percents) / 100
    table = two_children(unbought, full_price, discounted, guess=reference)
    summary = robust(table, reference="guess", gamma=0.01)
    assume(summary["splits"] + summary["undone"])
    (split,) = summary["splits"] + summary["undone"]

    shares = np.meshgrid(*[np.linspace(0, 1, 1_001)] * 2, indexing="ij")
    (left, v_left), (right, v_right) = map(by_hand, unbought, full_price, discounted, shares)
    q = (left - right) ** 2 / (v_left + v_right)
    fails = (q < chi2.isf(0.05, 1)) | (np.abs(left - right) < np.log(1.05))
    weights = np.array(unbought) / sum(unbought)
    distance = sum(
        w * np.abs(s - start) for w, s, start in zip(weights, shares, reference, strict=True)
    )
    nearest = distance[fails].min()
    assert nearest - 0.001 <= split["breakdown_gamma"] <= nearest + 2e-5
    assert (split["verdict"] == "certified") == (split["breakdown_gamma"] > 0.01)
    for point in split["gamma_curve"]:
        assert point["p_any"] >= point["p_sampled"] * 0.99
        if point["gamma"] < 0.99 * split["breakdown_gamma"]:
            assert point["p_any"] < split["level"] == 0.05
        elif point["gamma"] > 1.2 * nearest + 0.01:
            assert point["p_any"] > 0.05


@pytest.mark.parametrize("belief", [{}, {"reference": "flat", "share": 0.3}])
def test_no_scenario_nearer_than_the_breakdown_undoes_the_split(belief):
    log = hidden_log(1, 30_000)
    log["score"] = log.groupby("b").score.transform("mean")

    def first(gamma):
        options = {"score_column": "score", "scenarios": 5_000, "max_depth": 1, "gamma": gamma}
        summary = fit(log, "a,b,c", RobustHORTree, **options, **belief).summary()
        return (summary["splits"] + summary["undone"])[0]

    breakdown = first(0)["breakdown_gamma"]
    inside, outside = first(0.999 * breakdown), first(1.001 * breakdown)
    assert breakdown > 0.05
    assert (inside["verdict"], inside["worst_p_adjusted"] <= 0.05) == ("certified", True)
    assert outside["verdict"] != "certified"
    curve = inside["gamma_curve"]
    assert breakdown in [point["gamma"] for point in curve]
    assert (np.diff([[p["p_sampled"], p["p_any"]] for p in curve], axis=0) >= 0).all()


COUNTS = (100_000, 300_000), (3_000, 9_000), (2_000, 18_000)


def test_the_certified_adversary_keeps_certified_splits_only(engine):
    stated = {"reference": "flat", "share": 0.3, "engine": engine}
    kept = robust(two_children(*COUNTS), gamma=0.02, adversary="certified", **stated)
    assert [split["verdict"] for split in kept["splits"]] == ["certified"]
    assert kept["audit_plans"] == [] and "30.0% chance" in kept["assumption"]
    sampled = robust(two_children(*COUNTS), gamma=0.1, adversary="sampled", **stated)
    undone = robust(two_children(*COUNTS), gamma=0.1, **stated)
    assert undone["undone"][0]["verdict"] == "sampled"
    assert "not established" in undone["undone"][0]["reason"]
    assert [split["verdict"] for split in sampled["splits"]] == ["sampled"]
    assert (undone["splits"], len(undone["undone"]), len(undone["audit_plans"])) == ([], 1, 3)


@pytest.mark.parametrize(
    ("belief", "left", "right"),
    [
        (
            {"reference": "flat", "share": (0.29, 0.31), "gamma": 0.01},
            (0.26, 0.34),
            (0.3 - 0.04 / 3, 0.3 + 0.04 / 3),
        ),
        ({"reference": "guess", "gamma": 0.015}, (0.19, 0.31), (0.28, 0.32)),
        # The other child can take at most its purchases' rate: 2/3 on the right, 0.4 on the left.
        ({"share": 0.3, "gamma": 0}, (0, 0.4), ((0.3 - 0.25 * 0.4137) / 0.75, 0.4)),
    ],
    ids=["flat", "column", "share"],
)
def test_ranges_are_the_envelope_over_the_allowed_shares(belief, left, right):
    summary = robust(two_children(*COUNTS, guess=[0.25, 0.3]), **belief)
    for side, (segment, shares) in enumerate(zip(summary["segments"], (left, right), strict=True)):
        value, variance = by_hand(*(counts[side] for counts in COUNTS), np.array(shares))
        low, high = np.exp(value + np.array([1.96, -1.96]) * np.sqrt(variance))[::-1]
        (effect,) = segment["effects"]
        assert effect["range_low"] == pytest.approx(low, rel=1e-3)
        assert effect["range_high"] == (pytest.approx(high, rel=1e-3) if shares[0] else None)


@pytest.mark.parametrize("share", [0.05, (0.2, 0.25), 0.97])
def test_scenarios_have_the_stated_share(share):
    found = robust(two_children(*COUNTS), share=share)["scenarios"]
    for key in ("treated_share_mean", "reference_share", "worst_case_share"):
        assert np.min(share) - 1e-9 <= found[key] <= np.max(share) + 1e-9
    assert found["count"] == 160


def test_a_reference_column_gives_one_model_on_both_engines(spark):
    log = hidden_log(0, 20_000).assign(guess=lambda rows: 0.25 + 0.06 * rows.b)
    options = {"reference": "guess", "gamma": 0.01, "compare_imputations": True}
    model = fit(log, "a,b,c", RobustHORTree, **options)
    assert model.summary()["reference"]["share"] == pytest.approx(
        log.guess[log.y == 0].mean(), abs=1e-4
    )
    assert len(model.summary()["splits"] + model.summary()["undone"]) > 1
    frame = spark.createDataFrame(log).repartition(3)
    assert fit(frame, "a,b,c", RobustHORTree, **options).to_json() == model.to_json()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": "flat"}, "needs share"),
        ({"reference": "flatt"}, "no column 'flatt'.*'flat'"),
        ({"reference": "guess", "share": 0.9}, "cannot both be true"),
        ({"reference": "wild"}, "'wild' holds 1.5"),
        ({"share": (0.5, 0.2)}, "lowest and then a highest"),
        ({"share": 30}, "less than or equal to 1"),
        ({"treated_share": 0.3}, "for unbought='untargeted'"),
        ({"unbought": "audit"}, "'score_column' can only be set for unbought='ambiguous'"),
    ],
    ids=str,
)
def test_beliefs_that_cannot_hold_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        robust(two_children(*COUNTS, guess=[0.25, 0.3], wild=[0.5, 1.5]), **options)


@pytest.mark.parametrize(
    ("belief", "note"),
    [
        ({"reference": "flat", "share": (0.2, 0.4), "gamma": 0.03}, "allows more doubt"),
        ({"share": (0.7, 0.9)}, "is above"),
    ],
)
def test_a_range_covers_the_whole_stated_share_and_doubts_are_noted(belief, note):
    summary = robust(two_children(*COUNTS), **belief)
    high, low = np.exp(by_hand(*map(sum, COUNTS), np.array(belief["share"]))[0])
    assert summary["overall"][0]["range_low"] < low < high < summary["overall"][0]["range_high"]
    assert f"share {note}" in summary["notes"][0]
