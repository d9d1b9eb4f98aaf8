"""`kill -9` of a whole run, with its JVM, at random moments."""

import json
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress

import pandas as pd
import pytest

from hor_spark import load, run
from tests.clickstream import logs

KILLS = 20
JOB = "import json, sys, hor_spark; hor_spark.run(json.loads(sys.argv[1]))"
SPARK = {"sql.shuffle.partitions": 2, "driver.defaultJavaOptions": "-XX:TieredStopAtLevel=1"}


def published(output):
    """The current run's model and visits, after checking that all of it is there."""
    manifest = json.loads((output / "manifest.json").read_text())
    for folder in (output, output / manifest["run"]):
        assert all(manifest["model_id"] in (folder / f).read_text() for f in manifest["files"])
    visits = logs.ordered(pd.read_parquet(output / manifest["visits"]))
    assert len(visits) == manifest["rows"]
    return load(output).to_json(), visits.to_csv()


@pytest.mark.drill
def test_the_last_output_survives_and_the_next_run_is_right(spark, tmp_path):
    output, saved = tmp_path / "out", tmp_path / "saved"
    conf = logs.MAPPING | {"source": str(logs.write_week(tmp_path / "logs")), "output": str(output)}
    conf |= {"fit": {"max_depth": 1, "engine": "local", "score_model": "tree"}, "spark": SPARK}
    run(conf, spark, date=logs.DATES[4])
    before = published(output)
    shutil.copytree(output, saved)
    conf |= {"period": {"date": logs.DATES[6]}, "publish": {"keep": 1}}

    def start():
        """Returns once the run has claimed the output: before that it has changed nothing."""
        shutil.rmtree(output)
        shutil.copytree(saved, output)
        job = subprocess.Popen(
            [sys.executable, "-c", JOB, json.dumps(conf)], start_new_session=True
        )
        while not any(output.glob("_claim-*")):
            assert job.poll() is None
            time.sleep(0.02)
        return job

    job, started = start(), time.monotonic()
    assert job.wait() == 0
    duration, after, moments, kills = (
        time.monotonic() - started,
        published(output),
        random.Random(0),
        0,
    )
    assert after != before
    while kills < KILLS:
        job = start()
        time.sleep(moment := moments.uniform(0, duration))
        with suppress(ProcessLookupError):
            os.killpg(job.pid, signal.SIGKILL)
        kills += job.wait() == -signal.SIGKILL
        found = published(output)
        assert found in (before, after)
        print(f"at {moment:.1f} of {duration:.1f} s: the {'old' if found == before else 'new'} run")
        run(conf, spark)
        assert published(output) == after
        assert len(list((output / "runs").iterdir())) == 1
