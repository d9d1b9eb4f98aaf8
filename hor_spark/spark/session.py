"""Finding the Spark session, or starting one."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from hor_spark.errors import listing
from hor_spark.progress import log, step
from hor_spark.spark.launch import plan_launch
from hor_spark.spark.settings import in_force

_chosen_session: ContextVar[SparkSession | None] = ContextVar("spark", default=None)


@contextmanager
def using(spark: SparkSession) -> Iterator[SparkSession]:
    """Within this block `get_spark` gives this session, whichever one is active."""
    token = _chosen_session.set(spark)
    try:
        yield spark
    finally:
        _chosen_session.reset(token)


def running_session() -> SparkSession | None:
    with suppress(PySparkException):
        return _chosen_session.get() or SparkSession.active()
    return None


def get_spark(settings: Mapping[str, str] | None = None) -> SparkSession:
    """Return the running session as it is, or else a new one. Unmet `settings` get a warning.

    In a new session, `spark-submit`'s options win over `settings`, and those over
    spark-defaults.conf.
    """
    wanted = dict(settings or {})
    if running := running_session():
        _warn_of(
            _unmet_keys(running, wanted), "the session was running already. Set them at its start"
        )
        return running
    with step("Starting Spark"):
        launch = plan_launch(wanted)
        spark = SparkSession.builder.config(map=launch.settings).getOrCreate()
    _warn_of(launch.too_late, "the driver has started already. Give them to spark-submit")
    overruled = [key for key in _unmet_keys(spark, wanted) if key not in launch.too_late]
    _warn_of(overruled, "spark-submit or the platform says otherwise")
    return spark


def _unmet_keys(spark: SparkSession, wanted: Mapping[str, str]) -> list[str]:
    # Spark may add options of its own to the JVM's, and keeps no record of where it connected to.
    actual = {key: in_force(spark, key) or "" for key in wanted if key != "spark.remote"}
    return [
        key
        for key, value in actual.items()
        if not (wanted[key] in value if key.endswith("JavaOptions") else wanted[key] == value)
    ]


def _warn_of(keys: list[str], why: str) -> None:
    """Warn that these settings cannot take effect. Their values may be secrets, and stay out."""
    if keys:
        log.warning(
            "These settings of [spark] cannot take effect: %s. Here %s.", listing(keys), why
        )
