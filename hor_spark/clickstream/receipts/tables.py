"""The two tables that receipts give: visits, for the tree, and weekly purchases, for the net.

A trip is a customer's day in one store. After the opening, each trip is a visit to every product
that the customer bought on at least two trips of the opening. So no visit depends on the future.
"""

from hor_spark.backends.sql_text import Rows, Sql, count_where, listed, name, rounded
from hor_spark.clickstream.days.daily import NO_CHANNEL
from hor_spark.clickstream.receipts.weeks import Weeks
from hor_spark.clickstream.window import purchases

_TRIP = "user_id, channel, _day"
_HABIT_TRIPS = 2


def by_trip(lines: Rows, weeks: Weeks) -> Rows:
    """Return one row for each product that a trip bought, with its `week` and its mean prices."""
    return f"""(
        SELECT user_id, coalesce(channel, {NO_CHANNEL}) AS channel, _day, item_id,
            {weeks.number("_day")} AS week, min(_time) AS _time, count(*) AS _lines,
            {count_where("_is_tier")} AS _tiers, {count_where("discounted")} AS _discounted_lines,
            CAST(max(coalesce(2 * CAST(discounted AS INT), 1)) AS INT) AS _discount_state,
            {rounded("sum(_units)")} AS quantity, {_per_unit("_regular")} AS price,
            {_per_unit("final_price")} AS paid_price, {_per_unit("unit_cost")} AS unit_cost
        FROM {lines} GROUP BY user_id, coalesce(channel, {NO_CHANNEL}), _day, item_id)"""


def _per_unit(amount: Sql) -> Sql:
    return rounded(f"sum({amount} * _units) / sum(if({amount} IS NULL, NULL, _units))")


def usual_prices(bought: Rows, column: str) -> Rows:
    """Return each product's mean regular price in the opening, or else in its first week."""
    first = "greatest(min(week) OVER (PARTITION BY item_id), -1)"
    return f"""(
        SELECT item_id, {rounded("avg(price)")} AS {name(column)}
        FROM (SELECT item_id, week, price, {first} AS _first FROM {bought})
        WHERE week <= _first GROUP BY item_id)"""


def visits(bought: Rows) -> Rows:
    """Return the visits, with the columns that `table.public_columns` reads."""
    habits = f"""(
        SELECT user_id, item_id FROM {bought} WHERE week < 0
        GROUP BY user_id, item_id HAVING count(*) >= {_HABIT_TRIPS})"""
    trips = f"(SELECT {_TRIP}, min(_time) AS _time FROM {bought} WHERE week >= 0 GROUP BY {_TRIP})"
    sold = f"""(
        SELECT {_TRIP}, item_id, _lines, _discount_state, quantity, price, paid_price, unit_cost
        FROM {bought} WHERE week >= 0)"""
    return f"""(
        SELECT user_id, item_id, channel, nullif(channel, {NO_CHANNEL}) AS _store, _time,
            _time AS _start, _lines, quantity, price, paid_price, unit_cost,
            CAST(_lines IS NOT NULL AS INT) AS bought, {purchases.PAID_LESS} AS discounted,
            {purchases.depth("price", "paid_price")} AS _depth
        FROM {trips} t JOIN {habits} h USING (user_id)
        LEFT JOIN {sold} s USING ({_TRIP}, item_id))"""


def weekly_purchases(bought: Rows, weeks: Weeks) -> Rows:
    """Return each customer's purchases of each product by whole week. The opening is week −1.

    A missing cost is the usual share of the regular price.
    """
    cost_share = f"""(
        SELECT {rounded("sum(unit_cost) / sum(if(unit_cost IS NULL, NULL, price))")} AS _cost_share
        FROM {bought})"""
    amounts = {
        "units": "1",
        "regular": "price",
        "paid": "paid_price",
        "cost": "coalesce(unit_cost, _cost_share * price)",
    }
    sums = (
        f"coalesce({rounded(f'sum(quantity * {amount})')}, 0e0) AS _{kind}"
        for kind, amount in amounts.items()
    )
    return f"""(
        SELECT user_id, item_id, channel AS _store, greatest(week, -1) AS _week, count(*) AS _trips,
            {count_where("_discount_state = 2")} AS _discounted, {listed(sums)}
        FROM {bought} b CROSS JOIN {cost_share} c WHERE week < {weeks.count - weeks.opening}
        GROUP BY user_id, item_id, channel, greatest(week, -1))"""
