"""Named steps of long work, logged for whoever listens to the `hor_spark` logger."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger("hor_spark")


@contextmanager
def step(name: str) -> Iterator[None]:
    """Log a step's start and end. Records carry `step`, and at the end also `seconds`."""
    log.info("%s ...", name, extra={"step": name})
    started = time.perf_counter()
    yield
    seconds = time.perf_counter() - started
    log.info("%s: %.1f s", name, seconds, extra={"step": name, "seconds": seconds})
