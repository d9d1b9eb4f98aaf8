import hashlib
import json

import numpy as np
import pandas as pd
import pytest

from hor_spark import sessionize
from tests.clickstream import oracle
from tests.clickstream.logs import ordered

# The night in which New York's clocks went forward.
START = int(pd.Timestamp("2018-03-10 23:00", tz="UTC").timestamp())
IDS = ["0012345678", "12345678", "123e456789", "1e3", "1000", "00ab"]
MAPPING = {
    "views": {"path": "views.csv", "user": "user", "item": "item", "time": "time"}
    | {"channel": "channel", "price": "price"},
    "orders": {"path": "orders.csv", "user": "user", "item": "item", "time": "time"}
    | {"order": "order", "original_price": "original", "final_price": "final"}
    | {"quantity": "quantity", "gift": "gift", "cancelled": "cancelled"},
    "users": {"path": "users.csv", "user": "user", "features": {"level": "level"}},
    "items": {"path": "items.csv", "item": "item", "price": "price"},
}


def generated(seed, size=1_500):
    """Times lie on a 5-minute grid, give or take a second: ties and exact gaps abound."""
    generator = np.random.default_rng(seed)
    users = [*IDS, *(f"u{n}" for n in range(6))]

    def times(count):
        burst = generator.choice([0, 7 * 3_600, 86_400, 86_400 + 4_000, 3 * 86_400], count)
        jitter = generator.choice([0, 0, 0, 1], count)
        return (START + burst + 300 * generator.integers(0, 26, count) + jitter).astype(float)

    views = pd.DataFrame(
        {
            "user": generator.choice([*users, None], size),
            "item": generator.choice([*IDS, "unsold"], size),
            "channel": generator.choice(["app", "pc"], size),
            "time": np.where(generator.random(size) < 0.02, np.nan, times(size)),
            "price": generator.choice([np.nan] * 6 + [0, 8, 9], size),
        }
    )
    count = size // 5
    orders = pd.DataFrame(
        {
            "order": [f"o{n:04}" for n in generator.permutation(count)],
            "user": generator.choice([*users, "stranger"], count),
            "item": generator.choice(IDS, count),
            "time": times(count),
            "original": generator.choice([10.005] * 12 + [12.0, 0.0], count),
            "final": generator.choice([10.0, 10.0, 9.999, 7.5, -1.0], count),
            "quantity": generator.integers(1, 4, count),
            "gift": generator.random(count) < 0.05,
            "cancelled": generator.random(count) < 0.05,
        }
    )
    restless = orders.item == IDS[0]
    orders.loc[restless, "original"] = generator.integers(10, 30, restless.sum())
    return {
        "views": pd.concat([views, views[:30]]),
        "orders": pd.concat([orders, orders[:20]]),
        "users": pd.DataFrame({"user": [*IDS, *IDS[:2]], "level": [1, 2, 3, 4, 5, 6, 1, 9]}),
        "items": pd.DataFrame({"item": IDS[1:4], "price": [20.0, np.nan, 30.0]}),
    }


def write(tables, folder):
    for name, table in tables.items():
        if "time" in table:
            text = pd.to_datetime(table.time, unit="s").dt.strftime("%Y-%m-%dT%H:%M:%SZ")
            table = table.assign(time=text.fillna("never"))
        table.to_csv(folder / f"{name}.csv", index=False)


@pytest.mark.parametrize(
    ("seed", "options", "settings"),
    [
        (0, {}, {}),
        (1, {"time_zone": "America/New_York"}, {"zone": "America/New_York"}),
        (
            2,
            {"preset": "paper", "time_zone": "Asia/Kolkata"},
            {"paper": True, "zone": "Asia/Kolkata"},
        ),
        (3, {"gap_minutes": 5, "order_hours": 0.5}, {"gap": 300, "reach": 1_800}),
    ],
)
def test_both_engines_equal_the_pandas_oracle(
    spark, tmp_path, seed, options, settings, monkeypatch
):
    if seed % 2:  # about half of the users then count as hot
        monkeypatch.setattr("hor_spark.clickstream.days.daily.HOT_VIEWS", 115)
    tables = generated(seed)
    write(tables, tmp_path)
    sessionize(tmp_path, MAPPING, spark, output=tmp_path / "visits", **options)
    sessionize(tmp_path, MAPPING, engine="local", output=tmp_path / "local", **options)
    got, expected = pd.read_parquet(tmp_path / "visits"), oracle.visits(**tables, **settings)
    local = pd.read_parquet(tmp_path / "local")
    pd.testing.assert_frame_equal(ordered(local), ordered(got), check_exact=True)

    got["viewed_at"] = got.viewed_at.dt.as_unit("s").astype("int64")
    expected["session_id"] = [
        hashlib.md5(f"{v.user_id}\x1f{v.channel}\x1f{int(v.start)}000000".encode()).hexdigest()
        for v in expected.itertuples()
    ]
    assert set(got) == set(expected) - {"start"}
    got, expected = (
        t[list(got)].set_index(["session_id", "item_id"]).sort_index() for t in (got, expected)
    )
    pd.testing.assert_frame_equal(got, expected, check_dtype=False, atol=1e-8)

    audit = json.loads((tmp_path / "visits" / "_audit.json").read_text())
    assert audit == json.loads((tmp_path / "local" / "_audit.json").read_text())
    assert (audit["views"]["in"], audit["lines"]["in"]) == (
        len(tables["views"]),
        len(tables["orders"]),
    )
    assert (audit["visits"]["in"], audit["visits"]["out"]) == (audit["views"]["out"], len(expected))
    assert audit["lines"]["removed"]["duplicate"] == 20
    assert audit["views"]["removed"]["no_user"] == tables["views"].user.isna().sum()
    assert audit["sessions"] == len(expected.groupby("session_id"))
    assert audit["users"] == {"keys": 6, "duplicate_rows": 2, "conflicting_keys": 1}
    if "paper" in settings:
        assert min(audit["visits"]["removed"][why] for why in ("never_bought", "price_changes")) > 0
        assert sum("outcome" in note or "future" in note for note in audit["notes"]) == 2
    assert len(list((tmp_path / "visits" / "_daily").glob("*/visits/hor_date=2018-03-*"))) > 2
