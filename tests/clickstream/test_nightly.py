import json

import pandas as pd
import pyarrow as pa
import pytest

from hor_spark import InputError, run, sessionize
from hor_spark.clickstream.days import file_index
from hor_spark.options import StoreOptions
from tests.clickstream import logs, oracle
from tests.clickstream.logs import DATES, MAPPING
from tests.samples import store_in

KEYS = ["user_id", "item_id", "channel", "viewed_at"]


def assert_as_the_oracle(got, tables, first, end):
    """The oracle knows no days. It gets the period's views, and all earlier lines."""
    views, orders = tables["views"], tables["orders"].query("time < @end")
    views = views[views.time.between(first, end - 1)]
    no_items = pd.DataFrame({"item": [], "price": []})
    whole, by_last = (
        oracle.visits(views, orders, tables["users"], no_items, zone=logs.ZONE),
        views.sort_values("time"),
    )
    opens = ~(by_last.groupby(["user", "channel"]).time.diff() <= 600)
    by_last["start"] = by_last.time.where(opens).groupby([by_last.user, by_last.channel]).ffill()
    last = by_last.groupby(["user", "item", "channel", "start"]).time.max()
    closed = last[list(map(tuple, whole[[*KEYS[:3], "start"]].to_numpy()))] + 86_400 < end
    assert 0 < closed.sum() < len(whole)
    expected = whole[closed.to_numpy()].drop(columns="start").set_index(KEYS).sort_index()
    got = got.assign(viewed_at=got.viewed_at.dt.as_unit("s").astype("int64")).set_index(KEYS)
    pd.testing.assert_frame_equal(got.sort_index()[list(expected)], expected, check_dtype=False)


def test_seven_nights_give_the_visits_of_one_run(spark, tmp_path):
    """Two nights are on Spark, and the others in process."""
    tables, source, output = logs.week(), tmp_path / "logs", tmp_path / "out"
    logs.write(tables["users"], source / "users.csv")
    late = {name: logs.on(tables[name], DATES[1])[::3] for name in ("views", "orders")}
    conf = MAPPING | {"source": str(source), "output": str(output), "fit": {"max_depth": 0}}
    conf["publish"] = {"scores": str(tmp_path / "scores")}

    def night(date):
        engine = "spark" if date in (DATES[2], DATES[5]) else "local"
        run(conf, spark, date=date, engine=engine, score_model="tree", keep=2)
        return json.loads((output / "manifest.json").read_text())

    work = {}
    for date in DATES:
        for name in late:
            on_time = logs.on(tables[name].drop(late[name].index), date)
            logs.write(on_time, source / name / f"{date}.csv")
            if date == DATES[5]:
                logs.write(late[name], source / name / "late.csv")
        if date == DATES[0]:
            with pytest.raises(InputError, match="still open"):
                night(date)
            continue
        manifest = night(date)
        work[date] = manifest["work"]
        if date == DATES[3]:
            again = night(date)
            assert (again["model_id"], again["audit"]) == (manifest["model_id"], manifest["audit"])
            assert (again["work"]["days_sessionized"], again["work"]["files_read"]) == ([], 0)

    assert [record["days_sessionized"] for record in work.values()] == [
        [DATES[1], date] if date == DATES[5] else [date] for date in DATES[1:]
    ]
    assert work[DATES[5]]["days_matched"] == [DATES[1], DATES[2], DATES[5]]
    assert work[DATES[6]]["files_read"] == 3  # the night's two, and the views of the day before
    assert len(list((output / "runs").iterdir())) == 2

    nightly = pd.read_parquet(output / manifest["visits"])
    assert sorted(nightly.hor_date.unique()) == DATES[:6]
    scores = pd.read_parquet(tmp_path / "scores")
    assert sorted(map(str, scores.hor_date.unique())) == DATES[:6] and len(scores) == len(nightly)
    whole = logs.write_week(tmp_path / "whole")
    sessionize(whole, MAPPING, engine="local", output=tmp_path / "once", date=DATES[-1])
    once = pd.read_parquet(tmp_path / "once")
    pd.testing.assert_frame_equal(logs.ordered(nightly), logs.ordered(once))
    assert manifest["audit"] == json.loads((tmp_path / "once" / "_audit.json").read_text())
    assert_as_the_oracle(nightly, tables, 0, logs.midnight("2018-03-15"))
    assert nightly.query("user_id == 'bot'").session_id.nunique() == 1


