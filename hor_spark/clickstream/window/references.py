"""The tables that visits are joined to: users, products, audited views and promotions."""

from dataclasses import dataclass, replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from hor_spark.clickstream.fates import tally
from hor_spark.clickstream.logs.sources import Sources
from hor_spark.clickstream.window.holding import Holder, broadcast_if_small
from hor_spark.clickstream.window.period import one_row_per_key
from hor_spark.errors import InputError
from hor_spark.model.funnel import KeyedTable


@dataclass(frozen=True)
class Keyed:
    """A table with one row for each key, and what the funnel says of it."""

    rows: DataFrame
    counts: KeyedTable


@dataclass(frozen=True)
class References:
    """Each table is None if the mapping has no such one."""

    users: Keyed | None
    items: Keyed | None
    audited: Keyed | None
    promotions: DataFrame | None


def read_references(sources: Sources, hold: Holder) -> References:
    """Return the tables, each read once. Raises the first complaint about a value."""
    users = _keyed(sources.users, "user_id", hold)
    items = _keyed(sources.items, "item_id", hold)
    audited = _keyed(sources.audited, "_view", hold)
    if sources.promotions is not None:
        tally(_without_fates(sources.promotions))
    return References(users, items, audited, sources.promotions)


def with_audited(visits: DataFrame, audited: Keyed, hold: Holder) -> tuple[DataFrame, KeyedTable]:
    """Return the visits with the discounts that were looked up, and the counts of that match."""
    view = F.struct(
        F.col("user_id").alias("user"),
        F.col("item_id").alias("item"),
        F.col("_time").alias("time"),
    )
    visits = hold.cached(visits.withColumn("_view", view).join(audited.rows, "_view", "left"))
    told = F.when(F.col("bought") == 0, F.col("_audited").cast("int"))
    matched = visits.where(told.isNotNull()).count()
    if not matched:
        raise InputError(
            f"None of the {audited.counts.keys:,} audited views has a discount "
            "filled in and the user, product and time of an unbought visit."
        )
    visits = visits.withColumn("discounted", F.coalesce("discounted", told))
    return visits, replace(audited.counts, matched=matched)


def _keyed(table: DataFrame | None, key: str, hold: Holder) -> Keyed | None:
    if table is None:
        return None
    table = hold.cached(one_row_per_key(table, key))
    counted = tally(_without_fates(table), rows=F.sum("_rows"), conflicts=F.count_if("_conflict"))
    counts = KeyedTable(
        keys=counted.kept,
        duplicate_rows=counted.sums["rows"] - counted.kept,
        conflicting_keys=counted.sums["conflicts"],
    )
    rows = table.drop("_rows", "_conflict", "_complaint")
    return Keyed(broadcast_if_small(rows, counts.keys), counts)


def _without_fates(table: DataFrame) -> DataFrame:
    return table.withColumn("_fate", F.lit(None).cast("string"))
