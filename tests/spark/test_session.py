"""The user's session stays theirs, and `[spark]` takes effect or says that it cannot."""

import json
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from pyspark.errors import AnalysisException
from pyspark.sql.conf import RuntimeConfig

from hor_spark.spark import holding
from hor_spark.spark.session import get_spark
from hor_spark.spark.settings import setting
from scripts import cluster
from tests.clickstream import logs
from tests.samples import MIXED, fit, mixed_table

KEY = "spark.sql.execution.arrow.maxRecordsPerBatch"


def test_a_running_session_is_left_as_it_is(spark, caplog):
    wanted = {"spark.sql.shuffle.partitions": "77", "spark.master": "local[2]"}
    with ThreadPoolExecutor(1) as other_thread:
        session = other_thread.submit(get_spark, wanted).result()
    assert session is spark and spark.conf.get("spark.sql.shuffle.partitions") == "2"
    assert "cannot take effect: 'spark.sql.shuffle.partitions'. Here the session" in caplog.text


@pytest.mark.short
def test_steps_that_overlap_give_a_setting_back(spark):
    """The first one in is the first one out, which saving and restoring gets wrong."""
    inside, first_left = threading.Barrier(2), threading.Event()

    def second():
        inside.wait()
        with setting(spark, KEY, "4"):
            inside.wait()
            first_left.wait()
            return spark.conf.get(KEY)

    with ThreadPoolExecutor(1) as pool:
        with setting(spark, KEY, "4"):
            later = pool.submit(second)
            inside.wait(), inside.wait()
        first_left.set()
    assert later.result() == "4" and spark.conf.get(KEY, None) is None


def test_each_step_sees_its_own_value(spark):
    def step(value):
        with setting(spark, KEY, value):
            return spark.conf.get(KEY, None)

    values = ["4", None, "7", "4"] * 25
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(step, values)) == values
    assert spark.conf.get(KEY, None) is None


def test_what_the_user_sets_meanwhile_stays(spark):
    with setting(spark, KEY, "4"):
        spark.conf.set(KEY, "123")
    assert spark.conf.get(KEY) == "123"
    spark.conf.unset(KEY)


def test_a_platform_that_refuses_persist_and_settings(spark, tmp_path, monkeypatch, caplog):
    """A real session, made to refuse in the words of Databricks' serverless compute."""

    def refusing(words):
        def refuse(*arguments, **options):
            raise AnalysisException(words)

        return refuse

    def get(self, key, *default):
        if key not in ("spark.sql.session.timeZone", "spark.sql.shuffle.partitions"):
            refused = sys._getframe(1).f_globals["__name__"].startswith("hor_spark")
            if refused:
                raise AnalysisException(f"[CONFIG_NOT_AVAILABLE] {key} is not available.")
        return original(self, key, *default)

    original, frame = RuntimeConfig.get, spark.createDataFrame(mixed_table(0))
    source = logs.write_week(tmp_path / "logs")
    holding._warn_once.cache_clear()
    monkeypatch.setattr(RuntimeConfig, "get", get)
    monkeypatch.setattr(RuntimeConfig, "set", refusing("[CONFIG_NOT_AVAILABLE]"))
    for name in ("persist", "cache", "unpersist", "localCheckpoint"):
        monkeypatch.setattr(type(frame), name, refusing("[NOT_SUPPORTED_WITH_SERVERLESS] PERSIST"))
    assert (
        fit(frame, MIXED, max_depth=2).model_id == fit(mixed_table(0), MIXED, max_depth=2).model_id
    )
    actual, expected = (
        logs.ordered(logs.visits_on(engine, source, logs.MAPPING, output=tmp_path / engine))
        for engine in ("spark", "local")
    )
    assert actual.to_csv() == expected.to_csv()
    assert caplog.text.count("refuses to persist") == 1


DRIVER = """
import json, sys
from hor_spark.pipeline.config import read_pipeline
from hor_spark.spark.session import get_spark

wanted = read_pipeline(sys.argv[1], {}).spark
spark = get_spark(wanted)
print(json.dumps({key: spark.conf.get(key) for key in wanted}))
"""
PIPELINE = """
layout = "events"
[spark]
only.here = "pipeline"
in.defaults = "pipeline"
as.flag = "pipeline"
in.both = "pipeline"
driver.memory = "3g"
"""


@pytest.mark.parametrize("is_submitted", [True, False], ids=["spark-submit", "python"])
@pytest.mark.spark
def test_a_remote_pipelines_settings_take_effect_or_are_named(tmp_path, is_submitted):
    (tmp_path / "driver.py").write_text(DRIVER)
    (tmp_path / "shop.toml").write_text(PIPELINE)
    (tmp_path / "spark-defaults.conf").write_text(
        f"spark.hadoop.fs.viewfs.mounttable.site.link./conf {tmp_path.as_uri()}\n"
        "spark.in.defaults site\nspark.in.both flag\nspark.ui.enabled false\n"
        "spark.driver.defaultJavaOptions -XX:TieredStopAtLevel=1\n"
    )
    submit = [cluster.HOME / "bin" / "spark-submit", "--master", "local[1]"]
    submit += ["--conf", "spark.as.flag=flag", "--conf", "spark.in.both=flag"]
    done = subprocess.run(
        [
            *(submit if is_submitted else [sys.executable]),
            "driver.py",
            "viewfs://site/conf/shop.toml",
        ],
        env=os.environ
        | {"SPARK_CONF_DIR": str(tmp_path), "SPARK_HOME": str(cluster.HOME)}
        | {"SPARK_LOCAL_IP": cluster.HOST, "PYSPARK_PYTHON": sys.executable},
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-3_000:]
    settings = json.loads(next(line for line in done.stdout.splitlines() if line.startswith("{")))
    flagged = "flag" if is_submitted else "pipeline"
    assert list(settings.values())[:4] == ["pipeline", "pipeline", flagged, flagged]
    assert "effect: 'spark.driver.memory'. Here the driver has started" in done.stdout
    assert ("effect: 'spark.in.both', 'spark.as.flag'. Here" in done.stdout) == is_submitted
