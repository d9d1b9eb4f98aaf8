"""Options combine on both engines, or are refused with the reason. None is ignored."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hor_spark import HORForest, HORTree, InputError, RobustHORTree, load
from tests.samples import MIXED, fit, found, hidden_log, mixed_table


def described(frame, seed=0):
    generator, rows = np.random.default_rng(seed), len(frame)
    return frame.assign(
        row=np.arange(rows) * 7,
        user=generator.integers(0, 700, rows).astype(str),
        item=generator.integers(0, 500, rows),
        store=generator.choice(["n", "s", None], rows),
        age=generator.integers(0, 12, rows),
        w=generator.choice([0.3, 1.0, 2.5], rows),
        n=generator.integers(0, 4, rows),
    )


TABLE, LOG = described(mixed_table(3, 9_000, arms=3)), described(hidden_log(0))
EACH = {
    "effect": st.sampled_from(["risk-ratio", "difference"]),
    "holdout": st.just(0.4),
    "cluster": st.sampled_from(["user", "user,item"]),
    "weight": st.just("w"),
    "count": st.just("n"),
}
KNOWN = {"arms": st.just("best"), "strata": st.just("store"), "confounders": st.just("age")}
KINDS = {
    "tree": (HORTree, TABLE, MIXED, {"max_depth": 2}),
    "stable tree": (HORTree, TABLE, MIXED, {"max_depth": 2, "stability": 2}),
    "forest": (HORForest, TABLE, MIXED, {"max_depth": 2, "trees": 4}),
    "robust": (
        RobustHORTree,
        LOG,
        "a,b,c",
        {"score_column": "score", "stability": 2, "gamma": 0.01},
    ),
}


def fit_kind(kind, data=None, **options):
    estimator, table, features, own = KINDS[kind]
    return fit(table if data is None else data, features, estimator, id="row", **own | options)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=12)
@given(data=st.data())
@pytest.mark.slow
def test_every_option_changes_the_result(kind, data):
    choices = EACH if kind == "robust" else EACH | KNOWN
    options = data.draw(st.fixed_dictionaries({}, optional=choices).filter(bool))
    dropped = data.draw(st.sampled_from(sorted(options)))
    model = fit_kind(kind, **options)
    json.dumps(model.summary(), allow_nan=False)
    assert model.model_id in str(model)
    assert model.model_id != fit_kind(kind, **options | {dropped: None}).model_id


ALL = {"holdout": 0.4, "cluster": "user,item", "weight": "w", "count": "n"}
TOGETHER = [
    ("stable tree", ALL | {"effect": "difference", "arms": "any", "strata": "store"}),
    ("tree", {"confounders": "age,colour", "holdout": 0.3, "count": "n", "effect": "risk-ratio"}),
    ("forest", ALL | {"confounders": "age"}),
    ("robust", ALL | {"effect": "risk-ratio"}),
]


@pytest.mark.parametrize(("kind", "options"), TOGETHER, ids=[kind for kind, _ in TOGETHER])
def test_both_engines_give_one_model(spark, tmp_path, kind, options):
    frame = spark.createDataFrame(KINDS[kind][1]).repartition(3)
    local = fit_kind(kind, **options)
    assert fit_kind(kind, frame, **options).to_json() == local.to_json()
    local.save(tmp_path)
    assert load(tmp_path).summary() == local.summary()


@pytest.mark.parametrize(
    "options",
    [
        {"effect": "difference", "weight": "w"},
        {"effect": "risk-ratio", "strata": "store", "arms": "any"},
        {"cluster": "user,item", "holdout": 0.5, "stability": 3},
    ],
    ids=str,
)
def test_counts_give_the_model_of_their_rows(engine, options):
    expanded = TABLE.loc[TABLE.index.repeat(TABLE.n)]
    options = {"cluster": "", "confounders": ""} | options  # copies of a row are no random trial
    counted = fit(TABLE, MIXED, count="n", engine=engine, **options)
    assert counted.summary()["splits"]
    assert found(counted) == found(fit(expanded, MIXED, **options))


def test_a_count_is_divided_by_a_holdout_and_a_bootstrap():
    cells = {"x": [0] * 4 + [1] * 4, "t": [0, 0, 1, 1] * 2, "y": [0, 1] * 4}
    table = pd.DataFrame(cells | {"n": np.array([9, 3, 9, 3, 9, 3, 6, 6]) * 10**5})
    summary = fit(table, count="n", holdout=0.25, stability=5).summary()
    assert summary["holdout"]["held_rows"] == pytest.approx(table.n.sum() / 4, rel=0.005)
    estimates = [segment["effects"][0]["estimate"] for segment in summary["segments"]]
    assert estimates == pytest.approx([1, 3], rel=0.03)
    assert summary["splits"][0]["stability"]["same_place"] == 1


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("tree", {"effect": "difference", "min_ratio": 2}, "set min_difference"),
        ("tree", {"effect": "difference", "continuity": 1}, "no part in a difference"),
        ("tree", {"min_difference": 1}, "For a ratio, set min_ratio"),
        ("tree", {"trees": 5}, "Use HORForest"),
        ("tree", {"max_features": 2}, "for a forest"),
        ("tree", {"cluster": "user,item,store"}, "at most 2"),
        ("tree", {"cluster": "usr"}, "mean 'user'"),
        ("tree", {"weight": "number"}, "'number' holds -"),
        ("tree", {"weight": "gappy"}, "'gappy' holds nan"),
        ("tree", {"strata": "row"}, "limit of 1,000"),
        ("tree", {"strata": "t"}, "both treatment and strata"),
        ("tree", {"confounders": "y"}, "both outcome and confounders"),
        ("tree", {"holdout": 1e-9}, "too few rows"),
        ("forest", {"stability": 5}, "resamples already"),
        ("forest", {"trees": 2_000, "max_depth": 20, "strata": "age"}, "limit of 4,000,000"),
        ("robust", {"strata": "store"}, "strata need every row's treatment"),
        ("robust", {"confounders": "age"}, "confounders need every row's treatment"),
    ],
    ids=str,
)
def test_refusals_give_their_reason(kind, options, message):
    with pytest.raises(InputError, match=message):
        fit_kind(kind, **options)


def test_rows_of_weight_zero_and_missing_clusters_are_reported():
    frame = TABLE.assign(w=TABLE.w.where(TABLE.index >= 10, 0))
    summary = fit(frame, MIXED, weight="w", cluster="store").summary()
    assert (summary["rows"], summary["left_out"]) == (len(frame) - 10, {"weight 0": 10})
    assert f"have {frame.store[10:].isna().sum():,} blanks" in summary["notes"][1]
