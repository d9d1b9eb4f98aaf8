"""A simulated store whose discounts do nothing, from `simulate` to every output."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.contingency_tables import Table2x2

from hor_spark import load, run
from hor_spark.backends.on_duckdb import on_duckdb
from hor_spark.options import StoreOptions
from hor_spark.simulate.world import World
from tests.clickstream.logs import ordered
from tests.samples import QUICK_JVM, store_in

ROOT = Path(__file__).parents[2]
CLICKS = 120_001


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("store")
    store_in(folder, StoreOptions(clicks=CLICKS, odds_ratios=[1], base_rate=0.1))
    return folder


@pytest.fixture(scope="module")
def output(spark, store, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    (folder / "conf.toml").write_text(f'source = "{store}"\nlayout = "jd"\noutput = "out"\n')
    run(folder / "conf.toml", spark)
    return folder / "out"


def read(store, name):
    return pd.read_csv(store / f"JD_{name}_data.csv", dtype=str, keep_default_na=False)


def test_the_store_has_the_layouts_dirt(store):
    clicks, orders, users, items = (read(store, name) for name in ("click", "order", "user", "sku"))
    assert len(clicks) == CLICKS
    assert (clicks.user_ID == "-").mean() == pytest.approx(0.11, abs=0.01)
    assert not clicks.request_time.is_monotonic_increasing
    assert clicks.request_time.str.fullmatch(r"2018-03-\d\d \d\d:\d\d:\d\d").all()
    assert orders.order_time.str.endswith(".0").all()
    assert clicks.user_ID.str.fullmatch(r"[0-9a-f]{10}|-").all()
    assert all(clicks.user_ID.str.fullmatch(form).any() for form in (r"0\d{9}", r"\d+e\d+"))
    assert (~orders.user_ID.isin(clicks.user_ID)).mean() == pytest.approx(0.06, abs=0.02)
    assert orders.duplicated().any()
    assert (orders[orders.gift_item == "1"].final_unit_price.astype(float) < 0).any()
    assert set(users.user_ID) == set(orders.user_ID)
    assert clicks.user_ID.drop_duplicates().isin(users.user_ID).mean() == pytest.approx(
        0.18, abs=0.03
    )
    assert (items.sku_ID.duplicated().sum(), items.duplicated().sum()) == (1, 0)
    assert {"U"} < set(users.age)


def test_sessionizing_recovers_the_true_visits(store, output):
    keys = ["session_id", "item_id"]
    visits = pd.read_parquet(output / json.loads((output / "manifest.json").read_text())["visits"])
    truth = pd.read_parquet(store / "truth_visits.parquet").query("kept")
    truth["discounted"] = truth.discounted.where(truth.bought == 1)
    shared = ["user_id", "channel", "viewed_at", "bought", "discounted"]
    got, expected = (ordered(table)[[*keys, *shared]] for table in (visits, truth))
    pd.testing.assert_frame_equal(got, expected)
    assert len(load(output).summary()["features"]) == 15
    assert visits.education.isna().any() and (visits.user_level == -1).any()
    assert visits.months_since_first_order.between(0, 59).all()


@pytest.mark.parametrize("per", ["visit", "product"])
def test_the_world_has_the_stated_odds_ratios_and_targeting(per):
    options = StoreOptions(
        clicks=300_000,
        base_rate=0.2,
        odds_ratios=[1.5, 4],
        sensitivity_by="gender",
        discount_per=per,
    )
    world = World(options)
    with on_duckdb() as database:
        visits = database.frame(world.visits(world.clicks())).to_pandas()
    shoppers = visits[visits.groupby("person").bought.transform("sum") - visits.bought > 0]
    for segment, rows in shoppers[~shoppers.gift].groupby("segment"):
        low, high = Table2x2(
            pd.crosstab(rows.discounted, rows.bought).to_numpy()
        ).oddsratio_confint(0.001)
        assert low < options.odds_ratios[segment] < high
    margin = 0.01 if per == "visit" else 0.05
    np.testing.assert_allclose(
        visits.groupby("targeted").discounted.mean(), [0.3, 0.5625], atol=margin
    )
    varies = visits.groupby(["item", "week", "targeted"]).discounted.nunique().max() > 1
    assert varies == (per == "visit")


def test_no_output_says_that_useless_discounts_work(cli, output, tmp_path):
    summary = json.loads(cli("show", output, "--format", "json")[1])
    for effect in (*summary["overall"], *(s["effects"][0] for s in summary["segments"])):
        assert effect["range_low"] < 1
        assert effect["estimate"] is effect["ci_low"] is effect["range_high"] is None
    assert all(segment["best_arm"] is None for segment in summary["segments"])
    assert all(split["verdict"] != "certified" for split in summary["splits"])
    segments = pd.read_csv(output / "segments.csv")
    assert segments.estimate.isna().all() and (segments.range_low < 1).all()
    for text in (cli("show", output, "--method")[1], (output / "report.html").read_text()):
        assert text.index("cannot tell whether discounts") < text.index("not evidence")
        assert "users in the user table only" in text
    visits = next(output.glob("runs/*/visits"))
    assert cli("score", output, visits, "--output", tmp_path / "scores.parquet")[0] == 0
    assert pd.read_parquet(tmp_path / "scores.parquet").hor_effect.isna().all()


def test_sessionize_then_fit_equals_run(cli, store, output, tmp_path):
    status, audit, _ = cli("sessionize", store, "--engine", "local", "--output", tmp_path)
    assert (status, "unlisted user" in audit) == (0, True)
    assert json.loads(cli("fit", tmp_path, "--json")[1]) == load(output).summary()
    assert "bought visits only" in cli("fit", tmp_path, "--features", "hour,paid_price")[2]
    everything = json.loads(cli("fit", tmp_path, "--features", "all", "--json")[1])["features"]
    assert set(everything) - set(load(output).summary()["features"]) == {"channel", "viewed_at"}


def test_an_audit_goes_from_the_plan_through_the_pipeline(cli, store, output, tmp_path):
    """The planner's file is filled in from the truth, and joins the one that `simulate` wrote."""
    (tmp_path / "audits").mkdir()
    file = tmp_path / "audits" / "views.csv"
    assert cli("plan-audit", output, "--ratio", 2, "--rows", 500, "--output", file)[0] == 0
    truth = pd.read_parquet(store / "truth_visits.parquet").set_index(["session_id", "item_id"])
    drawn = pd.read_csv(file, dtype=str).drop(columns="discounted")
    drawn = drawn.join(truth.discounted, on=["session_id", "item_id"])
    simulated = pd.read_csv(store / "audited_views.csv", dtype=str)
    pd.concat([drawn, simulated, drawn[:1].assign(user_id="stranger")]).to_csv(file, index=False)

    arguments = ["--source", store, "--audited", file, "--output", tmp_path / "out", "--json"]
    arguments += ["--engine", "local"]
    summary = json.loads(cli("run", "jd", *arguments)[1])
    visits = pd.read_parquet(next(tmp_path.glob("out/runs/*/visits")))
    told = visits.query("bought == 0").set_index(["session_id", "item_id"]).discounted.dropna()
    assert (told == truth.discounted[told.index]).all()
    assert len(simulated) == pytest.approx(0.02 * (visits.bought == 0).sum(), rel=0.2)
    assert 500 + 0.9 * len(simulated) < len(told) == summary["audited"]["audited_rows"]
    assert any(note.startswith("1 of") for note in summary["notes"])
    assert (summary["unbought"], summary["cluster"]) == ("audit", ["user_id", "item_id"])
    assert summary["overall"][0]["ci_low"] < 1 < summary["overall"][0]["ci_high"]


