"""Which engine a job gets, and what each one must leave alone."""

import json
import subprocess
import sys

import pandas as pd
import pytest

from hor_spark import InputError, run, sessionize
from hor_spark.backends.on_duckdb import on_duckdb
from hor_spark.options import StoreOptions
from hor_spark.pipeline.config import read_pipeline
from hor_spark.pipeline.engines import need_of_spark, use_for_spark
from hor_spark.simulate.store import write_store
from tests.clickstream import logs
from tests.clickstream.test_mappings import EVENTS
from tests.samples import store_in
from tests.test_manual import ROOT


@pytest.mark.slow
def test_the_demo_needs_no_java_and_says_which_engine_it_took(tmp_path):
    command = [sys.executable, "-m", "hor_spark", "demo", "--clicks", "100000"]
    environment = {"PATH": "", "JAVA_HOME": str(tmp_path)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "Engine: DuckDB" in done.stderr and "Starting Spark" not in done.stderr
    versions = json.loads((tmp_path / "out/demo/manifest.json").read_text())["versions"]
    assert "duckdb" in versions


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"source": "table:a.b"}, "not on a local disk"),
        ({"source": "hdfs://host/logs"}, "not on a local disk"),
        ({"views": {"sql": "SELECT * FROM {source}"}}, "has sql"),
        ({"views": {"time_format": "yyyy"}}, "has a time_format"),
        ({"orders": {"where": "price > 1"}}, "SQL of its own"),
        ({"views": {"features": {"f": {"sql": "price * 2"}}}}, "SQL of its own"),
    ],
)
def test_what_only_spark_can_do(change, reason):
    assert reason in need_of_spark(read_pipeline({"layout": "events", "source": "x"} | change, {}))


@pytest.mark.parametrize("conf", ["jd", "events", *sorted((ROOT / "conf").glob("*.toml"))], ids=str)
def test_built_in_layouts_and_shipped_pipelines_run_in_process(conf, tmp_path):
    pipeline = read_pipeline(conf, {"source": tmp_path})
    assert not hasattr(pipeline, "mapping") or need_of_spark(pipeline) is None


def test_a_spark_table_or_a_running_session_means_spark(spark, caplog):
    conf = {"layout": "events", "source": "x", "spark": {"spark.ui.enabled": "false"}}
    assert "[spark]" in use_for_spark(read_pipeline(conf, {}), to_memory=False)
    with caplog.at_level("INFO", "hor_spark"):
        assert sessionize(EVENTS, "events", engine="auto").count() == 3
    assert "Engine: Spark, as a Spark session is running" in caplog.text


def test_a_users_cached_frame_stays_cached_and_no_view_is_left(spark):
    frame, before = spark.createDataFrame(EVENTS).cache(), spark.sql("SHOW TABLES").collect()
    assert sessionize(frame, "events").count() == 3
    assert frame.storageLevel.useMemory and spark.sql("SHOW TABLES").collect() == before
    with pytest.raises(InputError, match="is a Spark DataFrame"):
        sessionize(frame.unpersist(), "events", engine="local")


def test_duckdb_fetches_no_extension():
    with on_duckdb() as database:
        values = database.fetch(
            "(SELECT value FROM duckdb_settings() WHERE name LIKE 'auto%_known_extensions')"
        )
    assert values == [("false",), ("false",)]


@pytest.mark.slow
def test_a_large_sort_spills_under_the_limit():
    rows = "(SELECT md5(CAST(range AS STRING)) AS own FROM range(3000000) ORDER BY 1)"
    with on_duckdb("64MB") as database:
        table = database.computed(rows)
        ((spilled,),) = database.fetch("(SELECT count(*) FROM duckdb_temporary_files())")
        assert spilled and database.fetch(f"(SELECT count(*) FROM {table})") == [(3_000_000,)]


def test_too_little_memory_is_named(tmp_path):
    with pytest.raises(MemoryError, match="Raise memory_limit"):
        run(logs.MAPPING, source=logs.write_week(tmp_path), engine="local", memory_limit="1MB")


def test_both_engines_simulate_the_same_store(spark, tmp_path):
    options = StoreOptions(clicks=8_000, discount_per="shelf", base_rate=0.2, seed=3)
    local, on_spark = tmp_path / "local", tmp_path / "spark"
    assert store_in(local, options) == write_store(spark, on_spark, options)
    files = sorted(local.glob("*.csv"))
    assert len(files) == 8
    for file in files:
        assert file.read_bytes() == (on_spark / file.name).read_bytes(), file.name
    ours, theirs = (
        logs.ordered(pd.read_parquet(folder / "truth_visits.parquet"))
        for folder in (local, on_spark)
    )
    pd.testing.assert_frame_equal(ours, theirs)


def test_the_command_names_too_little_memory_and_repeats_no_flag(cli, tmp_path, recwarn):
    EVENTS.to_csv(tmp_path / "log.csv", index=False)
    flags = ["--source", tmp_path / "log.csv", "--engine", "local", "--memory-limit", "1m"]
    status, _, err = cli("run", "events", *flags)
    assert status == 1 and "Raise memory_limit" in err
    assert not [warning for warning in recwarn if "more than once" in str(warning.message)]
