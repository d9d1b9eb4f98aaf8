"""The visit table as users see it: its columns, and the roles that it records for them."""

from hor_spark.backends.sql_text import Rows, aliased, name
from hor_spark.clickstream import times
from hor_spark.clickstream.days import daily
from hor_spark.clickstream.logs.mapping import AFTER_PURCHASE, VISIT_COLUMNS, LogMapping
from hor_spark.model.funnel import Funnel
from hor_spark.model.roles import Roles

AUDIT = "audit"  # the value of the option `unbought` that uses audited views
WITNESS = "witness"  # and the one that receipts take by default


def visit_roles(mapping: LogMapping, features: list[str], funnel: Funnel | None = None) -> Roles:
    """Return the roles of a visit table's columns. Before sessionizing there is no funnel."""
    unbought = AUDIT if funnel and funnel.audited else None
    return Roles(
        treatment="discounted",
        outcome="bought",
        features=features,
        id=["session_id", "item_id"],
        cluster=["user_id", "item_id"],
        after_purchase=[*AFTER_PURCHASE, mapping.depth_column, *["price"] * (not mapping.views)],
        notes=funnel.notes if funnel else (),
        funnel=funnel,
        store=mapping.store_column,
        unbought=unbought if mapping.views else WITNESS,
    )


def public_columns(visits: Rows, mapping: LogMapping, features: list[str], zone: str) -> Rows:
    """Return the visit table. `features` are those of the mapping that its tables have."""
    day = f"CAST({times.period('_wall', times.DAY)} AS INT)"
    derived = {
        "channel": f"nullif(channel, {daily.NO_CHANNEL})",
        "session_id": daily.session_id("user_id", "channel", "_start"),
        "viewed_at": "$timestamp(_time)",
        "day_of_week": f"CAST($pmod({day} + 3, 7) + 1 AS INT)",  # 1970 began on a Thursday
        "hour": f"CAST($pmod({times.period('_wall', times.HOUR)}, 24) AS INT)",
        mapping.depth_column: "_depth",
    }
    store = {mapping.store_column: "_store"} if mapping.store_column else {}
    for table in filter(None, (mapping.users, mapping.items, mapping.views)):
        for column, value in table.features.items():
            if value.type == "months-since":
                # A later month was not known at the view, and would give away a purchase.
                derived[column] = (
                    f"CAST(if(_month < {name(column)}, 0, _month - {name(column)}) AS INT)"
                )
    fixed = [
        column for column in VISIT_COLUMNS if column != "unit_cost" or mapping.orders.unit_cost
    ]
    columns = {
        column: derived.get(column, name(column))
        for column in (*fixed, *features, mapping.price_feature, mapping.depth_column)
    }
    return f"""(
        SELECT {aliased(columns | store)} FROM (
            SELECT *, year({times.date(day)}) * 12 + month({times.date(day)}) AS _month
            FROM (SELECT *, {times.wall_clock("_time", zone)} AS _wall FROM {visits})))"""
