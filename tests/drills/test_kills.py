"""`kill -9` of a whole run, with any JVM, at random moments."""

import io
import json
import os
import random
import signal
import subprocess
import sys
import time
from contextlib import suppress

import pandas as pd
import pytest

from hor_spark import load, run
from hor_spark.io.storage.attempts import last_attempt
from hor_spark.io.storage.parts import data_files
from hor_spark.io.storage.paths import storage_path
from tests.clickstream import logs
from tests.samples import QUICK_JVM

KILLS = 20
JOB = "import json, sys, hor_spark; hor_spark.run(json.loads(sys.argv[1]))"
SPARK = {"sql.shuffle.partitions": 2, "driver.defaultJavaOptions": QUICK_JVM}


def published(output):
    """The current run's model and visits, after checking that all of it is there."""
    manifest = json.loads((output / "manifest.json").read())
    for name in manifest["files"]:
        assert manifest["model_id"].encode() in (output / manifest["run"] / name).read()
    parts = (output.at(own.path).read() for own in data_files(output / manifest["visits"]))
    visits = logs.ordered(pd.concat(pd.read_parquet(io.BytesIO(part)) for part in parts))
    assert len(visits) == manifest["rows"]
    return load(output.path).to_json(), visits.to_csv()


def holds_files(folder):
    """SeaweedFS goes on listing a folder for a while after its last object has gone."""
    return any(not own.is_folder or holds_files(folder.at(own.path)) for own in folder.entries())


def copy(folder, to):
    for entry in folder.entries():
        own = folder.at(entry.path)
        copy(own, to / own.name) if entry.is_folder else to.system.write(
            (to / own.name).path, own.read()
        )


@pytest.mark.drill
@pytest.mark.parametrize("where", ["local", "s3", "spark"])
def test_the_last_output_survives_and_the_next_run_is_right(request, tmp_path, where):
    home = request.getfixturevalue("bucket") if where == "s3" else tmp_path
    output, saved = storage_path(home) / "out", storage_path(tmp_path / "saved")
    conf = logs.MAPPING | {"source": str(logs.write_week(tmp_path / "logs")), "output": output.path}
    conf |= {"fit": {"max_depth": 1, "engine": "local", "score_model": "tree"}}
    conf |= {"engine": "spark", "spark": SPARK} if where == "spark" else {"engine": "local"}
    if where == "spark":
        request.getfixturevalue("spark")
    run(conf, date=logs.DATES[4])
    before = published(output)
    copy(output, saved)
    conf |= {"period": {"date": logs.DATES[6]}, "publish": {"keep": 1}}

    def start():
        """Returns once the run has claimed the output: before that it has changed nothing."""
        output.remove()
        copy(saved, output)
        job = subprocess.Popen(
            [sys.executable, "-c", JOB, json.dumps(conf)], start_new_session=True
        )
        while not any(child.name.startswith("_claim-") for child in output.children()):
            assert job.poll() is None
            time.sleep(0.02)
        return job

    job, started = start(), time.monotonic()
    assert job.wait() == 0
    duration, after = time.monotonic() - started, published(output)
    moments, kills = random.Random(0), 0
    assert after != before
    while kills < KILLS:
        job = start()
        time.sleep(moment := moments.uniform(0, duration))
        with suppress(ProcessLookupError):
            os.killpg(job.pid, signal.SIGKILL)
        kills += job.wait() == -signal.SIGKILL
        found, attempt = published(output), last_attempt(output.path, logs.DATES[6])
        assert found == after or (found == before and not (attempt and attempt.state == "done"))
        print(f"at {moment:.1f} of {duration:.1f} s: the {'old' if found == before else 'new'} run")
        run(conf)
        assert published(output) == after
        assert sum(map(holds_files, (output / "runs").children())) == 1
