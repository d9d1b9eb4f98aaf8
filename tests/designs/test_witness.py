"""Discounts read off other customers' purchases, against a row-by-row oracle and a known truth."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hor_spark import HORForest, HORTree, InputError, RobustHORTree, load
from hor_spark.designs.instrumented import timeline
from hor_spark.engine.keys import Purpose, column_keys, uniform
from hor_spark.io.tables.opening import to_spark
from scripts.studies import stores
from tests.designs import oracle
from tests.designs.oracle import figures
from tests.samples import flat, in_sample

COLUMNS = stores.ROLES | stores.WITNESS
SMALL = stores.Variant(visits=20_000, products=40, users=900, ratio=1.8, age_factor=2.5)


def store(variant, seed=0):
    return stores.draw(variant, np.random.default_rng(seed))


def fit(table, estimator=RobustHORTree, **options):
    return estimator(**COLUMNS | options).fit(table)


@pytest.fixture(scope="module")
def small():
    return store(SMALL).table


@pytest.fixture(scope="module")
def usual(small):
    fold = (uniform(column_keys(small, ["user"]), 0, Purpose.WITNESS) * 4).astype(int)
    frame = oracle.with_groups(small.to_pandas().assign(fold=fold), "fold")
    return frame, oracle.usual_readings(frame, "fold", 72)


@pytest.fixture(scope="module")
def centred(usual):
    frame, readings = usual
    read = oracle.readings(frame, "fold", 72)
    return frame, oracle.centred(frame, read, ["shelf", "day"], readings)


def down_to_near_changes(expected, report):
    """Return an estimate's figures, with the gap between the two ratios added to its low end."""
    usual, near = (np.log(figures(report[key])) for key in ("per_day", "near_changes"))
    estimate, low, high = expected.figures
    squared = np.log(estimate / low) ** 2 + (near[0] - near[1]) ** 2 - (usual[0] - usual[1]) ** 2
    return [estimate, min(low, estimate * np.exp(near[0] - usual[0] - squared**0.5)), high]


@pytest.fixture(scope="module")
def large():
    return store(replace(stores.PLAIN, visits=200_000, ratio=1.8, age_factor=2.2))


@pytest.mark.short
def test_estimates_and_checks_equal_the_oracles(small, centred, usual, engine):
    model = fit(small, features=["age"], cluster="item", max_depth=1, engine=engine)
    summary, (frame, centring) = model.summary(), centred
    expected, report = oracle.estimate(frame, centring, "item"), summary["instrument"]
    close = {"rel": 1e-5}  # rows hold their readings as float32
    assert figures(summary["overall"][0]) == pytest.approx(
        down_to_near_changes(expected, report), **close
    )
    assert report["strength"] == pytest.approx(min(expected.strengths), **close)
    assert report["coverage"] == len(centring.w) / len(frame)
    assert report["lead_z"] == pytest.approx(oracle.lead_z(frame, centring, "fold", 72), abs=1e-4)
    assert report["traffic_z"] == pytest.approx(oracle.traffic_z(*centred, usual[1]), abs=1e-4)
    near = oracle.near_changes(frame, centring, "fold")
    assert report["near_changes"]["estimate"] == pytest.approx(near, **close)
    segment = model.transform(small)["hor_segment"].to_numpy()
    assert len(summary["segments"]) == 2
    for own in in_sample(model).summary()["segments"]:
        expected = oracle.estimate(frame, centring, "item", segment == own["id"])
        assert figures(own["effects"][0]) == pytest.approx(
            down_to_near_changes(expected, report), **close
        )


def test_rates_and_the_odds_ratio_follow_from_the_risk_ratio(small, centred):
    (effect,), (frame, centring) = fit(small, max_depth=0).summary()["overall"], centred
    read = frame.loc[centring.w.index]
    control = ((read.t == 0) + (read.t == 1) / effect["estimate"]).mean()
    treated = control * effect["estimate"]
    assert [effect["control_rate"], effect["treated_rate"]] == pytest.approx([control, treated])
    odds_ratio = treated / (1 - treated) / (control / (1 - control))
    assert effect["odds_ratio"] == pytest.approx(odds_ratio)
    on_that_scale = fit(small, max_depth=0, effect="odds-ratio").summary()["overall"][0]
    assert on_that_scale["estimate"] == pytest.approx(odds_ratio)


