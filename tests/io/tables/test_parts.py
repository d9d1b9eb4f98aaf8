"""A table in many files has the same columns, types and rows on both engines."""

import datetime
import decimal
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from hor_spark import InputError
from tests.io.tables.reading import in_order, rows, write
from tests.samples import fit, found, two_groups

ROWS = two_groups(np.arange(2_000) // 20)


def save(frame, file):
    file.parent.mkdir(parents=True, exist_ok=True)
    if file.suffix == ".parquet":
        frame.to_parquet(file, index=False)
    elif file.suffix == ".csv":
        frame.to_csv(file, index=False)
    elif file.suffix == ".tsv":  # which Spark's own reader cannot take
        frame.to_csv(file, index=False, sep="\t", encoding="utf-16")
    else:
        frame.to_json(file, orient="records", lines=True)


@pytest.mark.parametrize(
    "ending", ["csv", "tsv", "jsonl", pytest.param("parquet", marks=pytest.mark.short)]
)
def test_folders_give_the_same_columns_everywhere(engine, tmp_path, ending):
    folders = [
        "dt=2026-03-01/shop=007/site=a%2Fb c/n=1",
        "dt=2026-03-02/shop=12/site=__HIVE_DEFAULT_PARTITION__/n=2",
        "dt=2026-03-02/late/shop=12/site=web/n=3",
    ]
    for number, folder in enumerate(folders):
        save(pd.DataFrame({"a": [number], "b": ["x"]}), tmp_path / folder / f"part.{ending}")
    first, second = (datetime.date(2026, 3, day) for day in (1, 2))
    expected = [
        {"a": 0, "b": "x", "dt": first, "shop": "007", "site": "a/b c", "n": 1},
        {"a": 1, "b": "x", "dt": second, "shop": "12", "site": None, "n": 2},
        {"a": 2, "b": "x", "dt": second, "shop": "12", "site": "web", "n": 3},
    ]
    assert in_order(rows(tmp_path, engine)) == in_order(rows(tmp_path / "dt=*", engine)) == expected
    assert in_order(rows(tmp_path / "*/*/*/n=[12]/part.*", engine)) == expected[:2]


def test_a_model_with_a_numeric_month_scores_the_folder_01(cli, engine, tmp_path):
    frame = two_groups(np.repeat([1, 11], 600))
    for month, group in frame.groupby("x"):
        save(group.drop(columns="x"), tmp_path / "in" / f"x={month:02}" / "part.parquet")
    fit(frame).save(tmp_path / "model.json")
    files = [tmp_path / "model.json", tmp_path / "in", "--output", tmp_path / "s.parquet"]
    assert cli("score", *files, "--engine", engine)[0] == 0
    scored = pd.read_parquet(tmp_path / "s.parquet")
    assert scored.groupby(["x", "hor_segment"]).size().to_dict() == {(1, 0): 600, (11, 1): 600}


@pytest.mark.short
@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_pandas_default_parquet_is_read(engine, tmp_path, zone):
    times = pd.to_datetime(
        ["2018-03-11 02:30:00.000001", "1960-01-01 00:00:00.0", None]
    ).tz_localize(zone)
    pd.DataFrame({"n": [1, 2, 3], "at": times}).to_parquet(tmp_path / "a.parquet")
    assert [row["at"] for row in rows(tmp_path / "a.parquet", engine)] == [*times[:2], None]


UNUSED = {
    "clock": pa.array([datetime.time(1)], pa.time64("us")),
    "half": pa.array(np.array([1], np.float16)),
    "wide": pa.array([2**64 - 1], pa.uint64()),
    "span": pa.array([datetime.timedelta(1)], pa.duration("ns")),
    "huge": pa.array([decimal.Decimal(1)], pa.decimal256(50)),
    "nested": pa.array([[{"at": 1_000}]], pa.list_(pa.struct({"at": pa.timestamp("ns")}))),
    "uuid": pa.array([uuid.UUID(int=1).bytes], pa.binary(16)),
    "nothing": pa.nulls(1),
    "coded": pa.array(["a"]).dictionary_encode(),
}


def test_an_unused_column_may_have_any_type(cli, engine, tmp_path):
    first = np.zeros(len(ROWS), int)
    table = pa.table({**ROWS, **{name: column.take(first) for name, column in UNUSED.items()}})
    parquet.write_table(table, tmp_path / "a.parquet")
    model = fit(tmp_path / "a.parquet", engine=engine)
    assert found(model) == found(fit(ROWS))
    model.save(tmp_path / "model.json")
    files = [tmp_path / "model.json", tmp_path / "a.parquet", "--output", tmp_path / "s.parquet"]
    assert cli("score", *files, "--engine", engine)[0] == 0
    scored = parquet.read_table(tmp_path / "s.parquet")
    assert set(UNUSED) < set(scored.column_names) and scored["wide"][0].as_py() == 2**64 - 1


@pytest.mark.short
def test_parts_may_differ_in_their_types_and_cases(engine, tmp_path):
    whole = ROWS.assign(
        x=ROWS.x.mask(ROWS.index % 5 > 2), c=np.where(ROWS.index % 5 > 2, None, "k")
    )
    parts = [whole[n::5] for n in range(5)]
    save(parts[0].astype({"x": "int32", "c": "category"}), tmp_path / "0.parquet")
    save(parts[1].astype({"x": "int64", "t": "int8"}).iloc[:, ::-1], tmp_path / "1.parquet")
    save(parts[2].rename(columns=str.upper), tmp_path / "2.parquet")
    save(parts[3].assign(x=None, c=np.nan), tmp_path / "3.parquet")
    save(parts[4].astype({"x": "string"}), tmp_path / "4.parquet")
    assert found(fit(tmp_path, ["x", "c"], engine=engine)) == found(fit(whole, ["x", "c"]))


def test_types_that_cannot_agree_name_their_parts(engine, tmp_path):
    save(ROWS, tmp_path / "0.parquet")
    save(ROWS.assign(x="high"), tmp_path / "1.parquet")
    with pytest.raises(
        InputError, match=r"'x' is int64 in .*0\.parquet and string in .*1\.parquet"
    ):
        fit(tmp_path, engine=engine)


@pytest.mark.parametrize("ending", ["csv", "jsonl", "parquet"])
def test_only_a_needed_column_must_be_in_every_part(engine, tmp_path, ending):
    save(ROWS[:1_000], tmp_path / f"0.{ending}")
    save(ROWS[1_000:].rename(columns={"x": "X"}).assign(utm="mail"), tmp_path / f"1.{ending}")
    assert found(fit(tmp_path, engine=engine)) == found(fit(ROWS))
    save(ROWS[1_000:].rename(columns={"x": "age"}), tmp_path / f"1.{ending}")
    with pytest.raises(InputError, match=rf"1\.{ending} lacks the column 'x'.*'age' instead"):
        fit(tmp_path, engine=engine)


@pytest.mark.parametrize("fitted_on", ["what Spark wrote", "times without a zone"])
def test_times_are_the_same_instants_in_a_new_york_session(spark, tmp_path, fitted_on):
    frame = two_groups(
        pd.Timestamp("2018-03-01", tz="UTC") + pd.to_timedelta(np.arange(2_000) // 100, "h")
    )
    spark.createDataFrame(frame).write.parquet(str(tmp_path / "a"))
    naive = frame.assign(x=frame.x.dt.tz_localize(None))
    model = fit(
        tmp_path / "a" if fitted_on == "what Spark wrote" else naive, engine="local", max_depth=1
    )
    written = spark.read.parquet(str(tmp_path / "a"))
    counts = dict(model.transform(written).groupBy("hor_segment").count().collect())
    assert (
        counts == {segment["id"]: segment["rows"] for segment in model.summary()["segments"]}
        and len(counts) == 2
    )
    if fitted_on == "what Spark wrote":
        assert (
            dict(written.selectExpr(f"{model.to_sql()} AS s").groupBy("s").count().collect())
            == counts
        )


def test_a_dangling_link_among_the_parts_is_named(engine, tmp_path):
    write(tmp_path / "a.csv", "a\n1\n")
    (tmp_path / "b.csv").symlink_to(tmp_path / "gone")
    for path in (tmp_path, tmp_path / "*.csv"):
        with pytest.raises(InputError, match=r"b\.csv is a link to a file that does not exist"):
            rows(path, engine)


def test_columns_that_drift_between_parts_stop_no_other(engine, tmp_path):
    hour = datetime.timedelta(hours=1)
    took = pa.array([hour], pa.duration("ns"))
    first = {"n": [1], "code": [7], "sum": [2], "more": [{"b": 1}]}
    second = {"n": [2], "code": ["x"], "sum": [decimal.Decimal("0.5")], "more": [{"b": 2, "c": 3}]}
    parquet.write_table(pa.table(first), tmp_path / "1.parquet")
    parquet.write_table(pa.table(second | {"took": took}), tmp_path / "2.parquet")
    assert sorted(rows(tmp_path, engine, ["n"]), key=lambda row: row["n"]) == [
        {"n": 1, "code": "7", "sum": 2, "more": {"b": 1, "c": None}, "took": None},
        {"n": 2, "code": "x", "sum": 0.5, "more": {"b": 2, "c": 3}, "took": hour},
    ]
