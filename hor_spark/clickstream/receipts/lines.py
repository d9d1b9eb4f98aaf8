"""What each line of a receipt says: how much was bought, and whether a promotion was on."""

from hor_spark.backends.database import Database
from hor_spark.backends.sql_text import (
    NO_NUMBER,
    NO_TEXT,
    Rows,
    Sql,
    aliased,
    among,
    count_where,
    rounded,
)
from hor_spark.clickstream.drop_reasons import drop_reason, kept_rows
from hor_spark.clickstream.logs.mapping import LogMapping
from hor_spark.clickstream.window import purchases, regular_prices
from hor_spark.clickstream.window.shared_ids import shared_ids
from hor_spark.options import SessionOptions

# A lower price is a volume tier if its lines are this many times as large as those at full price.
_TIER_FACTOR = 3
_SURE_TIER_FACTOR = 10  # the same, where too few lines have that price to show a pattern
_SEVERAL_LINES = 3
_CLEAR, _NOTABLE_SHARE = 2.0, 0.1  # in standard errors among products; of the extra purchases
_COLUMNS = (*purchases.LINE_COLUMNS.split(", "), "quantity", "original_price", "_fate")


def marked_lines(
    database: Database, stored: Rows, count: int, mapping: LogMapping, options: SessionOptions
) -> tuple[Rows, bool]:
    """Return the lines with their drop reasons, and whether each is `discounted`.

    A line stands for `copies` scans, and its quantity is of them all. The second result says that
    the amount which is mapped as paid proved to be the one before the discount.
    """
    lines = database.cached(_with_scans(database, stored))
    is_before_discount = regular_prices.is_paid_before_discount(database, lines, mapping)
    if is_before_discount:
        paid = rounded("2 * final_price - original_price")
        lines = _changed(
            lines, original_price="final_price", final_price=paid, free=f"free OR {paid} <= 0"
        )
    if mapping.orders.resent:
        lines = purchases.without_resent(lines)
    lines = _without_returned(database, lines, bool(mapping.orders.refund))
    if not mapping.orders.has_regular_price:
        lines = _with_usual_price(database, database.cached(lines), mapping, options)
    reasons = {"free": "free"}
    users = f"(SELECT user_id, copies AS _views FROM {stored} WHERE user_id IS NOT NULL)"
    if shared := shared_ids(database, users, count):
        reasons["shared_id"] = among("user_id", shared)
    lines = _changed(lines, _fate=f"coalesce(_fate, {drop_reason(reasons)})")
    return database.cached(purchases.with_discount(lines, options)), is_before_discount


def _changed(lines: Rows, **columns: Sql) -> Rows:
    """Return the columns that every step on lines has, with some of them replaced."""
    kept = {column: column for column in _COLUMNS} | columns
    return f"(SELECT {aliased(kept)} FROM {lines})"


def _without_returned(database: Database, lines: Rows, has_refunds: bool) -> Rows:
    """Take each negative quantity off its customer's last purchase of the product."""
    is_complete = "user_id IS NOT NULL AND item_id IS NOT NULL AND _time IS NOT NULL"
    is_return = f"_fate = 'returned' AND quantity < 0 AND {is_complete}"
    as_refunds = _changed(
        lines,
        _fate=f"if({is_return}, 'refund', _fate)",
        order_id=f"if({is_return} OR NOT {has_refunds}, NULL, order_id)",
    )
    if has_refunds:
        return purchases.without_refunded(as_refunds)
    returned = database.cached(f"(SELECT DISTINCT user_id, item_id FROM {lines} WHERE {is_return})")
    concerned, others = (
        f"(SELECT * FROM {as_refunds} l {kind} JOIN {returned} r USING (user_id, item_id))"
        for kind in ("SEMI", "ANTI")
    )
    return f"({_changed(purchases.without_refunded(concerned))} UNION ALL {_changed(others)})"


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
    scanned = f"(SELECT *, copies AS _scans FROM {lines})"
    if database.fetch(f"(SELECT count(*) FROM {lines} WHERE copies > 1)")[0][0]:
        by_day = f"(SELECT _day, min(copies) AS _of_day FROM {lines} GROUP BY _day)"
        trip = "OVER (PARTITION BY user_id, _day)"
        exports = f"if(count(*) {trip} > 1, min(copies) {trip}, _of_day)"
        scanned = f"""(
            SELECT *, $div(copies, {exports}) AS _scans
            FROM {lines} l JOIN {by_day} d USING (_day))"""
    return _changed(
        scanned, copies="_scans", quantity="quantity * _scans", viewed="CAST(NULL AS BIGINT)"
    )


def paid_lines(database: Database, marked: Rows) -> Rows:
    """Return the lines that count. One that is cheaper only for its size is at its regular price.

    Such a line has `_is_tier`. `_regular` is the regular price, or else the price paid.
    """
    lines = f"""(
        SELECT *, coalesce(_variant, '') AS _kind, coalesce(quantity, copies) AS _units
        FROM {kept_rows(marked)})"""
    tiers = database.cached(_volume_tiers(lines))
    return f"""(
        SELECT user_id, item_id, channel, _time, _day, _units, final_price, unit_cost,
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


def share_from_anonymous(database: Database, marked: Rows, week: Sql) -> float:
    """Return the share of known customers' extra purchases in a promotion that others lose.

    That happens if shoppers show their card only to get a discount. It is 0 unless it is clear.
    """
    is_anonymous = "_fate = 'shared_id' OR _fate = 'incomplete' AND _time IS NOT NULL"
    by_week = f"""(
        SELECT item_id, {count_where("_fate IS NULL")} AS _known,
            {count_where("_fate IS NULL AND discounted")} AS _discounted,
            {count_where(is_anonymous)} AS _anonymous
        FROM {marked} WHERE item_id IS NOT NULL GROUP BY item_id, {week})"""
    by_product = f"""(
        SELECT covar_pop(_discounted / _known, _known) * count(*) AS known,
            covar_pop(_discounted / _known, _anonymous) * count(*) AS anonymous
        FROM {by_week} WHERE _known > 0 GROUP BY item_id)"""
    ((gained, lost, squares),) = database.fetch(
        f"(SELECT sum(known), -sum(anonymous), sum(anonymous * anonymous) FROM {by_product})"
    )
    is_clear = lost > _CLEAR * squares**0.5 and lost > _NOTABLE_SHARE * gained
    return round(lost / max(gained, lost), 6) if is_clear else 0.0
