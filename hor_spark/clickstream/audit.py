"""Counting what each rule removes. A row's `_fate` is the first reason to drop it, or null."""

from collections.abc import Mapping
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from hor_spark.errors import InputError


def fate(reasons: Mapping[str, Column]) -> Column:
    return F.coalesce(*(F.when(applies, name) for name, applies in reasons.items())).alias("_fate")


def survivors(frame: DataFrame) -> DataFrame:
    return frame.where(F.col("_fate").isNull()).drop("_fate", "_complaint", "_time_text")


def tally(frame: DataFrame, **figures: Column) -> dict[str, Any]:
    """The rows by fate under "removed", the rest under "kept", and further aggregates.

    Raises the first complaint about a value, and stops if over a fifth of the times are unreadable.
    """
    checks = [F.min(c).alias(c) for c in ("_complaint", "_time_text") if c in frame.columns]
    if "_time_text" in frame.columns:
        figures |= {"unreadable": F.count("_time_text"), "timed": F.count("_time")}
    extra = [figure.alias(name) for name, figure in figures.items()]
    found = frame.groupBy("_fate").agg(F.count("*").alias("_rows"), *checks, *extra).collect()
    groups = [row.asDict() for row in found]

    def values(name: str) -> list[Any]:
        return sorted(group[name] for group in groups if group.get(name) is not None)

    if values("_complaint"):
        raise InputError(values("_complaint")[0])
    if 4 * sum(values("unreadable")) > sum(values("timed")):
        raise InputError(
            f"{sum(values('unreadable')):,} times cannot be read, such as "
            f"{values('_time_text')[0]!r}. "
            'Give their pattern in the mapping, for example time_format = "dd/MM/yyyy HH:mm".'
        )
    rows = {group["_fate"]: group["_rows"] for group in groups}
    counted = {"kept": rows.pop(None, 0), "removed": rows}
    unreadable = {"unreadable_time": next(iter(values("_time_text")), None)}
    return counted | unreadable | {name: sum(values(name)) for name in figures}


def funnel(out: int, removed: Mapping[str, int], reasons: tuple[str, ...]) -> dict[str, Any]:
    """One table's part of the audit. `reasons` gives the order, and lists those that are 0."""
    listed = {reason: removed.get(reason, 0) for reason in reasons}
    return {"in": out + sum(removed.values()), "removed": listed, "out": out}
