"""What the order lines say of their visits: bought or not, at a discount or not, at what price."""

from hor_spark.backends.sql_text import SO_FAR, Rows, Sql, literal, ranked, rounded
from hor_spark.clickstream import times
from hor_spark.clickstream.window.stitching import SESSION, VISIT
from hor_spark.options import SessionOptions

# The columns of an order line that every step here passes on unchanged.
LINE_COLUMNS = (
    "user_id, item_id, _item_name, _variant, _time, _day, order_id, final_price, unit_cost, "
    "free, copies, viewed, channel"
)
PAID_LESS = "CASE _discount_state WHEN 2 THEN 1 WHEN 0 THEN 0 END"  # null where it is unknown


def without_resent(lines: Rows) -> Rows:
    """Mark a line as a duplicate if an earlier one has the same order and product.

    A second refund is a duplicate too, unless it comes a day later, when it takes back more units.
    """
    first = "min(_time) OVER (PARTITION BY user_id, item_id, _variant, order_id, _fate)"
    repeats = f"(_fate IS NULL OR _fate = 'refund' AND _time < {first} + {times.DAY})"
    is_resent = f"{repeats} AND order_id IS NOT NULL AND _time > {first}"
    return f"""(
        SELECT {LINE_COLUMNS}, quantity, original_price,
            if({is_resent}, 'duplicate', _fate) AS _fate
        FROM {lines})"""


def without_refunded(lines: Rows) -> Rows:
    """Return the lines, less the units that their orders' refunds took back.

    A refund without a product takes back the whole order, and one without a quantity all units. One
    without an order applies to its user's last purchase of the product. If a product has several
    lines, those of the refund's variant are taken back first.
    """
    is_refund, is_bought = "_fate = 'refund'", "_fate IS NULL"
    order_key = "coalesce(order_id, user_id || ' ' || CAST(_time AS STRING))"
    so_far = f"PARTITION BY user_id, item_id ORDER BY _time, _fate NULLS FIRST {SO_FAR}"
    last_order = f"$last_known(if({is_bought}, {order_key}, NULL)) OVER ({so_far})"
    ordered = f"""(
        SELECT *, if({is_refund} AND order_id IS NULL, coalesce({last_order}, {order_key}),
            {order_key}) AS _order
        FROM {lines})"""
    item_with_that_name = (
        f"max(if({is_bought}, item_id, NULL)) OVER (PARTITION BY _order, _item_name)"
    )
    named = f"""(
        SELECT *, if({is_refund} AND item_id = _item_name, coalesce({item_with_that_name}, item_id),
            item_id) AS _product
        FROM {ordered})"""
    of_order, of_product = "PARTITION BY _order", "PARTITION BY _order, _product"
    units = f"if({is_refund}, coalesce(abs(quantity), 1e30), 0e0)"
    marked = f"""(
        SELECT *, if({is_bought}, coalesce(quantity, 1e0), 0e0) AS _units,
            sum({units}) OVER ({of_product}) AS _returned,
            sum({units}) OVER ({of_product}, _variant) AS _of_variant,
            bool_or({is_refund} AND item_id IS NULL) OVER ({of_order}) AS _is_undone,
            if(item_id IS NULL, bool_or({is_bought}) OVER ({of_order}),
                bool_or({is_bought}) OVER ({of_product})) AS _was_bought
        FROM {named})"""
    in_order = f"{of_product} ORDER BY _of_variant DESC, final_price, _time, _units {SO_FAR}"
    kept = f"if(_is_undone, 0e0, least(_units, sum(_units) OVER ({in_order}) - _returned))"
    is_touched = f"{is_bought} AND (_is_undone OR _returned > 0)"
    return f"""(
        SELECT {LINE_COLUMNS}, original_price, if({is_touched}, _kept, quantity) AS quantity,
            CASE WHEN {is_touched} AND _kept <= 0 THEN 'refunded'
                WHEN {is_refund} AND NOT _was_bought THEN 'unmatched_refund'
                ELSE _fate END AS _fate
        FROM (SELECT *, {kept} AS _kept FROM {marked}))"""


