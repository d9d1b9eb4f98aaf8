"""A withheld action is "cannot tell", with its reason, in every output."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hor_spark import HORTree
from hor_spark.engine.magnitudes import Magnitudes
from hor_spark.io.tables.opening import to_spark
from hor_spark.results import from_json
from scripts.studies import pitfalls
from scripts.studies.defaults import fitted
from scripts.studies.pitfalls import Pitfall
from tests.report.test_sql import DATABASES, NAME
from tests.samples import drawn, in_sample

KINDS = {"tree": {}, "forest": {"trees": 20, "max_depth": 3}}


@pytest.mark.parametrize("kind", KINDS)
def test_every_output_has_the_reason(kind):
    table = drawn(pitfalls.uneven_lifts).table[:40_000]
    table = table.assign(y=table.y.mask((table.t == 0) & (table.index % 5 == 0)))
    model = fitted(Pitfall(table, pitfalls.ROLES | pitfalls.PRICES, 0), **KINDS[kind])
    model = from_json(model.to_json().encode(), "a copy")
    summary, scores, policy = model.summary(), model.transform(table, actions=True), model.policy()
    decisions = [summary["decision"], *(segment["decision"] for segment in summary["segments"])]
    withheld = {("cannot tell", "missing_outcomes")}
    assert {(d["action"], d["reason"]) for d in decisions + summary["advice"]["groups"]} == withheld
    assert set(zip(scores.hor_action, scores.hor_reason, strict=True)) == withheld
    assert set(model.segments().reason) == {offer["reason"] for offer in policy["segments"]}
    assert policy["total"]["rows"] == policy.transform(table).hor_offer_1.sum() == 0
    assert model.evaluate(table.fillna(0))["policy"]["treated_share"] == 0
    for report in (str(model), model.to_html(), str(policy)):
        assert "Fill in the blanks (with 0 where nothing happened)" in " ".join(report.split())


@pytest.fixture(scope="module")
def guarded():
    """A model with a split on `tier`, a rare tier, and customers who all got the offer."""
    rng = np.random.default_rng(0)
    pitfall = pitfalls.respelled_category(rng)
    table = pitfall.table.assign(keen=rng.integers(0, 10, len(pitfall.table)))
    table.loc[:2, ["tier", "keen"]] = "platinum", 0
    table = table.assign(t=table.t.mask(table.keen >= 8, 1))
    return Pitfall(table, pitfall.options | {"confounders": "keen", "features": "tier"}, 0)


NEW = pd.DataFrame(
    [
        ("silver", 1, "treat", None),
        (" gold ", 1, "do not treat", None),
        ("Gold", 1, "cannot tell", "unseen_value"),
        (None, 1, "cannot tell", "unseen_value"),
        ("silver", 9, "cannot tell", "no_overlap"),
        ("Gold", 8, "cannot tell", "no_overlap"),
    ],
    columns=["tier", "keen", "action", "reason"],
)


@pytest.mark.parametrize("kind", KINDS)
def test_rows_unlike_any_of_the_fit_get_no_action(guarded, engine, kind, request):
    model, rows = fitted(guarded, id="x", **KINDS[kind]), pa.Table.from_pandas(NEW)
    if engine == "spark":
        rows = to_spark(request.getfixturevalue("spark"), rows)
    scores, offers = (
        [row.asDict() for row in own.collect()] if engine == "spark" else own.to_pylist()
        for own in (model.transform(rows, actions=True), model.policy().transform(rows))
    )
    assert all((r["hor_action"], r["hor_reason"]) == (r["action"], r["reason"]) for r in scores)
    assert all(row["hor_offer_1"] == (row["action"] == "treat") for row in offers)


def test_those_rows_are_counted_and_a_rare_value_keeps_its_pool(guarded, caplog):
    model = fitted(guarded)
    model.transform(NEW, actions=True)
    assert "2 records have a value that the fit never met" in caplog.text
    assert model.policy(NEW)["rows"] == 2
    pooled = model.transform(NEW.assign(tier="platinum")[:1], actions=True)
    assert pooled.hor_reason.isna().all() and "platinum" not in model.to_json()
    assert len(model.transform(NEW[["tier"]])) == len(NEW)  # segments need no confounder


@pytest.mark.parametrize("dialect", DATABASES)
def test_sql_withholds_from_the_same_rows(guarded, dialect, request):
    tiers = ["silver", "gold", "Gold", None, "platinum", "iron"]
    table = guarded.table[guarded.table.keen < 8].rename(columns={"tier": NAME})
    table = table.assign(t=table.t.mask(table[NAME] == "bronze", 1))
    options = {"features": [NAME], "confounders": [NAME]}
    model = fitted(Pitfall(table, guarded.options | options, 0))
    rows = pa.table({"n": range(7), NAME: [*tiers, "bronze"]})
    scored = model.transform(rows, actions=True)
    assert set(scored["hor_reason"].to_pylist()) == {None, "unseen_value", "no_overlap"}
    for column in ("hor_action", "hor_reason", "hor_gain"):
        found = DATABASES[dialect](request, rows, model.to_sql(dialect, column=column), "text")
        assert found == scored[column].to_pylist(), column


def test_spark_ml_gives_the_reason(spark):
    from hor_spark.ml import HOREstimator

    pitfall = drawn(pitfalls.missing_outcomes)
    frame = to_spark(spark, pitfall.table)
    scored = HOREstimator(**pitfall.options, max_depth=0, actions=True).fit(frame).transform(frame)
    found = scored.select("hor_action", "hor_reason").distinct().collect()
    assert list(map(tuple, found)) == [("cannot tell", "missing_outcomes")]


@pytest.mark.parametrize("kind", KINDS)
def test_evaluate_treats_the_rows_whose_action_is_treat(kind):
    pitfall = drawn(pitfalls.uneven_lifts)
    model = fitted(pitfall, **KINDS[kind])
    treated = (model.transform(pitfall.table, actions=True).hor_action == "treat").mean()
    assert 0 < treated == pytest.approx(model.evaluate(pitfall.table)["policy"]["treated_share"])


def test_a_policy_says_how_much_of_its_gain_is_unsure():
    counts = {
        (0, 0): (5_000, 500),
        (0, 1): (5_000, 1_200),
        (1, 0): (5_000, 500),
        (1, 1): (5_000, 640),
    }
    table = pd.DataFrame(
        [
            (x, t, y, bought if y else n - bought)
            for (x, t), (n, bought) in counts.items()
            for y in (0, 1)
        ],
        columns=["x", "t", "y", "n"],
    )
    options = pitfalls.ROLES | pitfalls.PRICES | {"features": "x", "count": "n"}
    policy = in_sample(fitted(Pitfall(table, options, 0))).policy()
    assert policy["unsure_gain"] == pytest.approx(2 * (640 * 8 - 500 * 10))
    assert "Of that gain, 240 comes from offers that we are not sure will pay" in str(policy)
    json.dumps(policy)


sizes = st.lists(st.floats(1e-6, 1e9), min_size=1, max_size=30)


@given(sizes, sizes)
def test_a_fence_lies_in_a_gap_and_no_wide_gap_is_missed(first, second):
    values = np.sort(first + second)
    counted = Magnitudes.of(np.array(first), None).merge(Magnitudes.of(np.array(second), None))
    low, high = counted.fences(8)
    kept = values[(values >= low) & (values < high)]
    assert counted.beyond(low, high) == len(values) - len(kept) < len(values)
    assert (values[values >= high] >= 8 * kept[-1]).all()
    assert (8 * values[values < low] <= kept[0]).all()
    assert (kept[1:] < 8 * 1.5**2 * kept[:-1]).all()  # a bucket spans a factor of up to 1.5


def test_new_prices_need_the_adjusted_and_the_plain_estimate_to_agree():
    """The offer changes a feature. Its ratio is 1.15, and adjusting for the feature gives 1.8."""
    rng, rows = np.random.default_rng(0), 40_000
    is_keen, t = rng.random(rows) < 0.4, rng.integers(0, 2, rows)
    returned = rng.random(rows) < 0.35 + 0.55 * is_keen - 0.3 * t
    y = rng.random(rows) < (0.02 + 0.3 * is_keen) * 1.15**t
    table = pd.DataFrame({"t": t, "y": y, "returned": returned})
    model = HORTree(treatment="t", outcome="y", features="returned", max_depth=0).fit(table)
    assert model.policy(price=20, paid_price=19.9)["total"]["rows"] == rows
    policy = model.policy(**pitfalls.PRICES)
    assert (policy["total"]["rows"], policy["segments"][0]["reason"]) == (0, "estimates_disagree")


def test_rows_that_a_check_doubts_do_not_value_a_policy():
    model = fitted(pitfalls.sound_trial(np.random.default_rng(0)))
    gaps = pitfalls.missing_outcomes(np.random.default_rng(0)).table
    policy = model.policy(gaps)
    assert policy["in_sample"] and policy["total"] == model.policy()["total"]
    assert any(note.startswith("This table cannot confirm the gains") for note in policy["notes"])
    assert set(model.evaluate(gaps)["left_out"]) == {"qini", "policy"}
