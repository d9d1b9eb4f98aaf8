from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from scipy.stats import binom

from hor_spark import HORTree
from tests.samples import MIXED, fit, found, mixed_table, respond, two_groups
from tests.tree import oracle

RULES = {
    "default": ({"arms": "best"}, {"corrected": True, "min_cell": 5, "min_ratio": 1.05}),
    "paper": ({"preset": "paper"}, {"corrected": False}),
}


def assert_equals_oracle(frame, rule, engine="local", **limits):
    ours, theirs = RULES[rule]
    ours = ours | {"probabilities": bool((frame.t % 1).any())}
    model = fit(frame, MIXED, engine=engine, **ours, **limits)
    splits, leaves = oracle.grow(oracle.Rows.of(frame, MIXED), **theirs | limits)
    assert oracle.model_partition(model, frame) == oracle.partition(leaves)
    keys = ("depth", "q", "p_adjusted")
    got = sorted([split[key] for key in keys] for split in model.summary()["splits"])
    expected = sorted([depth, q, p] for depth, _, q, p in splits)
    np.testing.assert_allclose(got, expected, rtol=1e-6)
    return len(splits)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("arms", [2, 3])
def test_equals_a_search_over_rows(engine, rule, arms):
    seeds = range(8 if engine == "local" else 1)
    assert sum(assert_equals_oracle(mixed_table(s, 9_000, arms), rule, engine) for s in seeds) > 0


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(
    "limit",
    [
        {"min_leaf": 1_400},
        {"min_share": 0.42},
        {"min_arm": 700},
        {"min_cell": 200},
        {"min_ratio": 3.5},
    ],
    ids=str,
)
def test_limits_equal_a_search_over_rows(rule, limit):
    changed = 0
    for frame in (mixed_table(seed, 6_000) for seed in range(3)):
        assert_equals_oracle(frame, rule, **limit)
        options = RULES[rule][0]
        changed += found(fit(frame, MIXED, **options, **limit)) != found(
            fit(frame, MIXED, **options)
        )
    assert changed


def test_a_fractional_treatment_equals_a_search_over_rows(engine):
    frame = mixed_table(1, 9_000)
    frame["t"] = np.abs(frame.t - np.random.default_rng(0).uniform(0, 0.2, len(frame)))
    assert assert_equals_oracle(frame, "default", engine) > 0


@pytest.mark.parametrize(
    ("base", "options", "multiplier"),
    [
        (0.5, {}, 1 / (1 / 8 + 1 / 2)),  # x alone predicts purchases
        (-0.2, {}, 4),  # nothing does
        (0.5, {"effect": "difference"}, 4),
        (0.5, {"weight": "one"}, 4),
    ],
)
def test_a_feature_that_predicts_purchases_gets_half_the_budget(base, options, multiplier):
    rows = pd.DataFrame(product((0, 1), repeat=6), columns=[*"xabc", "t", "y"]).assign(one=1.0)
    rate = special.expit(rows.x * (base + 0.4 * rows.t))
    rows["n"] = (1_000 * rate.where(rows.y == 1, 1 - rate)).round()
    tree = HORTree(treatment="t", outcome="y", features=[*"xabc"], count="n", **options)
    (split,) = tree.fit(rows).summary()["splits"]
    assert split["p_adjusted"] / split["p_value"] == pytest.approx(multiplier)


@pytest.mark.simulations
def test_noise_is_rarely_split_by_default_and_nearly_always_by_the_paper():
    runs, false = 150, {None: 0, "paper": 0}
    for seed in range(runs):
        generator = np.random.default_rng(seed)
        frame = pd.DataFrame(generator.normal(size=(3_000, 10))).add_prefix("x")
        frame = respond(frame.assign(t=generator.integers(0, 2, 3_000)), 0.4, generator)
        for preset in false:
            false[preset] += bool(fit(frame, "all", preset=preset, max_depth=1).summary()["splits"])
    assert false[None] <= binom.ppf(0.995, runs, 0.05)
    assert false["paper"] > 0.9 * runs


@given(st.integers(0, 1_000), st.floats(0.01, 100), st.floats(-1e6, 1e6))
def test_row_order_shift_and_scale_do_not_matter(seed, scale, shift):
    frame = mixed_table(seed, 1_500)
    moved = frame.sample(frac=1, random_state=seed)
    moved["number"] = moved.number * scale + shift
    expected = oracle.model_partition(fit(frame, MIXED), frame)
    assert oracle.model_partition(fit(moved, MIXED), moved.sort_index()) == expected


def test_a_rare_arm_does_not_block_a_split():
    frame = two_groups(np.repeat([0, 1], 1_000))
    frame.loc[:2, "t"] = 2
    segments = fit(frame).summary()["segments"]
    assert [segment["rule"] for segment in segments] == ["x <= 0", "x > 0"]
    rare = segments[1]["effects"][1]
    assert [rare[key] for key in ("arm", "estimate", "ci_low", "ci_high")] == [
        "2",
        None,
        None,
        None,
    ]


def test_harm_is_floored_with_several_arms_only():
    frame = two_groups(np.repeat([0, 1], 4_000), high=-2)
    frame.loc[(frame.t == 1) & (frame.index % 2 == 0), "y"] = 0  # harmful in both groups
    assert fit(frame).summary()["splits"]
    frame.loc[(frame.t == 1) & (frame.index % 3 == 0), "t"] = 2
    assert not fit(frame, arms="best").summary()["splits"]


def test_depth_zero_is_the_root_alone(engine):
    summary = fit(two_groups(np.repeat([0, 1], 500)), max_depth=0, engine=engine).summary()
    assert [(s["rule"], s["rows"]) for s in summary["segments"]] == [("everybody", 1_000)]
    assert summary["overall"] == summary["segments"][0]["effects"]