def test_a_window_slides_and_a_changed_file_is_noticed(engine, tmp_path):
    tables, source, output = logs.week(), logs.write_week(tmp_path / "logs"), tmp_path / "visits"
    sessionize(source, MAPPING, engine=engine, output=output, date=DATES[4], window=3)
    tables["orders"] = tables["orders"][::2]
    logs.write(tables["orders"], source / "orders" / "all.csv")
    sessionize(source, MAPPING, engine=engine, output=output, date=DATES[6], window=3)
    first, end = logs.midnight(DATES[4]), logs.midnight("2018-03-15")
    assert_as_the_oracle(pd.read_parquet(output), tables, first, end)
    audit = json.loads((output / "_audit.json").read_text())
    for name, table in (("views", "views"), ("lines", "orders")):
        assert audit[name]["in"] == (tables[table].time >= first).sum()
    assert audit["lines"]["removed"]["earlier_view"] > 0
    with pytest.raises(InputError, match=r"within since 2019-01-01.*2018-03-08 to 2018-03-14"):
        sessionize(source, MAPPING, engine=engine, output=output, since="2019-01-01")


def test_a_value_that_moves_to_another_column_changes_its_days_digest(database):
    same = {"_day": [0, 0], "_time": [0, 0]}
    unset = ("_fate", "_currency", "_time_text", "_complaint")
    same |= dict.fromkeys(unset, pa.nulls(2, pa.string()))
    rows = pa.table({"_file": ["f", "g"], "a": ["x", None], "b": [None, "x"], **same})
    entries = file_index.scan(database, database.given(rows))
    assert entries["f"][0].digest != entries["g"][0].digest


def test_logs_that_reach_up_to_now_have_open_visits(engine):
    ago = pd.Timestamp.now("UTC") - pd.to_timedelta([50, 20, 1], unit="h")
    events = pd.DataFrame({"event_time": ago, "user_id": [1, 2, 3]})
    events = events.assign(event_type="view", product_id=7, price=1.0)
    assert list(logs.visits_on(engine, events, "events").user_id) == ["1"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"date": "20180301"}, "such as 2018-03-01"),
        ({"window": 7}, "give date"),
        ({"date": "2018-03-01", "since": "2018-03-02"}, "is after"),
        ({"require_logs": True}, "give a date"),
        ({"max_drift": 0.1}, "give an output"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(InputError, match=message):
        run("jd", **options)


def test_a_later_night_of_the_jd_layout_on_spark(spark, tmp_path):
    """Its ids and times take the most steps, and its orders have the most columns.

    A filter on the days must multiply neither, or planning would fill the driver.
    """
    store_in(store := tmp_path / "store", StoreOptions(clicks=3_000))
    orders = pd.read_csv(file := store / "JD_order_data.csv", dtype=str, keep_default_na=False)
    file.unlink(), file.mkdir()
    orders = orders.assign(**{f"more{n}": "x" for n in range(20)})
    is_late = orders.order_time >= "2018-03-21"
    orders[~is_late].to_csv(file / "early.csv", index=False)
    sessionize(store, engine="local", output=tmp_path / "nightly", date="2018-03-20", window=14)
    orders[is_late].to_csv(file / "late.csv", index=False)
    for engine, output in (("spark", "nightly"), ("local", "once")):
        sessionize(store, engine=engine, output=tmp_path / output, date="2018-03-21", window=14)
    tables = (logs.ordered(pd.read_parquet(tmp_path / name)) for name in ("nightly", "once"))
    pd.testing.assert_frame_equal(*tables)