def with_regular_price(lines: Rows, regular: Rows) -> Rows:
    """Return the lines, with the `regular` price of their product and variant as the original."""
    return f"""(
        SELECT {LINE_COLUMNS}, quantity, _fate, _regular AS original_price
        FROM (SELECT *, coalesce(_variant, '') AS _kind FROM {lines}) l
        LEFT JOIN {regular} r USING (item_id, _kind))"""


def with_discount(lines: Rows, options: SessionOptions) -> Rows:
    """Return the lines, with whether each is `discounted` (rule 3)."""
    # Rounded, because 10.005 − 10 is a little more than 0.005 in binary.
    reduction = rounded("original_price - final_price")
    return f"(SELECT *, {reduction} > {literal(options.min_discount)} AS discounted FROM {lines})"


def by_view(lines: Rows, options: SessionOptions) -> Rows:
    """Return the lines with the day of their view, on which they are joined to pieces."""
    return f"(SELECT *, {times.local_day('viewed', options.time_zone)} AS _view_day FROM {lines})"


def purchases(pieces: Rows, chains: Rows, lines: Rows, options: SessionOptions) -> Rows:
    """Return one row for each visit that has order lines (rule 5). `lines` are from `by_view`.

    Each line is compared only with the few pieces of its own user, product and day.
    """
    with_piece = f"""(
        SELECT l.*, _start FROM {pieces} p JOIN {lines} l
        ON p.user_id = l.user_id AND p.item_id = l.item_id AND p.channel = l.channel
            AND p._day = _view_day AND viewed BETWEEN _first AND _last)"""
    paid, priced = "NOT free", "NOT free AND discounted IS NOT NULL"
    line = ranked(at="_time", id="order_id", price="original_price")
    first_price = f"(min(CASE WHEN {paid} THEN {line} END)).price"
    # A line's state is 0 at full price, 1 if unknown and 2 if discounted. A visit takes the
    # highest, since an unpriced line leaves "no discount" in doubt, but not "a discount".
    summed = f"""(
        SELECT user_id, channel, coalesce(_whole, _start) AS _start, item_id,
            max(CASE WHEN {paid} THEN coalesce(2 * CAST(discounted AS INT), 1) END)
                AS _discount_state,
            {_per_unit("original_price", priced)} AS _original,
            {_per_unit("final_price", priced)} AS _final,
            {_per_unit("final_price", paid)} AS paid_price,
            {_per_unit("unit_cost", paid)} AS unit_cost,
            sum(CASE WHEN {paid} THEN quantity END) AS quantity,
            {first_price if options.price_rule == "nearest" else "0"} AS _ordered_price
        FROM {with_piece} o LEFT JOIN {chains} c USING ({SESSION})
        GROUP BY user_id, channel, coalesce(_whole, _start), item_id)"""
    return f"""(
        SELECT {VISIT}, quantity, paid_price, unit_cost, _ordered_price,
            _discount_state IS NULL AS _only_free,
            {PAID_LESS} AS _paid_less, {depth("_original", "_final")} AS _depth
        FROM {summed})"""


def depth(original: Sql, final: Sql) -> Sql:
    """Return a purchase's log(original/final), which is 0 at full price."""
    log_ratio = rounded(f"ln({original}) - ln({final})")
    return f"""CASE WHEN _discount_state = 0 THEN 0e0
        WHEN _discount_state = 2 AND least({original}, {final}) > 0 THEN {log_ratio} END"""


def _per_unit(value: Sql, condition: Sql) -> Sql:
    """Return the mean of a value over the units of the lines for which `condition` holds."""
    units = (
        f"CASE WHEN {condition} AND {value} IS NOT NULL THEN if(quantity > 0, quantity, 1e0) END"
    )
    return rounded(f"sum({value} * {units}) / sum({units})")
