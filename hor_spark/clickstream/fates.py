"""Counting what each rule removes. A row's `_fate` is the first reason to drop it, or null."""

from collections.abc import Mapping
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from hor_spark.errors import InputError


def fate(reasons: Mapping[str, Column]) -> Column:
    return F.coalesce(*(F.when(applies, name) for name, applies in reasons.items())).alias("_fate")


def survivors(frame: DataFrame) -> DataFrame:
    return frame.where(F.col("_fate").isNull()).drop("_fate", "_file", "_complaint", "_time_text")


def tally(frame: DataFrame, **figures: Column) -> dict[str, Any]:
    """The rows by fate under "removed", the rest under "kept", and further sums.

    `_rows` among the figures replaces the count. Raises the first complaint about a value.
    """
    checks = [F.min("_complaint").alias("_complaint")] * ("_complaint" in frame.columns)
    figures = {"_rows": F.count("*")} | figures
    summed = frame.groupBy("_fate").agg(*checks, *(f.alias(name) for name, f in figures.items()))
    groups = [row.asDict() for row in summed.collect()]
    if complaints := [group["_complaint"] for group in groups if group.get("_complaint")]:
        raise InputError(min(complaints))
    rows = {group["_fate"]: group["_rows"] for group in groups}
    totals = {name: sum(group[name] or 0 for group in groups) for name in figures}
    return {"kept": rows.pop(None, 0), "removed": rows} | totals