visits = st.lists(
    st.tuples(*(st.integers(0, top) for top in (2, 3, 30, 1, 1))), min_size=1, max_size=40
)


@given(visits, st.integers(1, 12))
def test_a_reading_is_the_nearest_purchase_of_another_fold(rows, hours):
    frame = pd.DataFrame([(0, 0, 0, 1, 1), *rows], columns=["item", "fold", "hour", "t", "y"])
    frame["time"] = pd.to_datetime(frame.hour, unit="h")
    hour, bought = timeline.DAY // 24, frame[frame.y == 1]
    own = (bought[name].to_numpy() for name in ("item", "fold", "t", "y"))
    item, fold, discounted, count = own
    line = timeline.Timeline(
        timeline.Purchases(item, fold, bought.hour.to_numpy() * hour, discounted[None], count),
        hours * hour,
    )
    series = line.series(frame["item"].to_numpy(), frame.fold.to_numpy())
    (found,) = line.reading(series, frame.hour.to_numpy() * hour)
    np.testing.assert_allclose(found, oracle.readings(frame, "fold", hours))


@pytest.mark.parametrize("partitions", [1, 5])
def test_any_partitioning_gives_the_same_model(spark, small, partitions, monkeypatch):
    monkeypatch.setattr("hor_spark.engine.ranges._ROWS_IN_A_RANGE", 7_000)
    options = {"features": ["age", "category"], "max_depth": 1, "holdout": 0.3, "stability": 2}
    shuffled = small.take(np.random.default_rng(partitions).permutation(len(small)))
    frame = to_spark(spark, shuffled).repartition(partitions)
    assert fit(frame, **options).to_json() == fit(small, **options).to_json()


def test_a_best_sellers_visits_stream_past_a_block_at_a_time(small, monkeypatch):
    expected, sizes, joined = fit(small, max_depth=1).to_json(), [], timeline.Witnessing._reader

    def watched(self, purchases):
        read = joined(self, purchases)
        return lambda block: sizes.append(len(block)) or read(block)

    monkeypatch.setattr("hor_spark.engine.ranges.BLOCK_ROWS", 500)
    monkeypatch.setattr(timeline.Witnessing, "_reader", watched)
    assert fit(small, max_depth=1).to_json() == expected
    assert max(sizes) == 500 < small.to_pandas()["item"].value_counts().max()


def test_counts_give_the_model_of_their_rows(small):
    frame = small.to_pandas().assign(n=lambda own: 1 + own.index % 2)
    counted, repeated = fit(frame, count="n"), fit(frame.loc[frame.index.repeat(frame.n)])
    assert counted.summary()["segments"] == repeated.summary()["segments"]


def test_rows_without_a_time_or_a_product_are_left_out(small):
    frame = small.to_pandas()
    again = pd.concat([frame, frame[:600]], ignore_index=True).astype({"item": float})
    place = again.index - len(frame)
    again.loc[(place >= 0) & (place < 300), "time"] = pd.NaT
    again.loc[place >= 300, "item"] = np.nan
    whole = fit(frame, max_depth=0).summary()
    more = fit(again, max_depth=0).summary()
    assert more["overall"][0]["estimate"] == pytest.approx(whole["overall"][0]["estimate"])
    read = [own["instrument"]["coverage"] * own["rows"] for own in (whole, more)]
    assert more["rows"] == whole["rows"] and read[0] == pytest.approx(read[1])
    assert more["left_out"] == {"no item": 300, "no time": 300}


def test_a_csv_file_gives_the_tables_model_and_evaluation(small, tmp_path):
    small.to_pandas().to_csv(tmp_path / "visits.csv", index=False)
    model = fit(tmp_path / "visits.csv")
    assert model.model_id == fit(small).model_id
    assert model.evaluate(tmp_path / "visits.csv") == model.evaluate(small)


