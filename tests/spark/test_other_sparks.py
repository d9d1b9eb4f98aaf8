"""Hadoop file systems, catalog tables, Spark Connect, and sessions that are not ours."""

import json
import os
import subprocess
import sys

import pandas as pd
import pyspark
import pytest
from pyarrow import parquet

from hor_spark import InputError, load, run, sessionize
from scripts import cluster
from tests.clickstream import ga4, logs
from tests.samples import MIXED, QUICK_JVM, fit, mixed_table
from tests.test_manual import ROOT, examples

FLAGS = ["--treatment", "t", "--outcome", "y", "--features", ",".join(MIXED)]


@pytest.mark.short
def test_input_output_and_model_go_through_viewfs(cli, spark, mounted):
    uri, frame = "viewfs://test/mount/job", mixed_table(0)
    (mounted / "job" / "rows").mkdir(parents=True)
    frame[:1_000].to_csv(mounted / "job" / "rows" / "a b.csv.gz", index=False)
    frame[1_000:].to_csv(
        mounted / "job" / "rows" / "b.csv", index=False, sep=";", encoding="utf-16"
    )
    for depth in (1, 3):
        assert (
            cli("fit", f"{uri}/rows", *FLAGS, "--max-depth", depth, "--output", f"{uri}/out")[0]
            == 0
        )
        assert cli("score", f"{uri}/out", f"{uri}/rows/*.csv*", "--output", f"{uri}/scores")[0] == 0
    expected = fit(frame, MIXED)
    assert (
        load(f"{uri}/out").to_json()
        == load(mounted / "job" / "out").to_json()
        == expected.to_json()
    )
    scores = pd.read_parquet(mounted / "job" / "scores")
    assert sorted(scores.hor_segment) == sorted(expected.transform(frame).hor_segment)
    expected.save(f"{uri}/saved.json")
    assert load(f"{uri}/saved.json").model_id == expected.model_id
    assert "not a run folder" in cli("fit", f"{uri}/rows", *FLAGS, "--output", f"{uri}/scores")[2]
    assert "within the input" in cli("fit", f"{uri}/rows", *FLAGS, "--output", f"{uri}/rows")[2]
    assert "Did you mean 'rows'" in cli("fit", f"{uri}/row", *FLAGS)[2]
    status, _, err = cli("show", "nothing://key:hunter2@bucket/model")
    assert status == 2 and "nothing://bucket/model" in err and "hunter2" not in err


@pytest.mark.drill
def test_a_nightly_pipeline_lives_on_viewfs(spark, mounted):
    tables, uri = logs.week(), "viewfs://test/mount/nightly"
    logs.write(tables["users"], mounted / "nightly" / "logs" / "users.csv")
    for date in logs.DATES[:4]:
        for name in ("views", "orders"):
            logs.write(
                logs.on(tables[name], date), mounted / "nightly/logs" / name / f"{date} é.csv"
            )
    conf = logs.MAPPING | {"source": f"{uri}/logs", "output": f"{uri}/out"}
    for date in logs.DATES[2:4]:
        model = run(conf, spark, date=date, max_depth=0, score_model="tree")
    manifest = json.loads((mounted / "nightly" / "out" / "manifest.json").read_text())
    assert (manifest["work"]["days_sessionized"], manifest["work"]["files_read"]) == ([date], 3)
    assert (
        len(pd.read_parquet(mounted / "nightly" / "out" / manifest["visits"])) == manifest["rows"]
    )
    assert load(f"{uri}/out").model_id == model.model_id


