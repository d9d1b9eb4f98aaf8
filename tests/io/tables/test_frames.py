"""Types and shapes that frames and JSON really have."""

import datetime
import json

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import parquet
from scipy import sparse

from hor_spark import HORTree, InputError, load, sessionize
from hor_spark.io.tables.opening import to_spark
from tests.io.tables.reading import in_order, rows, write
from tests.samples import fit, found, two_groups

STEPS = np.arange(2_400) // 200  # the effect changes after step 5
TABLE = two_groups(STEPS)
ORDERED = {
    "duration": (pd.to_timedelta(STEPS * 7, "h"), "x <= 1 day, 11:00:00"),
    "time": ([datetime.time(step + 6, 30) for step in STEPS], "x <= 11:30:00"),
    "period": (pd.period_range("2025-08", periods=12, freq="M")[STEPS], "x <= 2026-01-01"),
}


@pytest.mark.parametrize("kind", ORDERED)
def test_durations_times_of_day_and_periods_are_ordered(engine, tmp_path, cli, kind):
    values, rule = ORDERED[kind]
    frame = TABLE.assign(x=values, row=range(len(TABLE)))
    frame.to_parquet(tmp_path / "a.parquet")
    frame.to_csv(tmp_path / "a.csv", index=False)
    model = fit(frame, engine=engine, max_depth=1)
    assert model.summary()["splits"][0]["left"] == rule
    model.save(tmp_path / "model.json")
    assert load(tmp_path).transform(frame).hor_segment.tolist() == (STEPS > 5).tolist()
    for name in ("a.parquet", "a.csv")[: 1 if kind == "period" else 2]:
        assert found(fit(tmp_path / name, engine=engine, max_depth=1)) == found(model)
        arguments = tmp_path, tmp_path / name, "--output", tmp_path / f"s-{name}.parquet"
        assert cli("score", *arguments, "--engine", engine)[0] == 0
        scored = pd.read_parquet(tmp_path / f"s-{name}.parquet").sort_values("row")
        assert scored.hor_segment.tolist() == (STEPS > 5).tolist()


def test_a_spark_frame_keeps_text_that_is_read_for_scoring(spark):
    model, frame = fit(TABLE.assign(x=ORDERED["time"][0])), pd.DataFrame({"x": ["7:30", "1:05 PM"]})
    scored = model.transform(to_spark(spark, frame)).collect()
    assert [(row.x, row.hor_segment) for row in scored] == [("7:30", 0), ("1:05 PM", 1)]


def test_a_model_of_periods_as_categories_still_scores_them():
    frame = TABLE.assign(x=ORDERED["period"][0])
    model = fit(frame.astype({"x": str}), max_depth=1)
    assert model.transform(frame).hor_segment.nunique() == 2


@pytest.mark.spark_as_drill
def test_a_logs_duration_is_a_feature_in_seconds(engine, tmp_path):
    views = pd.DataFrame({"user": [1], "item": 1, "time": "2026-03-01", "price": 2.0})
    views.assign(stay=pd.Timedelta(seconds=90.5)).to_parquet(tmp_path / "log.parquet")
    keys = {name: name for name in ("user", "item", "time")}
    mapping = {"views": keys | {"features": {"stay": "stay"}}}
    mapping["orders"] = keys | {"original_price": "price", "final_price": "price"}
    sessionize(tmp_path / "log.parquet", mapping, engine=engine, output=tmp_path / "visits")
    assert pd.read_parquet(tmp_path / "visits").stay.tolist() == [90.5]


def test_series_in_another_order_are_refused():
    X, shuffled = TABLE[["x"]], TABLE.sample(frac=1, random_state=0)
    for arguments in ((X, shuffled.t, shuffled.y), (X.to_numpy(), TABLE.t, shuffled.y)):
        with pytest.raises(InputError, match=r"The index of \w+ differs .*\.loc\["):
            HORTree().fit(*arguments)
    with pytest.raises(InputError, match="index of y differs"):
        fit(TABLE).score(X, TABLE.t, shuffled.y)


