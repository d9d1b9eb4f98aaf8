"""Finding the Spark session, or starting a local one."""

import os
import shutil
import sys
from pathlib import Path

from pyspark.sql import SparkSession

from hor_spark.errors import InputError
from hor_spark.progress import step

# Only for a session that we start ourselves: settings from `spark-submit` are left alone.
_LOCAL = {
    "spark.master": "local[*]",
    "spark.driver.memory": "4g",
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.sql.session.timeZone": "UTC",
    "spark.sql.shuffle.partitions": str(4 * (os.cpu_count() or 1)),
    "spark.driver.extraJavaOptions": "-XX:+UseParallelGC "
    f"-Dlog4j2.configurationFile={Path(__file__).with_name('quiet-log4j2.properties').as_uri()}",
}


def get_spark(settings: dict[str, str] | None = None) -> SparkSession:
    """The active session; else `spark-submit`'s; else a local one with `settings` on top."""
    if active := SparkSession.getActiveSession():
        return active
    builder = SparkSession.builder
    if not {"PYSPARK_GATEWAY_PORT", "PYSPARK_SUBMIT_ARGS", "SPARK_REMOTE"} & os.environ.keys():
        _prepare_local_machine()
        builder = builder.appName("hor-spark").config(map={**_LOCAL, **(settings or {})})
    with step("Starting Spark"):
        return builder.getOrCreate()


def _prepare_local_machine() -> None:
    # Workers would otherwise start whichever Python is first on the PATH.
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    installed = Path(sys.prefix, "java", "lib", "jvm")  # where `scripts/env` puts one
    if installed.is_dir():
        os.environ["JAVA_HOME"] = str(installed)
    if not os.environ.get("JAVA_HOME") and not shutil.which("java"):
        raise InputError(
            "Spark needs Java 17 or later, and none was found. Run `source scripts/env`, which "
            "installs one, or set JAVA_HOME."
        )
