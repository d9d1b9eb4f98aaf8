"""Looking up a product's state at a visit's time, without pairing its visits with its events."""

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from hor_spark.clickstream import times
from hor_spark.clickstream.days.daily import SO_FAR


def as_of(
    visits: DataFrame,
    timeline: DataFrame,
    name: str,
    inclusive: bool,
    backwards: bool = True,
    plain: DataFrame | None = None,
) -> DataFrame:
    """Return the visits, with the `value` of the product's latest event before each as `name`.

    `timeline` has `item_id`, `_time` and `value`, and one event per product and instant. With
    `inclusive`, an event at the visit's own instant counts. With `backwards` off, the result is
    the earliest event after the visit. The visits are read twice, so where they are costly, `plain`
    gives the same ones in a cheaper form.

    Each product's day is searched on its own, from the state that earlier days left behind.
    """
    clock = F.col("_time") * (1 if backwards else -1)
    place = {"_clock": clock, "_day": times.period(clock, times.DAY)}
    events = timeline.withColumns(place).select(
        "item_id", "_day", "_clock", F.col("value").alias("_value")
    )
    visited = (visits if plain is None else plain).withColumns(place).select("item_id", "_day")
    visits = visits.withColumns(place)

    days = events.unionByName(visited, allowMissingColumns=True)
    closing = days.groupBy("item_id", "_day").agg(F.max_by("_value", "_clock").alias("_value"))
    earlier = (
        Window.partitionBy("item_id").orderBy("_day").rowsBetween(Window.unboundedPreceding, -1)
    )
    opening = closing.withColumn("_value", F.last("_value", ignorenulls=True).over(earlier))

    known = events.unionByName(opening, allowMissingColumns=True).where(F.col("_value").isNotNull())
    is_visit = F.col("_value").isNull()
    within_day = Window.partitionBy("item_id", "_day").orderBy(
        F.asc_nulls_first("_clock"), is_visit if inclusive else ~is_visit
    )
    latest = F.last("_value", ignorenulls=True).over(within_day.rowsBetween(*SO_FAR))
    both = visits.unionByName(known, allowMissingColumns=True).withColumn(name, latest)
    return both.where(is_visit).drop("_clock", "_day", "_value")
