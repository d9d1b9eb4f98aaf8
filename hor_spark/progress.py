"""Named steps of long work: in the `hor_spark` logger, in notebooks, and in Spark's UI."""

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from datetime import UTC, datetime

log = logging.getLogger("hor_spark")

_QUIET_SECONDS = 1.0  # a notebook hears only of longer steps
_DESCRIPTION = "spark.job.description"


@dataclass
class Stopwatch:
    started: datetime = field(default_factory=lambda: datetime.now(UTC))
    # By step. A step's time is without that of the steps inside it.
    seconds: dict[str, float] = field(default_factory=dict)

    @property
    def timed(self) -> float:
        """The seconds of all steps that have ended."""
        return sum(self.seconds.values())


_watch: ContextVar[Stopwatch | None] = ContextVar("watch", default=None)


@contextmanager
def stopwatch() -> Iterator[Stopwatch]:
    """Times the steps within this block."""
    token = _watch.set(watch := Stopwatch())
    try:
        yield watch
    finally:
        _watch.reset(token)


@contextmanager
def step(name: str, done: float | None = None) -> Iterator[None]:
    """Log a step's start and end. Records carry `step`, and at the end also `seconds`.

    For a part of a long job, `done` is about how much of that job lies before this step.
    """
    log.info("%s ...", name, extra={"step": name, "done": done})
    started, watch = time.perf_counter(), _watch.get() or Stopwatch()
    timed_before = watch.timed
    with _naming_jobs(name), _telling_notebook(name):
        yield
    seconds = time.perf_counter() - started
    watch.seconds[name] = watch.seconds.get(name, 0.0) + seconds - (watch.timed - timed_before)
    log.info("%s: %.1f s", name, seconds, extra={"step": name, "seconds": seconds})


@contextmanager
def _naming_jobs(name: str) -> Iterator[None]:
    """PySpark is never imported for this: without it there are no jobs."""
    spark_context = getattr(sys.modules.get("pyspark"), "SparkContext", None)
    context = getattr(spark_context, "_active_spark_context", None)
    if context is None:
        yield
        return
    before = context.getLocalProperty(_DESCRIPTION)
    context.setLocalProperty(_DESCRIPTION, f"hor-spark: {name}")
    try:
        yield
    finally:
        context.setLocalProperty(_DESCRIPTION, before)


@contextmanager
def _telling_notebook(name: str) -> Iterator[None]:
    """Unless the user has taken over, by giving the logger a level."""
    if "ipykernel" not in sys.modules or log.level or log.isEnabledFor(logging.INFO):
        yield
        return
    timer = threading.Timer(
        _QUIET_SECONDS, print, [f"{name} ..."], {"file": sys.stderr, "flush": True}
    )
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
