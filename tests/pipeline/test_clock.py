"""Days end at the store's midnight, whether its times are instants or readings of its own clock."""

import numpy as np
import pandas as pd
import pytest
from pyarrow import parquet

from hor_spark import RobustHORTree, run, sessionize

ZONE = "Etc/GMT+8"
ROLES = {"treatment": "discounted", "outcome": "bought", "features": ["hour"], "max_depth": 0}
ROLES |= {"unbought": "witness", "user": "user_id", "item": "item_id", "time": "viewed_at"}
KEYS = {"user": "user_id", "item": "item_id", "time": "viewed_at"}
MAPPING = {
    "views": KEYS | {"path": "views.csv"},
    "orders": KEYS | {"path": "orders.csv", "original_price": "listed", "final_price": "paid"},
}


def visits(count=30_000):
    """On every other day the whole store sells more, and discounts more. They do nothing."""
    generator = np.random.default_rng(0)
    seconds = generator.integers(0, 30 * 86_400, count)
    day, item = seconds // 86_400, generator.integers(0, 20, count)
    on_sale = generator.random((30, 20)) < np.where(np.arange(30) % 2, 0.8, 0.2)[:, None]
    bought = generator.random(count) < np.where(day % 2, 0.5, 0.15)
    return pd.DataFrame(
        {
            "user_id": np.arange(count),
            "item_id": item,
            "viewed_at": pd.Timestamp("2026-03-01") + pd.to_timedelta(seconds, "s"),
            "hour": seconds // 3_600 % 24,
            "bought": bought,
            "discounted": np.where(bought, on_sale[day, item], np.nan),
        }
    )


VISITS = visits()


def write_logs(folder, times):
    folder.mkdir()
    views = VISITS.assign(viewed_at=times)
    views[[*KEYS.values()]].to_csv(folder / "views.csv", index=False)
    orders = views[views.bought].assign(listed=10, paid=lambda rows: 10 - rows.discounted)
    orders.to_csv(folder / "orders.csv", index=False)
    return folder


def ratio(model):
    (overall,) = model.summary()["overall"]
    return pytest.approx(overall["estimate"], rel=0.02)


def fit(data, **options):
    return RobustHORTree(**ROLES | options).fit(data)


@pytest.fixture(scope="module")
def by_the_clock():
    (overall,) = fit(VISITS).summary()["overall"]
    assert overall["ci_low"] < 1 < overall["ci_high"]
    as_if_utc = VISITS.assign(viewed_at=VISITS.viewed_at.dt.tz_localize("UTC"))
    assert fit(as_if_utc, day_zone=ZONE).summary()["overall"][0]["ci_low"] > 1
    return overall["estimate"]


def test_times_without_a_zone_are_the_stores_clock(by_the_clock, engine):
    model = fit(VISITS, day_zone=ZONE, engine=engine)
    assert model.summary()["overall"][0]["estimate"] == pytest.approx(by_the_clock)


def test_so_are_those_of_logs(by_the_clock, engine, tmp_path):
    source = write_logs(tmp_path / "logs", VISITS.viewed_at)
    options = {"unbought": "witness", "max_depth": 0, "day_zone": ZONE, "engine": engine}
    assert ratio(run(MAPPING, source=source, **options)) == by_the_clock


@pytest.mark.parametrize("logs", ["clock", "instants", "stated UTC"])
def test_a_visit_tables_times_are_utc_however_it_is_read(by_the_clock, tmp_path, logs):
    instants = VISITS.viewed_at.dt.tz_localize(ZONE).dt.tz_convert("UTC")
    times, options = {
        "clock": (VISITS.viewed_at, {"time_zone": ZONE}),
        "instants": (instants, {}),
        "stated UTC": (instants.dt.tz_localize(None), {"time_zone": "UTC"}),
    }[logs]
    folder = tmp_path / "visits"
    source = write_logs(tmp_path / "logs", times)
    sessionize(source, MAPPING, engine="local", output=folder, **options)
    for read in (str, parquet.read_table, pd.read_parquet):
        assert ratio(fit(read(folder), day_zone=ZONE)) == by_the_clock
