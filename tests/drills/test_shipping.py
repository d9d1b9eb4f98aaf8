"""The packaged job on a standalone cluster, and the package installed outside the checkout."""

import os
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest

from hor_spark import load, run
from scripts import cluster
from tests.drills.environments import OUTSIDE, ROOT, call, environment

pytestmark = pytest.mark.drill


@pytest.fixture(scope="module")
def dist(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    subprocess.run(
        [sys.executable, ROOT / "scripts" / "package.py", "--output", folder], check=True
    )
    return folder


def children(process):
    lists = Path(f"/proc/{process}/task").glob("*/children")
    return [int(child) for file in lists for child in file.read_text().split()]


def test_a_cluster_gives_the_local_model_even_if_an_executor_dies(spark, store, dist, tmp_path):
    audited = store / "audited_views.csv"
    expected = run("jd", spark, source=store, audited=audited)
    assert expected.summary()["splits"]
    with cluster.standalone(tmp_path) as (url, workers):
        for name, kill_at in (("calm", None), ("killed", "Growing level 2")):
            # The executors' Python sees none of this machine's packages: only the archive's.
            command = [cluster.HOME / "bin" / "spark-submit", "--master", url]
            command += ["--archives", f"{dist}/environment.tar.gz#environment"]
            command += ["--py-files", dist / "hor_spark.zip"]
            for setting in (
                "spark.pyspark.python=./environment/bin/python",
                f"spark.pyspark.driver.python={sys.executable}",
                f"spark.executorEnv.HOR_PYTHON={Path(sys.executable).resolve()}",
                f"spark.driver.host={cluster.HOST}",
                "spark.executor.extraJavaOptions=-XX:TieredStopAtLevel=1",
                "spark.sql.shuffle.partitions=4",
                "spark.ui.enabled=false",
                "spark.log.level=WARN",
            ):
                command += ["--conf", setting]
            command += [dist / "jobs" / "run.py", "jd", "--source", store, "--audited", audited]
            job = subprocess.Popen(
                [*command, "--output", tmp_path / name],
                env=OUTSIDE | {"SPARK_LOCAL_IP": cluster.HOST, "SPARK_HOME": str(cluster.HOME)},
                cwd=tmp_path,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
            )
            log = ""
            for line in job.stdout:
                log += line
                if kill_at and line.startswith(kill_at):
                    (executor,) = children(workers[0])
                    os.kill(executor, signal.SIGKILL)
            assert job.wait() == 0, log[-4_000:]
            assert ("Lost executor" in log.partition("Wrote")[0]) == bool(kill_at)
            assert load(tmp_path / name).to_json() == expected.to_json()


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_an_installed_package_simulates_and_runs(dist, tmp_path, origin):
    package = next(dist.glob("*.whl")) if origin == "wheel" else f"git+{ROOT.as_uri()}"
    command = partial(call, environment(tmp_path, package) / "hor-spark", cwd=tmp_path)
    if origin == "wheel":
        assert "The true effects are known" in command("demo", "--clicks", "100000")
    else:
        command("simulate", "--clicks", "100000", "--output", "store")
        command("run", "jd", "--source", "store", "--output", "out/demo")
    assert load(tmp_path / "out/demo").model_id in (tmp_path / "out/demo/report.html").read_text()
