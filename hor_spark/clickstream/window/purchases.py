"""What the order lines say of their visits: bought or not, at a discount or not, at what price."""

from hor_spark.clickstream import times
from hor_spark.clickstream.window.stitching import SESSION, VISIT
from hor_spark.options import SessionOptions
from hor_spark.sql.text import Rows, Sql, literal, ranked, rounded

_OF_A_LINE = "user_id, item_id, _time, _day, order_id, final_price, quantity, unit_cost"
_OF_A_LINE += ", free, copies, viewed, channel"


def without_resent(lines: Rows) -> Rows:
    """Return the lines, of which those that repeat an order's product later are duplicates."""
    first = "min(_time) OVER (PARTITION BY user_id, item_id, order_id, _fate)"
    is_resent = f"_fate IS NULL AND order_id IS NOT NULL AND _time > {first}"
    return f"""(
        SELECT {_OF_A_LINE}, original_price, if({is_resent}, 'duplicate', _fate) AS _fate
        FROM {lines})"""


def with_regular_price(lines: Rows, dated: Sql, prices: Rows, rule: str) -> Rows:
    """Return the lines, whose original price is the commonest or highest of their product.

    `prices` counts those of the views, and `dated` picks the lines of the same days.
    """
    counted = f"""(
        SELECT item_id, _price, CAST(sum(_count) AS BIGINT) AS _count
        FROM (
            SELECT item_id, _price, _count FROM {prices}
            UNION ALL
            SELECT item_id, final_price, 1 FROM {lines}
            WHERE {dated} AND _fate IS NULL AND NOT free AND final_price IS NOT NULL)
        GROUP BY item_id, _price)"""
    rank = ranked(seen="_count" if rule == "commonest" else "0", price="_price")
    regular = f"(SELECT item_id, (max({rank})).price AS _regular FROM {counted} GROUP BY item_id)"
    return f"""(
        SELECT {_OF_A_LINE}, _fate, _regular AS original_price
        FROM {lines} l LEFT JOIN {regular} r USING (item_id))"""


def with_discount(lines: Rows, options: SessionOptions) -> Rows:
    # Rounded, because 10.005 − 10 is a little more than 0.005 in binary.
    reduction = rounded("original_price - final_price")
    return f"(SELECT *, {reduction} > {literal(options.min_discount)} AS discounted FROM {lines})"


def by_view(lines: Rows, options: SessionOptions) -> Rows:
    """Return the lines with the day of their view, which is that of its piece."""
    return f"(SELECT *, {times.local_day('viewed', options.time_zone)} AS _view_day FROM {lines})"


def purchases(pieces: Rows, chains: Rows, lines: Rows, options: SessionOptions) -> Rows:
    """Return one row for each visit that has lines (rule 5). `lines` are from `by_view`.

    A line meets only the pieces of its own user, product and day, which are few.
    """
    owned = f"""(
        SELECT l.*, _start FROM {pieces} p JOIN {lines} l
        ON p.user_id = l.user_id AND p.item_id = l.item_id AND p.channel = l.channel
            AND p._day = _view_day AND viewed BETWEEN _first AND _last)"""
    paid, judged = "NOT free", "NOT free AND discounted IS NOT NULL"
    line = ranked(at="_time", id="order_id", price="original_price")
    first_price = f"(min(CASE WHEN {paid} THEN {line} END)).price"
    # With an unpriced line, "no discount" (0) is not known (1), but "a discount" (2) still is.
    summed = f"""(
        SELECT user_id, channel, coalesce(_whole, _start) AS _start, item_id,
            max(CASE WHEN {paid} THEN coalesce(2 * CAST(discounted AS INT), 1) END) AS _verdict,
            {_per_unit("original_price", judged)} AS _original,
            {_per_unit("final_price", judged)} AS _final,
            {_per_unit("final_price", paid)} AS paid_price,
            {_per_unit("unit_cost", paid)} AS unit_cost,
            sum(CASE WHEN {paid} THEN quantity END) AS quantity,
            {first_price if options.price_rule == "nearest" else "0"} AS _ordered_price
        FROM {owned} o LEFT JOIN {chains} c USING ({SESSION})
        GROUP BY user_id, channel, coalesce(_whole, _start), item_id)"""
    depth = rounded("ln(_original) - ln(_final)")
    return f"""(
        SELECT {VISIT}, quantity, paid_price, unit_cost, _ordered_price,
            _verdict IS NULL AS _only_free,
            CASE _verdict WHEN 2 THEN 1 WHEN 0 THEN 0 END AS _paid_less,
            CASE WHEN _verdict = 0 THEN 0e0
                WHEN _verdict = 2 AND least(_original, _final) > 0 THEN {depth} END AS _depth
        FROM {summed})"""


def _per_unit(value: Sql, among: Sql) -> Sql:
    """Return the mean of a value over the units of the lines for which `among` holds."""
    units = f"CASE WHEN {among} AND {value} IS NOT NULL THEN if(quantity > 0, quantity, 1e0) END"
    return rounded(f"sum({value} * {units}) / sum({units})")