@pytest.mark.short
def test_a_nested_catalog_table_becomes_scores_in_a_catalog_table(cli, spark, tmp_path):
    """The manual's own pipeline."""
    spark.sql("CREATE DATABASE analytics")
    spark.sql("CREATE DATABASE pricing")
    parquet.write_table(ga4.events(), tmp_path / "events.parquet")
    spark.read.parquet(str(tmp_path / "events.parquet")).write.saveAsTable("analytics.events")
    conf = next(text for text in examples(ROOT / "docs" / "cluster.md", "toml") if "ga4" in text)
    (tmp_path / "ga4.toml").write_text(conf)
    status, _, err = cli(
        "run", tmp_path / "ga4.toml", "--output", tmp_path / "out", "--max-depth", 0
    )
    assert status == 0, err
    scores = spark.table("pricing.scores").toPandas()
    ga4.assert_visits(scores)
    assert set(scores.hor_segment) == {0}

    refit = json.loads(cli("fit", "table:pricing.visits", "--max-depth", 0, "--json")[1])
    assert refit["model_id"] == load(tmp_path / "out").model_id
    scoring = ["score", tmp_path / "out", "table:pricing.visits", "--output"]
    assert cli(*scoring, "table:spark_catalog.pricing.`scores`", "--table-format", "orc")[0] == 0
    assert all(".orc" in file for file in spark.table("pricing.scores").inputFiles())
    tables = spark.sql("SHOW TABLES IN pricing").collect()
    assert sorted(table.tableName for table in tables) == ["scores", "visits"]
    assert "not overwritten" in cli(*scoring, "table:analytics.events")[2]
    assert "cannot be written" in cli(*scoring, "table:nowhere.scores")[2]
    assert cli(*scoring, "table:pricing.scores", "--table-format", "nothing")[0] == 2
    assert spark.table("pricing.scores").count() == len(scores)
    assert "table:pricing.visits" in cli("fit", "pricing.visits")[2]
    with pytest.raises(InputError, match="cannot be read"):
        sessionize("table:analytics.absent", "events", spark)


def test_local_workers_are_reached_without_tcp(spark):
    if spark.version < "4.1":
        pytest.skip("Spark has Unix sockets from 4.1 on")

    def link(_):
        import os
        import socket
        from contextlib import suppress

        for number in os.listdir("/dev/fd"):
            with suppress(OSError):
                inherited = socket.socket(fileno=int(number))
                yield inherited.family.name
                inherited.detach()

    assert set(spark.sparkContext.range(1, numSlices=1).mapPartitions(link).collect()) == {
        "AF_UNIX"
    }


CLIENT = """
import os, sys
from hor_spark import sessionize
from hor_spark.cli.commands import commands
from hor_spark.spark.session import get_spark
from tests.clickstream.logs import MAPPING

folder, *flags = sys.argv[1:]
for command in (
    ["fit", f"{folder}/rows.csv", *flags, "--engine", "spark", "--output", f"{folder}/out"],
    ["score", f"{folder}/out", f"{folder}/rows.csv", "--engine=spark", f"--output={folder}/s"],
):
    commands.main(command, standalone_mode=False)
spark = get_spark()
assert "connect" in type(spark).__module__
if os.path.exists(f"{folder}/logs"):
    sessionize(f"{folder}/logs", MAPPING, output=f"{folder}/visits")
    command = ["fit", f"{folder}/visits", "--engine", "spark", "--output", f"{folder}/robust"]
    commands.main(command, standalone_mode=False)
"""


@pytest.mark.skipif(pyspark.__version__ < "4", reason="Spark 3.5's package has no Connect server")
@pytest.mark.parametrize("from_logs", [False, pytest.param(True, marks=pytest.mark.drill)])
@pytest.mark.spark
def test_a_fit_and_a_score_run_over_spark_connect(cli, tmp_path, from_logs):
    frame, port = mixed_table(0), cluster.free_port()
    frame.to_csv(tmp_path / "rows.csv", index=False, sep=";", decimal=",")
    if from_logs:
        logs.write_week(tmp_path / "logs")
    server = [cluster.HOME / "bin" / "spark-submit", "--master", "local[2]"]
    for setting in (
        f"spark.connect.grpc.binding.address={cluster.HOST}",
        f"spark.connect.grpc.binding.port={port}",
        f"spark.pyspark.python={sys.executable}",
        f"spark.driver.extraJavaOptions={QUICK_JVM}",
        "spark.sql.shuffle.partitions=2",
        "spark.ui.enabled=false",
    ):
        server += ["--conf", setting]
    server += ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer"]
    with cluster.background(server, tmp_path / "server.log", "Spark Connect server started"):
        done = subprocess.run(
            [sys.executable, "-c", CLIENT, tmp_path, *FLAGS],
            env=os.environ | {"SPARK_REMOTE": f"sc://{cluster.HOST}:{port}"},
            cwd=ROOT,
            capture_output=True,
            text=True,
        )
    assert done.returncode == 0, done.stderr[-3_000:]
    expected = fit(frame, MIXED)
    assert load(tmp_path / "out").to_json() == expected.to_json()
    scores = pd.read_parquet(tmp_path / "s")
    assert sorted(scores.hor_segment) == sorted(expected.transform(frame).hor_segment)
    if from_logs:
        in_process = json.loads(cli("fit", tmp_path / "visits", "--json")[1])
        assert load(tmp_path / "robust").summary() == in_process