def test_days_end_at_the_stores_midnight(small, engine):
    clock, zone = small.to_pandas(), "Etc/GMT+8"
    instants = clock.assign(time=clock.time.dt.tz_localize(zone))
    expected = fit(clock, max_depth=0).summary()["overall"]
    stated = fit(instants, max_depth=0, day_zone=zone, engine=engine).summary()
    assert flat(stated["overall"][0]) == pytest.approx(flat(expected[0]))
    unstated = fit(instants, max_depth=0, engine=engine).summary()
    is_noted = any("set day_zone" in note for note in unstated["notes"])
    assert (unstated["overall"] == stated["overall"], is_noted) == (
        engine == "local",
        engine == "spark",
    )


def test_each_guest_is_a_customer_of_its_own(small):
    frame = small.to_pandas()
    guests, known = (
        fit(own, max_depth=0).summary()["overall"][0]
        for own in (frame.assign(user=frame.user.where(frame.user % 4 == 0)), frame)
    )
    assert guests["ci_high"] == pytest.approx(known["ci_high"], rel=0.1)


def test_an_evaluation_reads_what_the_fit_reads(small):
    frame, model = small.to_pandas(), fit(small, max_depth=0)
    renamed = frame.rename(columns={"user": "household", "item": "sku"})
    expected = model.evaluate(frame)["overall"]
    assert model.evaluate(frame.fillna({"t": 0}))["overall"] == expected
    assert model.evaluate(renamed, user="household", item="sku")["overall"] == expected


def test_weak_readings_give_the_papers_tree_and_say_why(engine):
    table = store(replace(stores.COUPONS_ONLY, visits=15_000, products=40)).table
    options = {"features": ["age"], "max_depth": 1, "gamma": 0.1, "engine": engine}
    model = fit(table, **options)
    ambiguous = RobustHORTree(**stores.ROLES | options, cluster="user,item").fit(table)
    summary = model.summary()
    assert model.model_id == ambiguous.model_id and summary["unbought"] == "ambiguous"
    assert not summary["instrument"]["usable"] and summary["instrument"]["strength"] < 4
    assert summary["overall"][0]["estimate"] is None
    assert "say too little" in str(model).split("\n\n")[1]


def test_weak_readings_stop_a_forest():
    table = store(replace(stores.COUPONS_ONLY, visits=15_000, products=40)).table
    with pytest.raises(InputError, match=r"say too little.*A forest needs an estimate"):
        fit(table, HORForest, trees=2)


def test_a_log_without_any_witness_is_declined(small):
    own_product = small.set_column(1, "item", pa.array(np.arange(len(small))))
    report = fit(own_product, max_depth=0).summary()["instrument"]
    assert (report["usable"], report["coverage"]) == (False, 0)


def test_weekend_products_do_not_bias_the_segments():
    """Half of the products sell mostly at weekends, and are promoted then. R is 1 or 2, by user."""
    rng, rows = np.random.default_rng(0), 400_000
    item, day, user = (rng.integers(0, top, rows) for top in (100, 140, 9_000))
    weekend, keen = day % 7 >= 5, item % 2 == 0
    chance = np.where((np.arange(140) % 7 >= 5) & (np.arange(100)[:, None] % 2 == 0), 0.7, 0.2)
    t = (rng.random(chance.shape) < chance)[item, day]
    y = rng.random(rows) < np.where(weekend & keen, 0.15, 0.05) * np.where(t & weekend, 2, 1)
    time = pd.to_datetime(day + rng.random(rows), unit="D")
    frame = pd.DataFrame({"item": item, "user": user, "time": time, "y": y, "weekend": weekend})
    model = fit(frame.assign(t=np.where(y, t, np.nan)), features=["weekend"], witness_hours=3)
    truth = {"weekend = false": 1, "weekend = true": 2}
    segments = {own["rule"]: own["effects"][0] for own in model.summary()["segments"]}
    for rule, ratio in truth.items():
        assert segments[rule]["ci_low"] < ratio < segments[rule]["ci_high"]


