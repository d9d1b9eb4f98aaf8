"""Heterogeneous odds-ratio trees on Spark, robust to discounts that were never logged."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hor_spark.errors import GateError, InputError
from hor_spark.host.version import __version__ as __version__

if TYPE_CHECKING:
    from hor_spark.estimators import HORForest, HORTree, RobustHORTree
    from hor_spark.pipeline.runner import run
    from hor_spark.pipeline.sessionizer import sessionize
    from hor_spark.results import ForestModel, Model, TreeModel, load

__all__ = [
    "ForestModel",
    "GateError",
    "HORForest",
    "HORTree",
    "InputError",
    "Model",
    "RobustHORTree",
    "TreeModel",
    "load",
    "run",
    "sessionize",
]

# Executors import this package for its kernels, so the public names load on first use.
_HOMES = {
    "HORForest": "estimators",
    "ForestModel": "results",
    "Model": "results",
    "HORTree": "estimators",
    "RobustHORTree": "estimators",
    "TreeModel": "results",
    "load": "results",
    "run": "pipeline.runner",
    "sessionize": "pipeline.sessionizer",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hor_spark' has no attribute {name!r}")
    return getattr(import_module(f"hor_spark.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
