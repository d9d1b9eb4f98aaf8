import json

import pytest
from pyarrow import parquet

from hor_spark import InputError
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


def test_the_export_as_json(engine, tmp_path):
    """No brand was ever sent, and the first file has no purchase."""
    lines = [json.dumps(as_bigquery_writes_json(row)) for row in ga4.events().to_pylist()]
    (tmp_path / "events_000.json").write_text("\n".join(lines[:4]))
    (tmp_path / "events_001.json").write_text("\n".join(lines[4:]))
    visits = logs.visits_on(engine, tmp_path, "ga4")
    ga4.assert_visits(visits)
    assert "brand" not in visits


def test_an_export_without_items_is_named(engine):
    with pytest.raises(InputError, match=r"\[views\] has no column 'items'"):
        logs.visits_on(engine, ga4.events().drop_columns("items"), "ga4")