@pytest.mark.parametrize(
    "X",
    [sparse.csr_matrix(STEPS[:, None]), pd.DataFrame({"x": pd.arrays.SparseArray(STEPS)})],
    ids=["scipy", "pandas"],
)
def test_sparse_features_are_their_numbers(X):
    estimator = HORTree(features="x", treatment="t", outcome="y")
    assert found(estimator.fit(X, TABLE.t, TABLE.y)) == found(fit(TABLE))
    np.testing.assert_array_equal(estimator.predict(X), fit(TABLE).predict(TABLE))


def test_polars_widest_integers_are_read():
    frame = pl.from_pandas(TABLE).with_columns(
        pl.col("x").cast(pl.Int128), unused=pl.lit(2**127 - 1, pl.Int128)
    )
    assert found(model := fit(frame)) == found(fit(TABLE))
    assert model.transform(frame)["unused"].dtype == pl.Int128


def test_an_option_set_as_an_attribute_counts():
    estimator = HORTree(treatment="t", outcome="y", features="x")
    estimator.max_depth = 0
    assert estimator.max_depth == estimator.get_params()["max_depth"] == 0
    assert estimator.fit(TABLE).summary()["splits"] == [] != fit(TABLE).summary()["splits"]
    with pytest.raises(InputError, match="max_depth=-1 is not valid"):
        estimator.max_depth = -1


def test_bands_have_one_name_with_and_without_missing_values():
    bands = pd.cut(np.where(np.arange(2_400) % 9, STEPS, np.nan), [-1, 5, 11])
    assert fit(TABLE.assign(x=bands)).tree.features[0].categories == ("(-1, 5]", "(5, 11]")


RECORDS = [{"n": n, "name": f'a "{n}" ], {{', "on": n % 2 == 0} for n in range(5_000)]


@pytest.mark.parametrize("indent", [None, 2])
def test_a_json_array_is_its_objects(engine, tmp_path, indent):
    file = write(tmp_path / "a.json", json.dumps(RECORDS, indent=indent))
    assert in_order(rows(file, engine)) == in_order(RECORDS)


@pytest.mark.parametrize("end", [-1, -9])
def test_a_json_array_that_is_cut_off_is_refused(engine, tmp_path, end):
    with pytest.raises(InputError, match=r"a\.json"):
        rows(write(tmp_path / "a.json", json.dumps(RECORDS[:9], indent=1)[:end]), engine)


NULL_FIELDS = [
    {"n": n, "items": [{"id": "a", "coupon": None, "more": {"x": None}}] * n} for n in range(4)
]


def test_a_field_that_is_always_null_is_read(engine, tmp_path):
    for part, records in enumerate((NULL_FIELDS, NULL_FIELDS[::-1])):
        write(tmp_path / "json" / f"{part}.json", "\n".join(map(json.dumps, records)))
    parquet.write_table(pa.Table.from_pylist(NULL_FIELDS * 2), tmp_path / "a.parquet")
    for path in ("json", "a.parquet"):
        assert in_order(rows(tmp_path / path, engine)) == in_order(NULL_FIELDS * 2)


def test_columns_that_differ_in_case_are_not_mixed_up(engine, tmp_path):
    log = {"event_time": ["2026-03-01"], "event_type": ["view"], "user_id": [1], "product_id": [1]}
    table = pa.table(log | {"Price": [12.0], "price": [10.0]})
    parquet.write_table(table, tmp_path / "log.parquet")
    for source in (tmp_path / "log.parquet", table):
        with pytest.raises(InputError, match=r"(?i)'price'|`price`"):
            sessionize(source, "events", engine=engine)
    assert rows(tmp_path / "log.parquet", "local")[0].items() >= {"Price": 12, "price": 10}.items()


def test_duckdbs_sql_keeps_a_no_break_space():
    frame = TABLE.assign(x=np.where(STEPS > 5, "Paris\u00a0", "Paris"))
    model = fit(frame)
    by_sql = duckdb.from_arrow(pa.table(frame)).select(model.to_sql("duckdb")).fetchall()
    assert [segment for (segment,) in by_sql] == (STEPS > 5).tolist()
