"""Every option, declared once.

The estimators' keywords, the command line's flags, the TOML keys and the reference page all
derive from these classes.
"""

from hor_spark.options.fit import MAX_FEATURES, FitOptions, ReadOptions
from hor_spark.options.run import (
    EngineOptions,
    GateOptions,
    OutputOptions,
    PeriodOptions,
    SessionOptions,
)
from hor_spark.options.store import StoreOptions

__all__ = [
    "MAX_FEATURES",
    "EngineOptions",
    "FitOptions",
    "GateOptions",
    "OutputOptions",
    "PeriodOptions",
    "ReadOptions",
    "SessionOptions",
    "StoreOptions",
]
