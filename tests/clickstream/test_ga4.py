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
    parquet.write_table(ga4.events(*IN_POUNDS), source := tmp_path / "events.parquet")

    def rows(**keys):
        return len(logs.visits_on("local", source, {"layout": "ga4", **keys}))

    with pytest.raises(InputError, match=r"prices in 'EUR', 'GBP'.*currency = "):
        rows()
    with pytest.raises(InputError, match="no row in 'EURO', only 'EUR', 'GBP'"):
        rows(currency="euro")
    assert (rows(currency="EUR"), rows(currency="GBP")) == (1_200, 1)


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
