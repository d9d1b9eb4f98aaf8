"""Finding the Spark session, or starting one."""

import atexit
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from pyspark import SparkConf, SparkContext, __version__
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from hor_spark.errors import InputError
from hor_spark.progress import step

_LOGGING = Path(__file__).with_name("quiet-log4j2.properties")
_QUIET = f" -Dlog4j2.configurationFile={_LOGGING.as_uri()}" if _LOGGING.is_file() else ""
# Only for a local session that we start ourselves.
_LOCAL = {
    "spark.master": "local[*]",
    "spark.app.name": "hor-spark",
    "spark.driver.memory": "4g",
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.python.sql.dataFrameDebugging.enabled": "false",  # it slows every column expression
    "spark.sql.codegen.cache.maxEntries": "2000",
    "spark.sql.session.timeZone": "UTC",
    "spark.sql.shuffle.partitions": str(4 * (os.cpu_count() or 1)),
    "spark.driver.extraJavaOptions": f"-XX:+UseParallelGC{_QUIET}",
}
_given: ContextVar[SparkSession | None] = ContextVar("spark", default=None)


@contextmanager
def using(spark: SparkSession) -> Iterator[SparkSession]:
    """Within this block `get_spark` gives this session, whichever one is active."""
    token = _given.set(spark)
    try:
        yield spark
    finally:
        _given.reset(token)


def running_session() -> SparkSession | None:
    with suppress(PySparkException):
        return _given.get() or SparkSession.active()
    return None


def get_spark(settings: dict[str, str] | None = None) -> SparkSession:
    """Return the running session as it is, or else a new one.

    In a new one, what `spark-submit` was told wins over `settings`.
    """
    if running := running_session():
        return running
    with step("Starting Spark"):
        return SparkSession.builder.config(map=_own_settings(settings or {})).getOrCreate()


def _own_settings(settings: dict[str, str]) -> dict:
    if "SPARK_REMOTE" in os.environ or "spark.remote" in settings:
        return settings
    if SparkContext._gateway or {"PYSPARK_GATEWAY_PORT", "PYSPARK_SUBMIT_ARGS"} & os.environ.keys():
        SparkContext._ensure_initialized()
        submitted = SparkConf()
        if SparkContext._active_spark_context:
            return {}
        if "PYSPARK_GATEWAY_PORT" in os.environ or "PYSPARK_SUBMIT_ARGS" in os.environ:
            return {key: value for key, value in settings.items() if not submitted.contains(key)}
    defaults = _site_defaults()
    if not (defaults | settings).get("spark.master", "local").startswith("local"):
        return settings
    _prepare_local_machine()
    local = _LOCAL | _unix_sockets()
    return {key: value for key, value in local.items() if key not in defaults} | settings


def _unix_sockets() -> dict[str, str]:
    """Return the settings that put Python workers on Unix sockets, where that is possible.

    Loopback TCP can stall for good when the JVM and a worker both send more than it buffers.
    Spark has Unix sockets from 4.1 on. Their paths must be short, and their folder guards them.
    """
    version = tuple(map(int, __version__.split(".")[:2]))
    if version < (4, 1) or os.name != "posix" or not os.access("/tmp", os.W_OK):
        return {}
    folder = tempfile.mkdtemp(prefix="hor-spark-", dir="/tmp")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return {
        "spark.python.unix.domain.socket.enabled": "true",
        "spark.python.unix.domain.socket.dir": folder,
        "spark.python.daemon.module": "hor_spark.spark.worker_daemon",
    }


def _site_defaults() -> dict[str, str]:
    """Return what the machine's own spark-defaults.conf says."""
    folder = os.environ.get("SPARK_CONF_DIR") or Path(os.environ.get("SPARK_HOME", ""), "conf")
    file = Path(folder, "spark-defaults.conf")
    if not ({"SPARK_CONF_DIR", "SPARK_HOME"} & os.environ.keys() and file.is_file()):
        return {}
    text = file.read_text(encoding="utf-8", errors="replace")
    return dict(re.findall(r"^[ \t]*(spark\.[^\s=:]+)[ \t=:]+(.*)", text, re.MULTILINE))


def _prepare_local_machine() -> None:
    # Workers would otherwise start whichever Python is first on the PATH.
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    installed = Path(sys.prefix, "java", "lib", "jvm")  # where `scripts/env` puts one
    if installed.is_dir():
        os.environ["JAVA_HOME"] = str(installed)
    if not os.environ.get("JAVA_HOME") and not shutil.which("java"):
        raise InputError(
            "Spark needs Java 17, and none was found. Install it, or set JAVA_HOME. In a checkout, "
            "`source scripts/env` installs one."
        )
