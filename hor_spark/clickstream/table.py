"""The visit table as users see it: its columns, and the roles that it records for them."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from hor_spark.clickstream import times
from hor_spark.clickstream.days import daily
from hor_spark.clickstream.logs.mapping import AFTER_PURCHASE, VISIT_COLUMNS, LogMapping
from hor_spark.clickstream.logs.reader import month_number
from hor_spark.model.funnel import Funnel
from hor_spark.model.roles import Roles
from hor_spark.spark.frames import named

AUDIT = "audit"  # the look-up sample, as the option `unbought` names it


def visit_roles(mapping: LogMapping, features: list[str], funnel: Funnel | None = None) -> Roles:
    """Return the roles of a visit table's columns. Before sessionizing there is no funnel."""
    return Roles(
        treatment="discounted",
        outcome="bought",
        features=features,
        id=["session_id", "item_id"],
        cluster=["user_id", "item_id"],
        after_purchase=[*AFTER_PURCHASE, mapping.depth_column],
        notes=funnel.notes if funnel else (),
        funnel=funnel,
        unbought=AUDIT if funnel and funnel.audited else None,
    )


def with_roles(visits: DataFrame, mapping: LogMapping, funnel: Funnel) -> DataFrame:
    """Return the visits, with their columns' roles and the funnel recorded on the outcome."""
    features = [name for name in mapping.features() if name in visits.columns]
    roles = visit_roles(mapping, [*features, *mapping.visits.features], funnel)
    return visits.withMetadata("bought", roles.as_metadata())


def public_columns(visits: DataFrame, mapping: LogMapping, zone: str) -> DataFrame:
    date = times.local_date(F.col("_time"), zone)
    made: dict[str, Column] = {
        "channel": F.nullif("channel", F.lit(daily.NO_CHANNEL)),
        "session_id": daily.session_id(F.col("user_id"), F.col("channel"), F.col("_start")),
        "viewed_at": F.timestamp_micros("_time"),
        "day_of_week": F.weekday(date) + 1,
        mapping.depth_column: F.col("_depth"),
        "hour": times.local_hour(F.col("_time"), zone),
    }
    for table in filter(None, (mapping.users, mapping.items, mapping.views)):
        for name, value in table.features.items():
            if value.type == "months-since":
                # A later month was not known at the view, and would give away a purchase.
                months = month_number(date) - named(name)
                made[name] = F.when(months < 0, 0).otherwise(months)
    fixed = [name for name in VISIT_COLUMNS if name != "unit_cost" or mapping.orders.unit_cost]
    features = [name for name in mapping.features() if name in visits.columns]
    names = (*fixed, *features, mapping.depth_column)
    return visits.select([made.get(name, named(name)).alias(name) for name in names])