def test_decisions_count_money(large):
    model = fit(large.table, features=["age"], max_depth=1, price=10, paid_price=6)
    young, old = (own["decision"] for own in model.summary()["segments"])
    assert young["break_even"] == pytest.approx(10 / 6, abs=0.05)  # net; the truths are 1.2 and 2.7
    gross = fit(large.table, features=["age"], max_depth=1, price=10, paid_price=6, market="")
    assert gross.summary()["segments"][0]["decision"]["break_even"] == pytest.approx(10 / 6)
    assert (young["action"], old["action"]) == ("do not treat", "treat")


def test_a_forest_ranks_by_the_true_effect(large):
    model = fit(large.table, HORForest, trees=10, max_depth=2, features=["age", "hour"])
    assert model.summary()["out_of_bag"][0]["better_than_chance"]
    effect = model.transform(large.table)["hor_effect"].to_numpy()
    high = large.ratio > 1.8
    assert effect[~high].mean() < 1.8 < effect[high].mean()


def test_an_evaluation_finds_drift_and_only_that(large):
    model = fit(large.table, features=["age"], max_depth=1)
    same = model.evaluate(large.table)
    for own in same["segments"]:
        assert own["effects"][0]["estimate"] == pytest.approx(
            own["effects"][0]["fitted"]["plain"]["estimate"]
        )
    assert same["drift"] is False and same["unbought"] == "witness"
    assert same["qini"][0]["area"]["ci_low"] > 0 < same["policy"]["against_nobody"]["ci_low"]
    turned = store(replace(stores.PLAIN, visits=200_000, ratio=1.8, age_factor=1 / 2.2), 1)
    assert model.evaluate(turned.table)["drift"]
    assert model.evaluate(large.known())["unbought"] is None
    weak = model.evaluate(store(replace(stores.COUPONS_ONLY, visits=15_000, products=40)).table)
    assert weak["unbought"] == "ambiguous" and "say too little" in str(weak)


def test_the_report_shows_the_evidence(large, tmp_path):
    fit(large.table, max_depth=0).save(tmp_path)
    model, frame = load(tmp_path), large.known().to_pandas()
    assert json.loads(model.to_json())["format_version"] == 5
    report = model.summary()["instrument"]
    own = frame[frame["item"] == int(report["example"]["item"])]
    by_day = own.groupby(own.time.dt.strftime("%Y-%m-%d")).agg({"t": "mean", "y": "sum"})
    days = pd.DataFrame(report["example"]["days"]).set_index("date")
    assert list(days.bought) == list(by_day.y) and (days.reading - by_day.t).abs().max() < 0.5
    rates = pd.DataFrame(report["around_start"]).set_index("day").rate
    assert rates.loc[1:4].min() > 1.3 * rates.loc[-5:-2].max()
    page = model.to_html()
    for kind in ("readings", "start"):
        assert "<svg" in page.partition(f'<section id="{kind}">')[2].partition("</section>")[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": None}, "time is required"),
        ({"time": "hour"}, "cannot serve as time"),
        ({"item": "product"}, "no column 'product'"),
        ({"cluster": "user"}, "cluster must hold 'item'"),
        ({"user": "item"}, "both user and item"),
        ({"effect": "difference"}, "cannot give effect='difference'"),
        ({"weight": "price"}, "weight cannot go with an instrument"),
        ({"strata": "brand"}, "strata need every row's treatment"),
        ({"confounders": "age"}, "confounders need every row's treatment"),
        ({"within": "brand"}, "within is for unbought='instrument'"),
        ({"unbought": None}, "user is for unbought='witness'"),
        ({"estimator": HORTree}, "Use RobustHORTree"),
    ],
    ids=str,
)
def test_what_cannot_work_is_refused_with_the_reason(small, options, message):
    with pytest.raises(InputError, match=message):
        fit(small, **options)
