"""Spark's daemon for Python workers, made quiet for the local sessions that we start.

The JVM dismisses an idle worker by closing its socket. On a Unix socket the worker's reply then
fails at once, and Spark's own daemon would print a traceback in the middle of a successful run.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from pyspark import daemon


def quietly(worker: Callable[..., int], *arguments: Any) -> int:
    try:
        return worker(*arguments)
    except BrokenPipeError:
        return 1


if __name__ == "__main__":
    daemon.worker = partial(quietly, daemon.worker)
    daemon.manager()
