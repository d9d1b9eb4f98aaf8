"""Choosing a new session's settings: `spark-submit`'s win over ours, and ours over defaults."""

import atexit
import os
import re
import shutil
import sys
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from pyspark import SparkConf, SparkContext, __version__

from hor_spark.errors import InputError
from hor_spark.host.scratch import scratch_folder

_DEFAULTS = "spark-defaults.conf"  # a site's default settings
_LOGGING = Path(__file__).with_name("quiet-log4j2.properties")  # our configuration of the JVM's log
# The JVM option that loads it.
_QUIET = f" -Dlog4j2.configurationFile={_LOGGING.as_uri()}" if _LOGGING.is_file() else ""
# Our defaults, which apply only to a local session that we start ourselves.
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
# The settings that take effect only when the JVM starts.
_AT_LAUNCH = re.compile(
    r"spark\.(master$|submit\.|jars|pyspark\.|driver\.(memory|cores|extra|default|userClassPath))"
)


class Launch(NamedTuple):
    settings: dict[str, Any]
    too_late: list[str]  # the wanted settings that cannot apply, because the JVM is already running


def plan_launch(wanted: dict[str, str]) -> Launch:
    """Return the settings to start a session with, given those that the user wants."""
    if "SPARK_REMOTE" in os.environ or "spark.remote" in wanted:
        return Launch(wanted, [])
    is_submitted = bool({"PYSPARK_GATEWAY_PORT", "PYSPARK_SUBMIT_ARGS"} & os.environ.keys())
    if not (is_submitted or SparkContext._gateway):
        return Launch(_with_local_defaults(wanted), [])
    SparkContext._ensure_initialized()
    jvm_settings = dict(SparkConf().getAll())
    at_launch = {key for key in (*wanted, *jvm_settings) if _AT_LAUNCH.match(key)}
    if not is_submitted and wanted.get("spark.master", "").startswith("local"):
        at_launch.remove("spark.master")  # a JVM that we started can run any local master
    too_late = [key for key in wanted if key in at_launch and jvm_settings.get(key) != wanted[key]]
    if SparkContext._active_spark_context:
        return Launch({}, too_late)
    fixed = (at_launch & jvm_settings.keys()) | (
        _set_by_spark_submit(jvm_settings) if is_submitted else set()
    )
    settings = {key: value for key, value in wanted.items() if key not in fixed}
    return Launch(settings if is_submitted else _with_local_defaults(settings), too_late)


def bare_jvm() -> Any:
    """Return the driver's JVM. No session is started, so a later one can still get its settings."""
    settings = SparkConf().setAll(list(plan_launch({}).settings.items()))
    SparkContext._ensure_initialized(conf=settings)
    return SparkContext._jvm


def _set_by_spark_submit(jvm_settings: dict[str, str]) -> set[str]:
    """Return the keys that were passed to `spark-submit`. The JVM mixes them with the defaults."""
    jvm: Any = SparkContext._jvm
    command = jvm.java.lang.System.getProperty("sun.java.command") or ""
    properties_file = re.search(rf"--properties-file (\S*{_DEFAULTS})", command)
    defaults = _site_defaults() | (_properties(Path(properties_file[1])) if properties_file else {})
    return {
        k for k, value in jvm_settings.items() if defaults.get(k) != value or f" {k}=" in command
    }


def _with_local_defaults(wanted: dict[str, str]) -> dict[str, str]:
    defaults = _site_defaults()
    if not (defaults | wanted).get("spark.master", "local").startswith("local"):
        return wanted
    _prepare_local_machine()
    local = _LOCAL | _unix_sockets()
    return {key: value for key, value in local.items() if key not in defaults} | wanted


@cache
def _unix_sockets() -> dict[str, str]:
    """Return the settings that put Python workers on Unix sockets, where that is possible.

    Loopback TCP can deadlock when the JVM and a worker both send more than it buffers. Spark has
    Unix sockets from 4.1 on. Their paths must be short, and only a private folder protects them.
    """
    version = tuple(map(int, __version__.split(".")[:2]))
    if version < (4, 1) or os.name != "posix" or not os.access("/tmp", os.W_OK):
        return {}
    until_exit = ExitStack()
    folder = str(until_exit.enter_context(scratch_folder("/tmp")))
    atexit.register(until_exit.close)
    return {
        "spark.python.unix.domain.socket.enabled": "true",
        "spark.python.unix.domain.socket.dir": folder,
        "spark.python.daemon.module": "hor_spark.spark.worker_daemon",
    }


def _site_defaults() -> dict[str, str]:
    """Return the settings in this machine's spark-defaults.conf."""
    folder = os.environ.get("SPARK_CONF_DIR") or Path(os.environ.get("SPARK_HOME", ""), "conf")
    is_named = {"SPARK_CONF_DIR", "SPARK_HOME"} & os.environ.keys()
    return _properties(Path(folder, _DEFAULTS)) if is_named else {}


def _properties(file: Path) -> dict[str, str]:
    text = file.read_text(encoding="utf-8", errors="replace") if file.is_file() else ""
    return dict(re.findall(r"^[ \t]*(spark\.[^\s=:]+)[ \t=:]+(.*?)\s*$", text, re.MULTILINE))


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
