"""What each line of a receipt says: how much was bought, and whether a promotion was on."""

from hor_spark.backends.database import Database
from hor_spark.backends.sql_text import NO_NUMBER, NO_TEXT, Rows, among, count_where, rounded
from hor_spark.clickstream.drop_reasons import drop_reason, kept_rows
from hor_spark.clickstream.logs.mapping import LogMapping
from hor_spark.clickstream.window import purchases, regular_prices
from hor_spark.clickstream.window.shared_ids import shared_ids
from hor_spark.options import SessionOptions

# A lower price is a volume tier if its lines are this many times as large as those at full price.
_TIER_FACTOR = 3
_SURE_TIER_FACTOR = 10  # the same, where too few lines have that price to show a pattern
_SEVERAL_LINES = 3


def marked_lines(
    database: Database, stored: Rows, count: int, mapping: LogMapping, options: SessionOptions
) -> Rows:
    """Return the lines with their drop reasons, and whether each is `discounted`.

    A line stands for `copies` rows of the source, of which `_scans` are purchases of their own.
    """
    lines = f"(SELECT *, CAST(NULL AS BIGINT) AS viewed FROM {stored})"
    if mapping.orders.resent:
        lines = purchases.without_resent(lines)
    if mapping.orders.refund:
        lines = purchases.without_refunded(lines)
    if not mapping.orders.has_regular_price:
        lines = _with_usual_price(database, database.cached(lines), mapping, options)
    reasons = {"free": "free"}
    if shared := shared_ids(database, f"(SELECT user_id, copies AS _views FROM {stored})", count):
        reasons["shared_id"] = among("user_id", shared)
    lines = f"""(
        SELECT user_id, item_id, channel, _variant, _time, _day, original_price, final_price,
            unit_cost, quantity, discounted, copies,
            coalesce(_fate, {drop_reason(reasons)}) AS _fate
        FROM {purchases.with_discount(lines, options)})"""
    return database.cached(_with_scans(database, lines))


def _with_usual_price(
    database: Database, lines: Rows, mapping: LogMapping, options: SessionOptions
) -> Rows:
    """Return the lines, with each product's commonest or highest price as its regular one."""
    no_views = f"""(
        SELECT {NO_TEXT} AS item_id, {NO_TEXT} AS _variant, {NO_NUMBER} AS _price, 0 AS _count
        WHERE false)"""
    counted = database.cached(regular_prices.counted_prices(lines, "true", no_views))
    assert options.regular_price
    has_variants = bool(mapping.orders.variant or mapping.orders.store)
    regular = regular_prices.regular_prices(counted, options.regular_price, has_variants)
    return purchases.with_regular_price(lines, regular)


def _with_scans(database: Database, lines: Rows) -> Rows:
    """Tell a product that was scanned twice from a receipt that was exported twice.

    Where all of a trip's lines repeat, they are copies. A trip of one line goes by its whole day.
    """
    lines = database.cached(lines)
    if not database.fetch(f"(SELECT count(*) FROM {lines} WHERE copies > 1)")[0][0]:
        return f"(SELECT *, copies AS _scans FROM {lines})"
    by_day = f"(SELECT _day, min(copies) AS _of_day FROM {lines} GROUP BY _day)"
    trip = "OVER (PARTITION BY user_id, _day)"
    exports = f"if(count(*) {trip} > 1, min(copies) {trip}, _of_day)"
    return (
        f"(SELECT *, $div(copies, {exports}) AS _scans FROM {lines} l JOIN {by_day} d USING (_day))"
    )


def paid_lines(database: Database, marked: Rows) -> Rows:
    """Return the lines that count. One that is cheaper only for its size is at its regular price.

    Such a line has `_is_tier`. `_regular` is the regular price, or else the price paid.
    """
    lines = f"""(
        SELECT *, coalesce(_variant, '') AS _kind, coalesce(quantity, 1e0) * _scans AS _units
        FROM {kept_rows(marked)})"""
    tiers = database.cached(_volume_tiers(lines))
    return f"""(
        SELECT user_id, item_id, channel, _time, _day, _units, _scans, final_price, unit_cost,
            _is_tier, discounted AND NOT _is_tier AS discounted,
            if(discounted AND NOT _is_tier, original_price, final_price) AS _regular
        FROM (
            SELECT *, coalesce(_tier AND discounted, false) AS _is_tier
            FROM {lines} l LEFT JOIN {tiers} t USING (item_id, _kind, final_price)))"""


def _volume_tiers(lines: Rows) -> Rows:
    """Return the prices that only large purchases get, while other customers pay in full.

    A promotion may sell large amounts too, but its lines follow each other.
    """
    usual = f"""(
        SELECT item_id, _kind, avg(_units) AS _usual FROM {lines}
        WHERE NOT discounted GROUP BY item_id, _kind)"""
    large = f"""(
        SELECT item_id, _kind, final_price, true AS _tier
        FROM {lines} l JOIN {usual} u USING (item_id, _kind) WHERE discounted
        GROUP BY item_id, _kind, final_price
        HAVING 5 * {count_where("_units >= 2 * _usual")} >= 4 * count(*)
            AND {rounded("avg(_units / _usual)")}
                >= if(count(*) >= {_SEVERAL_LINES}, {_TIER_FACTOR}, {_SURE_TIER_FACTOR}))"""
    in_order = "OVER (PARTITION BY item_id, _kind ORDER BY _time, final_price, discounted)"
    following = f"""(
        SELECT item_id, _kind, final_price, lag(discounted) {in_order} AS _follows_discount
        FROM {lines} l SEMI JOIN {large} c USING (item_id, _kind))"""
    return f"""(
        SELECT item_id, _kind, final_price, _tier
        FROM {following} f JOIN {large} c USING (item_id, _kind, final_price)
        GROUP BY item_id, _kind, final_price, _tier
        HAVING 2 * {count_where("_follows_discount")} < count(*))"""
