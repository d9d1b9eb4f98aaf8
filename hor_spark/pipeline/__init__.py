"""A run, from its configuration to its published output. Start reading at `runner.py`."""

from hor_spark.pipeline.runner import run
from hor_spark.pipeline.sessionizer import sessionize

__all__ = ["run", "sessionize"]
