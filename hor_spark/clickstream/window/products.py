"""Rules 6 and 7: each product's prices and promotions over time, and its price changes."""

from hor_spark.backends.sql_text import SO_FAR, Rows, Sql, count_where, literal, ranked
from hor_spark.clickstream.times import NEVER
from hor_spark.options import SessionOptions

_PRICED = "NOT free AND original_price IS NOT NULL"  # the lines that show a regular price


def price_timeline(lines: Rows, rule: str) -> Rows:
    """Return each product's prices by its order lines, and the time `_from` which each holds."""
    line = ranked(id="order_id", price="original_price")
    instants = f"""(
        SELECT item_id, _time, ({"max" if rule == "known" else "min"}({line})).price AS _value
        FROM {lines} WHERE {_PRICED} GROUP BY item_id, _time)"""
    if rule == "known":
        return f"(SELECT item_id, _time + 1 AS _from, _value FROM {instants})"
    # A line is the nearest from just past halfway after the one before.
    before = "lag(_time) OVER (PARTITION BY item_id ORDER BY _time)"
    start = f"coalesce({before} + $div(_time - {before}, 2) + 1, -{NEVER})"
    return f"(SELECT item_id, {start} AS _from, _value FROM {instants})"


def price(options: SessionOptions) -> Sql:
    """Return a visit's price (rule 6), given the `_line_price` from its product's timeline."""
    if options.price_rule == "nearest":
        return "coalesce(_ordered_price, _line_price)"
    in_catalogue = f"if(_catalogue_price > {literal(options.free_price)}, _catalogue_price, NULL)"
    return f"coalesce(_price, {in_catalogue}, _line_price)"


def promotion_timeline(promotions: Rows) -> Rows:
    """Return whether a product is on promotion, `_from` each start or end of a promotion."""
    return f"""(
        SELECT item_id, _from,
            sum(sum(_change)) OVER (PARTITION BY item_id ORDER BY _from {SO_FAR}) > 0 AS _value
        FROM (
            SELECT item_id, coalesce(_from, -{NEVER}) AS _from, 1 AS _change FROM {promotions}
            UNION ALL
            SELECT item_id, _to, -1 FROM {promotions} WHERE _to IS NOT NULL)
        WHERE item_id IS NOT NULL GROUP BY item_id, _from)"""


def price_changes(lines: Rows) -> Rows:
    """Return each product that has a paid line, with the `_changes` of its original price."""
    return f"""(
        SELECT item_id, {count_where("original_price <> _before")} AS _changes
        FROM (
            SELECT item_id, original_price, lag(original_price) OVER (
                PARTITION BY item_id, original_price IS NULL
                ORDER BY _time, order_id NULLS FIRST, original_price) AS _before
            FROM {lines} WHERE NOT free)
        GROUP BY item_id)"""
