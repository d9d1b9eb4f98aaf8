"""The `hor-spark` command."""

from hor_spark.cli.commands import main

__all__ = ["main"]
