"""Logs and outputs in a real S3 store, with no Java."""

import json
import os
import subprocess
import sys

import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import fs
from pyiceberg.catalog.sql import SqlCatalog

from hor_spark import InputError, load, run, sessionize
from hor_spark.io.storage import arrow, paths
from hor_spark.pipeline import engines
from tests.clickstream import logs
from tests.clickstream.logs import DATES, MAPPING
from tests.object_store import client
from tests.samples import MIXED, fit, mixed_table

CONF = MAPPING | {"fit": {"max_depth": 1, "score_model": "tree"}, "period": {"window": 4}}
JOB = """
import json, sys, hor_spark, pyspark
hor_spark.run(**json.loads(sys.argv[1]))
assert not pyspark.SparkContext._gateway
"""


def upload(s3, folder, uri):
    fs.copy_files(str(folder), uri.removeprefix("s3://"), destination_filesystem=client(s3))


def fetched(s3, uri):
    with client(s3).open_input_stream(uri.removeprefix("s3://")) as stream:
        return stream.read()


def visits_at(s3, uri):
    return logs.ordered(pd.read_parquet(uri.removeprefix("s3://"), filesystem=client(s3)))


def test_a_week_of_nights(s3, bucket, tmp_path):
    tables, conf = logs.week(), CONF | {"source": f"{bucket}/logs", "output": f"{bucket}/out"}
    conf |= {"engine": "local", "publish": {"keep": 2, "scores": f"{bucket}/scores"}}
    for date in DATES:
        for name in ("views", "orders"):
            logs.write(logs.on(tables[name], date), tmp_path / date / name / f"{date} é.csv.gz")
        logs.write(tables["users"], tmp_path / date / "users.csv")
        upload(s3, tmp_path / date, f"{bucket}/logs")
        if date != DATES[0]:
            run(conf, date=date)
    manifest = json.loads(fetched(s3, f"{bucket}/out/manifest.json"))
    assert (manifest["work"]["days_sessionized"], manifest["work"]["files_read"]) == ([date], 3)

    whole = logs.write_week(tmp_path / "whole")
    expected = run(CONF, source=whole, output=tmp_path / "once", date=date, engine="local")
    assert load(f"{bucket}/out").to_json() == expected.to_json()
    once = logs.ordered(pd.read_parquet(next(tmp_path.glob("once/runs/*/visits"))))
    pd.testing.assert_frame_equal(visits_at(s3, f"{bucket}/out/{manifest['visits']}"), once)
    assert len(visits_at(s3, f"{bucket}/scores")) == len(once)
    objects = client(s3).get_file_info(fs.FileSelector(bucket[5:], recursive=True))
    names = [info.path for info in objects if info.is_file]
    assert sum(name.endswith("/model.json") for name in names) == 3  # two runs, and the copy
    assert not [name for name in names if "draft/" in name or "_claim" in name]


@pytest.mark.drill
def test_two_runs_at_once_take_turns(s3, bucket, tmp_path):
    upload(s3, logs.write_week(tmp_path / "logs"), f"{bucket}/logs")
    conf = CONF | {"source": f"{bucket}/logs", "output": f"{bucket}/out"}
    plain = {k: v for k, v in os.environ.items() if k not in ("SPARK_HOME", "HADOOP_CONF_DIR")}
    racers = [
        subprocess.Popen(
            [sys.executable, "-c", JOB, json.dumps({"conf": conf, "date": d})], env=plain
        )
        for d in DATES[5:]
    ]
    assert [racer.wait() for racer in racers] == [0, 0]
    expected = run(CONF, source=tmp_path / "logs", date=DATES[6], engine="local")
    assert load(f"{bucket}/out").model_id == expected.model_id
    assert expected.model_id.encode() in fetched(s3, f"{bucket}/out/report.html")
    for date in DATES[5:]:
        assert json.loads(fetched(s3, f"{bucket}/out/status/{date}.json"))["state"] == "done"


