"""Each product's regular price, and checks that it can be compared with the price paid.

In logs with one price column and no discount, it is the commonest or the highest of the prices that
its views and its order lines show. Variants, such as pack sizes, each have their own.
"""

from collections import Counter
from typing import NamedTuple

from hor_spark.backends.database import Database
from hor_spark.backends.sql_text import Rows, Sql, ranked
from hor_spark.clickstream.logs.mapping import LogMapping
from hor_spark.errors import InputError

_MIN_LINES = 10  # with fewer order lines, prices that no view showed could be chance
_SEVERAL_LINES = 3  # a product with fewer lines is often shifted by chance
_NEARLY_ALL = 0.9  # if this share of lines is shifted, products with few lines count too
_MIN_NET_SHARE = 0.78  # a price without tax is at least this share of the price with it
_FEW_AMOUNTS = 20  # amounts off take more different values than this; shares off rarely do
_CENT = "1.1e-2"  # two roundings of one price may differ by this


def counted_prices(lines: Rows, in_period: Sql, shown_prices: Rows) -> Rows:
    """Return how often each `_kind` of a product was `_shown` and `_sold` at each price.

    `shown_prices` counts the views' prices, and `in_period` picks the lines of the same days. A
    kind is a
    variant, or '' for none. Every line's kind has a row, even without a price.
    """
    is_paid = f"{in_period} AND _fate IS NULL AND NOT free AND final_price IS NOT NULL"
    return f"""(
        SELECT item_id, coalesce(_variant, '') AS _kind, _price,
            CAST(sum(_shown) AS BIGINT) AS _shown, CAST(sum(_sold) AS BIGINT) AS _sold
        FROM (
            SELECT item_id, _variant, _price, _count AS _shown, 0 AS _sold FROM {shown_prices}
            UNION ALL
            SELECT item_id, _variant, if({is_paid}, final_price, NULL), 0, if({is_paid}, 1, 0)
            FROM {lines} WHERE _fate IS NULL)
        GROUP BY item_id, coalesce(_variant, ''), _price)"""


def regular_prices(counted: Rows, rule: str, has_variants: bool) -> Rows:
    """Return the `_regular` price of each product and kind."""
    if not has_variants:
        return f"(SELECT item_id, _kind, {_regular(rule)} AS _regular FROM {counted} GROUP BY 1, 2)"

    # One log may name variants while the other does not. The other's counts of a price then go to
    # the variants that the first has at that price.
    def with_unnamed(count: Sql) -> Sql:
        is_never_named = f"sum(if(_kind = '', 0, {count})) OVER (PARTITION BY item_id) = 0"
        at_this_price = f"sum({count}) OVER (PARTITION BY item_id, _price)"
        return f"if({is_never_named}, {at_this_price}, {count})"

    def has_several_kinds(count: Sql) -> Sql:
        ends = (
            f"{end}(if({count} > 0, _kind, NULL)) OVER (PARTITION BY item_id)"
            for end in ("min", "max")
        )
        return f"coalesce({' <> '.join(ends)}, false)"

    shared = f"""(
        SELECT item_id, _kind, _price, {with_unnamed("_shown")} AS _shown,
            {with_unnamed("_sold")} AS _sold,
            {has_several_kinds("_shown")} OR {has_several_kinds("_sold")} AS _has_several,
            sum(_shown + _sold) OVER (PARTITION BY item_id, _price) AS _in_all
        FROM {counted})"""
    return f"""(
        SELECT item_id, _kind, coalesce(
            if(_has_several, _of_variant, NULL), (max(_of_all) OVER (PARTITION BY item_id)).price
        ) AS _regular
        FROM (
            SELECT item_id, _kind, _has_several, {_regular(rule)} AS _of_variant,
                max({_rank(rule, "_in_all")}) AS _of_all
            FROM {shared} GROUP BY item_id, _kind, _has_several))"""


def _rank(rule: str, count: Sql) -> Sql:
    """Return a struct whose maximum holds the regular price: the commonest, or the highest."""
    rank = ranked(seen=count if rule == "commonest" else "0", price="_price")
    return f"CASE WHEN _price IS NOT NULL THEN {rank} END"


def _regular(rule: str) -> Sql:
    return f"(max({_rank(rule, '_shown + _sold')})).price"


class _ProductGroup(NamedTuple):
    """Products whose order lines compare with their views in the same way."""

    is_shifted: bool  # no line has a price that the views show
    has_several_lines: bool  # true of each product in the group
    factor: float  # the views' usual price over the highest one paid
    lines: int
    lines_at_top_price: int


def _could_be_a_tax_or_cents(factor: float) -> bool:
    return factor > 1.01 or _MIN_NET_SHARE <= factor < 0.99 or factor < 0.02


