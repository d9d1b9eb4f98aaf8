"""Counting what each rule removes. A row's `_fate` is the first reason to drop it, or null."""

from collections.abc import Mapping
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from hor_spark.errors import InputError


@dataclass(frozen=True)
class Tally:
    """A table's rows by their fates."""

    kept: int
    removed: dict[str, int]  # by fate
    sums: dict[str, int]  # the further figures, over all fates

    @property
    def rows(self) -> int:
        return self.kept + sum(self.removed.values())


def fate(reasons: Mapping[str, Column]) -> Column:
    return F.coalesce(*(F.when(applies, name) for name, applies in reasons.items())).alias("_fate")


def survivors(frame: DataFrame) -> DataFrame:
    return frame.where(F.col("_fate").isNull()).drop("_fate", "_file", "_complaint", "_time_text")


def tally(frame: DataFrame, **figures: Column) -> Tally:
    """Return the rows by fate, and the sums of further `figures`, from one pass.

    `_rows` among the figures replaces the count. Raises the first complaint about a value.
    """
    checks = [F.min("_complaint").alias("_complaint")] if "_complaint" in frame.columns else []
    figures = {"_rows": F.count("*")} | figures
    summed = frame.groupBy("_fate").agg(*checks, *(f.alias(name) for name, f in figures.items()))
    groups = [row.asDict() for row in summed.collect()]
    if complaints := [group["_complaint"] for group in groups if group.get("_complaint")]:
        raise InputError(min(complaints))
    rows = {group["_fate"]: group["_rows"] for group in groups}
    sums = {name: sum(group[name] or 0 for group in groups) for name in figures}
    kept = rows.pop(None, 0)
    return Tally(kept, rows, sums)