def test_tables_models_and_scores(s3, bucket, cli, tmp_path):
    frame, flags = mixed_table(0), ["--engine", "local", "--output"]
    frame[:1_000].to_parquet(tmp_path / "a.parquet")
    frame[1_000:].to_parquet(tmp_path / "b.parquet")
    frame.to_parquet(tmp_path / "a.parquet.bak")
    upload(s3, tmp_path, f"{bucket}/rows/dt=1")
    model = fit(f"{bucket}/rows/*/*.parquet", MIXED, engine="local")
    assert model.to_json() == fit(frame, MIXED).to_json()
    model.save(f"{bucket}/model.json")
    for _ in range(2):
        scoring = [f"{bucket}/model.json", f"{bucket}/rows/dt=1/b.parquet"]
        assert cli("score", *scoring, *flags, f"{bucket}/scores.csv")[0] == 0
    assert fetched(s3, f"{bucket}/scores.csv").count(b"\n") == 2_001
    assert "not overwritten" in cli("score", *scoring, *flags, f"{bucket}/rows/dt=1/a.parquet")[2]


def test_mistakes_are_named(s3, bucket, spark, tmp_path, monkeypatch):
    source = logs.write_week(tmp_path / "logs")
    with open(source / "views" / "all.csv", "a") as file:
        file.write("u1,too few\n")
    upload(s3, source, f"{bucket}/logs")
    with pytest.raises(InputError, match=f"{bucket}/logs/views/all.csv, line"):
        sessionize(f"{bucket}/logs", MAPPING, engine="local")
    with pytest.raises(InputError, match="Did you mean 'logs'"):
        fit(f"{bucket}/log", engine="local")
    with pytest.raises(InputError, match=r"no file system for s3://.*engine='local'"):
        sessionize(f"{bucket}/logs", MAPPING, spark)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "another-made-up-secret")
    with pytest.raises(InputError, match="ACCESS_DENIED"):
        run(CONF, source=source, output=f"{bucket}/out", date=DATES[6], engine="local")


def test_tables_reach_a_bucket_without_a_copy(s3, bucket, tmp_path, monkeypatch, cli):
    """S3 copies at most 5 GB in one request, and Arrow moves an object by such a copy."""
    move, moved = arrow.Arrow.move, []
    monkeypatch.setattr(arrow.Arrow, "move", lambda *given: moved.append(given[2]) or move(*given))
    monkeypatch.setattr(paths, "spark_is_set_up", lambda: None)
    monkeypatch.setattr(engines, "spark_is_set_up", lambda: None)
    (table := mixed_table(0)).to_parquet(tmp_path / "a.parquet")
    fit(table, MIXED).save(tmp_path / "model.json")
    arguments = tmp_path, tmp_path / "a.parquet", "--output", f"{bucket}/s.csv"
    assert cli("score", *arguments, "--engine", "local")[0] == 0
    assert fetched(s3, f"{bucket}/s.csv").count(b"\n") == len(table) + 1
    source = logs.write_week(tmp_path / "logs")
    run(CONF, source=source, date=DATES[4], engine="local", scores=f"{bucket}/scores")
    sessionize(source, MAPPING, engine="local", output=f"{bucket}/visits")
    assert len(visits_at(s3, f"{bucket}/visits")) > len(visits_at(s3, f"{bucket}/scores")) > 0
    assert moved and not [path for path in moved if path.endswith((".csv", ".parquet"))]


READ = """
import sys, pyspark
from hor_spark.io.tables.opening import opened
with opened(sys.argv[1], "auto") as table:
    print(sorted(table["number"].to_pylist()))
assert not pyspark.SparkContext._gateway
"""


def test_an_iceberg_table_that_spark_wrote_to_s3a_is_read_in_process(s3, bucket):
    keys = {"endpoint": "ENDPOINT_URL", "region": "REGION"}
    keys |= {"access-key-id": "ACCESS_KEY_ID", "secret-access-key": "SECRET_ACCESS_KEY"}
    properties = {f"s3.{key}": s3[f"AWS_{name}"] for key, name in keys.items()}
    catalog = SqlCatalog("test", uri="sqlite:///:memory:", **properties)
    catalog.create_namespace("shop")
    rows, home = pa.table({"n": [1, 2, 3]}), bucket.replace("s3:", "s3a:") + "/t"
    table = catalog.create_table("shop.rows", rows.schema, location=home)
    table.append(rows)
    with table.update_schema() as schema:
        schema.rename_column("n", "number")
    done = subprocess.run(
        [sys.executable, "-c", READ, f"{bucket}/t"], capture_output=True, text=True
    )
    assert (done.returncode, done.stdout) == (0, "[1, 2, 3]\n"), done.stderr
