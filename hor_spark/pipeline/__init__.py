"""A run from its configuration to its published output. Start reading at `sequence.py`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hor_spark.pipeline.running import run
    from hor_spark.pipeline.sessionizing import sessionize

__all__ = ["run", "sessionize"]

# Both import the rules for logs, which `hor-spark fit` does without, so they load on first use.
_HOMES = {"run": "running", "sessionize": "sessionizing"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