def require_comparable_prices(database: Database, counted: Rows) -> None:
    """Raise an error if the views' prices are a multiple of the lines', as when one includes VAT.

    Every line would look discounted, or none would. A product is "shifted" if none of its lines has
    a price that its views show, whereas a real sale shows in the views too. Coupons leave some
    lines at the full price, or spread them over several prices. A tax puts most lines at one price,
    and the products share one or two factors.
    """
    viewed = f"""(
        SELECT item_id, _kind AS _viewed_kind, _price AS _seen, _shown FROM {counted}
        WHERE _shown > 0)"""
    by_price = f"""(
        SELECT item_id, _kind, _price, _sold, bool_or(abs(_seen - _price) <= {_CENT}) AS _is_seen,
            (max({ranked(seen="v._shown", price="_seen")})).price AS _usual
        FROM (SELECT * FROM {counted} WHERE _sold > 0) l JOIN {viewed} v USING (item_id)
        WHERE _kind = _viewed_kind OR _kind = '' OR _viewed_kind = ''
        GROUP BY item_id, _kind, _price, _sold)"""
    by_product = f"""(
        SELECT sum(_sold) AS _lines, NOT bool_or(_is_seen) AS _shifted,
            round(least(max(_usual) / max(_price), 1e3), 2) AS _factor,
            (max({ranked(price="_price", sold="_sold")})).sold AS _at_the_top
        FROM {by_price} GROUP BY item_id, _kind)"""
    fetched = database.fetch(f"""(
        SELECT _shifted, _lines >= {_SEVERAL_LINES}, if(_shifted, _factor, 1e0), sum(_lines),
            sum(_at_the_top)
        FROM {by_product} GROUP BY 1, 2, 3)""")
    groups = [_ProductGroup(*row) for row in fetched]
    # A product with a line or two is often shifted by chance, unless nearly all products are.
    shifted_lines = sum(group.lines for group in groups if group.is_shifted)
    if shifted_lines < _NEARLY_ALL * sum(group.lines for group in groups):
        groups = [group for group in groups if group.has_several_lines]
    lines, by_factor = sum(group.lines for group in groups), Counter[float]()
    for group in groups:
        if group.is_shifted and _could_be_a_tax_or_cents(group.factor):
            by_factor[group.factor] += group.lines_at_top_price
    rates = [(factor, count) for factor, count in by_factor.most_common(2) if 10 * count >= lines]
    if lines < _MIN_LINES or 2 * (shifted := sum(count for _, count in rates)) <= lines:
        return
    factors = " or ".join(f"{factor:g}" for factor, _ in rates)
    are_all_shifted = all(group.is_shifted for group in groups)
    is_one_rate = are_all_shifted and 10 * by_factor.total() < 11 * rates[0][1]
    raise InputError(
        f"On {shifted:,} of {lines:,} order lines, the product's views show {factors} times the "
        "price paid and never that price, as when only one log includes VAT. So discounts cannot "
        "be told. "
        + (
            f"State the factor in a pipeline file, as in tax_factor = {factors} under [views]."
            if is_one_rate
            else "Map the views' price without the tax, or map original_price under [orders]."
        )
    )


def require_amounts_off(database: Database, lines: Rows, mapping: LogMapping) -> None:
    """Refuse a `discount` that holds shares of the price, such as 0.1 and 0.25."""
    if not mapping.orders.discount:
        return
    amount = "round((original_price - final_price) * quantity, 4)"
    amounts = database.fetch(f"""(
        SELECT {amount}, count(*), sum(1 - final_price / original_price) FROM {lines}
        WHERE original_price > greatest(final_price, 0) GROUP BY 1 ORDER BY 1 DESC
        LIMIT {_FEW_AMOUNTS + 1})""")
    if not 0 < len(amounts) <= _FEW_AMOUNTS or amounts[0][0] >= 1:
        return
    _, count, depths = map(sum, zip(*amounts, strict=True))
    if 5 * depths < sum(amount * lines for amount, lines, _ in amounts):
        raise InputError(
            f"[orders] discount is at most {amounts[0][0]:g}, which would be {depths / count:.1%} "
            "off on average. It must be a line's amount off, and this looks like a share. Map "
            "original_price instead, or convert it by sql."
        )


def is_paid_before_discount(database: Database, lines: Rows, mapping: LogMapping) -> bool:
    """Return whether lines with a discount "pay" as much as their product's others."""
    if not mapping.orders.discount:
        return False
    priced = f"(SELECT * FROM {lines} WHERE _fate IS NULL AND NOT free)"
    usual = f"""(
        SELECT item_id, avg(ln(final_price)) AS _usual FROM {priced}
        WHERE original_price = final_price GROUP BY item_id)"""
    ((count, paid_gap, regular_gap),) = database.fetch(f"""(
        SELECT count(*), avg(ln(final_price) - _usual), avg(ln(original_price) - _usual)
        FROM {priced} l JOIN {usual} u USING (item_id) WHERE original_price > final_price)""")
    return count >= _FEW_AMOUNTS and 4 * abs(paid_gap) < regular_gap
