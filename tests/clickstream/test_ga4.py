import json

import pandas as pd
import pytest
from pyarrow import parquet

from hor_spark import InputError, sessionize
from tests.clickstream import ga4, logs


def as_bigquery_writes_json(value):
    """It leaves out nulls, and writes whole numbers as text."""
    if isinstance(value, dict):
        return {k: as_bigquery_writes_json(v) for k, v in value.items() if v is not None}
    if isinstance(value, list):
        return list(map(as_bigquery_writes_json, value))
    return str(value) if isinstance(value, int) else value


def test_the_export_as_parquet_needs_no_spark(tmp_path):
    """On Spark, `test_other_sparks` reads the same from a catalog."""
    events = ga4.events()
    parquet.write_table(events[:1_000], tmp_path / "events_000.parquet")
    parquet.write_table(events[1_000:], tmp_path / "events_001.parquet")
    ga4.assert_visits(logs.visits_on("local", tmp_path, "ga4"))


SOCKS = {"item_id": "socks", "price": 2.0, "quantity": 3}
RELOADED = [ga4.event(3, "purchase", seconds, [SOCKS]) for seconds in (9, 20, 86_000)]
IN_POUNDS = [
    ga4.event(7_000, name, seconds, [SOCKS | {"price": 1.7}], "gbp")
    for name, seconds in (("view_item", 1), ("purchase", 2))
]


def test_a_purchase_that_fires_again_counts_once(tmp_path):
    sessionize(ga4.events(*RELOADED), "ga4", engine="local", output=tmp_path)
    ga4.assert_visits(pd.read_parquet(tmp_path))
    lines = json.loads((tmp_path / "_audit.json").read_text())["lines"]
    assert (lines["in"], lines["removed"]["duplicate"], lines["out"]) == (403, 3, 400)


def test_another_currency_is_no_discount(tmp_path):
    """One user's view states no currency, and another one's purchase."""
    stated = {8_000: (None, "EUR"), 8_001: ("EUR", None)}
    unstated = [
        ga4.event(user, name, seconds, [SOCKS], currency)
        for user, both in stated.items()
        for name, seconds, currency in zip(("view_item", "purchase"), (1, 2), both, strict=True)
    ]
    parquet.write_table(ga4.events(*IN_POUNDS, *unstated), source := tmp_path / "events.parquet")

    def visits(date=None, **keys):
        layout = {"layout": "ga4", **keys}
        sessionize(source, layout, engine="local", output=tmp_path / "out", date=date)
        return pd.read_parquet(tmp_path / "out")

    with pytest.raises(InputError, match=r'1,602 in EUR, 2 in GBP.*currency = "EUR"'):
        visits()
    with pytest.raises(InputError, match="in 'euro', only in 'EUR', 'GBP'"):
        visits(currency="euro")
    assert len(visits("2018-03-03")) == 1_200  # the pounds come later
    assert len(visits(currency="GBP")) == 1
    kept = visits(currency="eur")
    assert (len(kept), kept.bought.sum(), kept.discounted.sum()) == (1_201, 401, 67)
    funnel = json.loads((tmp_path / "out" / "_audit.json").read_text())
    views, lines = (
        {k: n for k, n in funnel[t]["removed"].items() if n} for t in ("views", "lines")
    )
    assert views == {"no_currency": 1, "other_currency": 1}
    assert lines == {"other_currency": 1, "no_view": 1}


def test_a_file_with_only_its_currencies_corrected_is_redone(tmp_path):
    """Two users swap currencies, so every count of the day stays as it was."""
    source, output = tmp_path / "events.parquet", tmp_path / "out"
    for currencies, kept in ((("EUR", "GBP"), "1007000"), (("GBP", "EUR"), "1007001")):
        views = [
            ga4.event(7_000 + place, "view_item", 1, [SOCKS], currency)
            for place, currency in enumerate(currencies)
        ]
        parquet.write_table(ga4.events(*views), source)
        sessionize(source, {"layout": "ga4", "currency": "EUR"}, engine="local", output=output)
        users = pd.read_parquet(output).user_id
        assert list(users[users.str.startswith("1007")]) == [f"{kept}.1519862400"]


def test_the_export_as_json(engine, tmp_path):
    """No brand was ever sent, and the first file has no purchase."""
    events = ga4.events(*RELOADED, *IN_POUNDS).to_pylist()
    lines = [json.dumps(as_bigquery_writes_json(row)) for row in events]
    (tmp_path / "events_000.json").write_text("\n".join(lines[:4]))
    (tmp_path / "events_001.json").write_text("\n".join(lines[4:]))
    visits = logs.visits_on(engine, tmp_path, {"layout": "ga4", "currency": "EUR"})
    ga4.assert_visits(visits)
    assert "brand" not in visits


def test_an_export_without_items_is_named(engine):
    with pytest.raises(InputError, match=r"\[views\] has no column 'items'"):
        logs.visits_on(engine, ga4.events().drop_columns("items"), "ga4")
