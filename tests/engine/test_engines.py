import json
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet

from hor_spark import HORTree, InputError
from hor_spark.engine import histograms
from hor_spark.io.tables.opening import to_spark
from tests.samples import MIXED, fit, found, mixed_table

FEATURES = [*MIXED, "fine"]


@pytest.fixture(scope="module")
def table():
    """More rows than a block holds, and more distinct values than a sketch does."""
    frame = mixed_table(3, 70_000)
    frame["fine"] = frame.pop("number") + np.random.default_rng(0).normal(size=len(frame)) / 9
    frame["number"] = frame.fine.round()
    return pa.Table.from_pandas(frame)


@pytest.fixture(scope="module")
def expected(table):
    model = fit(table, FEATURES)
    assert "fine" in [split["feature"] for split in model.summary()["splits"]]
    return model.to_json()


@pytest.mark.parametrize("partitions", [1, 3, 16])
def test_spark_gives_the_same_model(spark, table, expected, partitions):
    frame = to_spark(spark, table).repartition(partitions)
    assert fit(frame, FEATURES).to_json() == expected


def test_parquet_files_give_the_same_model(engine, table, expected, tmp_path):
    parquet.write_table(table[:100], tmp_path / "a.parquet")
    parquet.write_table(table[100:].select(table.column_names[::-1]), tmp_path / "b.parquet", 9_000)
    assert fit(tmp_path, FEATURES, engine=engine).to_json() == expected


@pytest.mark.parametrize("features", [["fine", "number"], ["fine", "band"]])
def test_singles_and_columns_in_folders_give_the_same_model(spark, table, tmp_path, features):
    table = table.select(["t", "y", "number", "fine"])
    table = table.set_column(3, "fine", table["fine"].cast(pa.float32(), safe=False))
    table = table.append_column(
        "band", pa.array(np.where(table["number"].to_numpy() > 0, "a", "b"))
    )
    parquet.write_to_dataset(table, tmp_path, partition_cols=["band"])
    assert fit(tmp_path, features, engine="spark").to_json() == fit(table, features).to_json()


def test_nodes_are_batched_under_the_byte_budget(table, expected, monkeypatch):
    monkeypatch.setattr(histograms, "BYTE_BUDGET", 1)
    assert fit(table, FEATURES).to_json() == expected


@pytest.mark.parametrize("options", [{"stability": 3, "holdout": 0.3}, {"count": "whole"}], ids=str)
def test_subtracting_siblings_changes_nothing(table, monkeypatch, options):
    subtracted = fit(table, ["number", "gappy", "colour"], **options)
    monkeypatch.setattr("hor_spark.estimation.estimator.by_levels", lambda counter: counter)
    assert len(subtracted.summary()["splits"]) > 2
    assert fit(table, ["number", "gappy", "colour"], **options).to_json() == subtracted.to_json()


def test_counts_give_the_model_of_their_rows(engine):
    frame = mixed_table(0, 20_000)
    counted = frame.value_counts(dropna=False).reset_index(name="n")
    assert found(fit(counted, MIXED, count="n", engine=engine)) == found(fit(frame, MIXED))


@pytest.mark.short
def test_spark_is_left_as_it_was_even_after_a_failure(spark):
    from hor_spark import RobustHORTree
    from tests.samples import hidden_log

    def state():
        return dict(spark.sql("SET").collect()), set(spark.sparkContext._jsc.getPersistentRDDs())

    log = hidden_log(0)
    frame = spark.createDataFrame(log)
    settings, cached = state()
    fit(frame, "a,b", RobustHORTree, max_depth=1)
    with pytest.raises(InputError, match="needs one"):
        fit(log.assign(score=np.nan), "a", RobustHORTree, score_column="score", engine="spark")
    assert state()[0] == settings
    assert state()[1] <= cached


def test_in_process_needs_neither_pyspark_nor_numba(table, expected, tmp_path):
    parquet.write_table(table, tmp_path / "rows.parquet")
    program = f"""
import sys
sys.modules["numba"] = sys.modules["pyspark"] = None
from hor_spark import HORTree
from hor_spark.engine import kernels
kernels._LITTLE_WORK = 0
print(HORTree(treatment="t", outcome="y", features={FEATURES}).fit(sys.argv[1]).to_json())
"""
    command = [sys.executable, "-c", program, tmp_path / "rows.parquet"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert json.loads(done.stdout) == json.loads(expected)
    assert "NumPy kernels" in done.stderr


def test_a_small_first_fit_compiles_nothing_and_gives_the_same_model(table, tmp_path, monkeypatch):
    parquet.write_table(table[:3_000], tmp_path / "rows.parquet")
    program = f"""
import sys
from hor_spark import HORTree
print(HORTree(treatment="t", outcome="y", features={FEATURES}).fit(sys.argv[1]).to_json())
assert "numba" not in sys.modules
"""
    command = [sys.executable, "-c", program, tmp_path / "rows.parquet"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    monkeypatch.setattr("hor_spark.engine.kernels._LITTLE_WORK", 0)
    compiled = HORTree(treatment="t", outcome="y", features=FEATURES).fit(tmp_path / "rows.parquet")
    assert json.loads(done.stdout) == json.loads(compiled.to_json())
