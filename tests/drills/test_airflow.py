"""conf/airflow_dag.py under a real Airflow 3, which starts no server for this."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from scripts import cluster
from tests.drills.environments import OUTSIDE, ROOT, call, environment

PACKAGES = ["apache-airflow-core>=3,<4", "apache-airflow-providers-apache-spark"]
# As in cluster mode on Kubernetes, the driver's exit status is lost.
FORGETFUL = f'#!/bin/sh\n"{cluster.HOME}/bin/spark-submit" "$@"\nexit 0\n'


@pytest.mark.drill
def test_the_dag_takes_the_right_day_and_sees_a_gate(store, tmp_path):
    programs = environment(tmp_path, "uv")  # pip searches for many minutes among Airflow's versions
    call(
        programs / "uv", "pip", "install", "--python", programs / "python", *PACKAGES, cwd=tmp_path
    )
    print(call(programs / "airflow", "version", cwd=tmp_path, AIRFLOW_HOME=str(tmp_path)))
    (tmp_path / "dags").mkdir(), (tmp_path / "bin").mkdir()
    shutil.copy(ROOT / "conf" / "airflow_dag.py", tmp_path / "dags")
    (tmp_path / "bin" / "spark-submit").write_text(FORGETFUL)
    (tmp_path / "bin" / "spark-submit").chmod(0o755)
    (tmp_path / "shop.toml").write_text(
        f'source = "{store}"\nlayout = "jd"\n[period]\nwindow = 5\n[gates]\nrequire_logs = true\n'
        '[sessionize]\ntime_zone = "Asia/Shanghai"\n[fit]\nmax_depth = 0\n'
        "[spark]\nui.enabled = false\nsql.shuffle.partitions = 2\n"
    )
    folders = [tmp_path / "bin", Path(sys.executable).parent, OUTSIDE["PATH"]]
    variables = {
        "PATH": os.pathsep.join(map(str, folders)),
        "AIRFLOW_HOME": str(tmp_path),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
        "AIRFLOW_CONN_SPARK_DEFAULT": json.dumps({"conn_type": "spark", "host": "local[2]"}),
        "AIRFLOW_VAR_HOR_SPARK_JOB": str(ROOT / "jobs" / "run.py"),
        "AIRFLOW_VAR_HOR_SPARK_PIPELINE": str(tmp_path / "shop.toml"),
        "AIRFLOW_VAR_HOR_SPARK_OUTPUT": str(tmp_path / "out"),
        "SPARK_HOME": str(cluster.HOME),
        "SPARK_LOCAL_IP": cluster.HOST,
        "PYSPARK_PYTHON": sys.executable,
    }
    call(programs / "airflow", "db", "migrate", cwd=tmp_path, **variables)

    def due_at(moment):
        command = [programs / "airflow", "dags", "test", "segments", moment]
        return subprocess.run(command, env=OUTSIDE | variables, capture_output=True, text=True)

    done = due_at("2018-03-21T02:30:00+08:00")
    assert done.returncode == 0, (done.stdout + done.stderr)[-4_000:]
    stopped = due_at("2018-04-03T02:30:00+08:00")  # the logs end with March
    assert stopped.returncode and "require_logs: there are no views on 2018-04-02" in stopped.stdout
    states = {f.stem: json.loads(f.read_text())["state"] for f in tmp_path.glob("out/status/*")}
    assert states == {"2018-03-20": "done", "2018-04-02": "stopped"}
    manifest = json.loads((tmp_path / "out" / "manifest.json").read_text())
    assert manifest["audit"]["period"] == {"since": "2018-03-16", "date": "2018-03-20"}