def test_spark_submit_runs_the_job(store, output, tmp_path):
    folder = Path(sys.executable).parent
    command = [folder / "spark-submit", "--master", "local[2]", "--conf", "spark.ui.enabled=false"]
    command += ["--driver-java-options", QUICK_JVM, "--conf", "spark.sql.maxPlanStringLength=1000"]
    command += ["--conf", "spark.sql.shuffle.partitions=3", ROOT / "jobs" / "run.py"]
    command += ["jd", "--unbought", "witness", "--source", store, "--output", tmp_path / "out"]
    path = f"{folder}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "PYSPARK_PYTHON": sys.executable}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stderr[-3_000:]
    # This store's discounts are personal, so the pipeline's witnesses decline, and say so.
    submitted, expected = load(tmp_path / "out").summary(), load(output).summary()
    assert not submitted.pop("instrument")["usable"]
    assert "weak_instrument" in [check["code"] for check in submitted["checks"]]
    unsaid = {"notes": None, "checks": None}
    assert submitted | unsaid == expected | unsaid


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--features", "prise"], "mean 'price'"),
        (["--gap-minutes", "-1"], "gap_minutes"),
        (["--source", "nowhere"], "nowhere does not exist"),
    ],
)
def test_mistakes_stop_a_run_before_any_work(cli, store, tmp_path, arguments, message):
    status, _, err = cli("run", "jd", "--source", store, "--output", tmp_path / "out", *arguments)
    assert (status, message in err, "..." in err) == (2, True, False)
    assert not (tmp_path / "out").exists()
