"""Each product's regular price, for logs that have one price column and no discount.

It is the commonest or the highest of the prices that its views and its order lines show. Variants,
such as pack sizes, each have their own.
"""

from collections import Counter
from typing import NamedTuple

from hor_spark.backends.database import Database
from hor_spark.backends.text import Rows, Sql, ranked
from hor_spark.errors import InputError

_FEWEST_LINES = 10  # from which prices that no view showed are no chance
_SEVERAL_LINES, _NEARLY_ALL = 3, 0.9
_LEAST_WITHOUT_TAX = 0.78  # of a price with it, where only the orders include it
_CENT = "1.1e-2"  # prices that were rounded apart may differ by this


def counted_prices(lines: Rows, dated: Sql, shown: Rows) -> Rows:
    """Return how often each `_kind` of a product was `_shown` and `_sold` at each price.

    `shown` counts the views' prices, and `dated` picks the lines of the same days. A kind is a
    variant, or '' for none. Every line's kind has a row, even without a price.
    """
    is_paid = f"{dated} AND _fate IS NULL AND NOT free AND final_price IS NOT NULL"
    return f"""(
        SELECT item_id, coalesce(_variant, '') AS _kind, _price,
            CAST(sum(_shown) AS BIGINT) AS _shown, CAST(sum(_sold) AS BIGINT) AS _sold
        FROM (
            SELECT item_id, _variant, _price, _count AS _shown, 0 AS _sold FROM {shown}
            UNION ALL
            SELECT item_id, _variant, if({is_paid}, final_price, NULL), 0, if({is_paid}, 1, 0)
            FROM {lines} WHERE _fate IS NULL)
        GROUP BY item_id, coalesce(_variant, ''), _price)"""


def regular_prices(counted: Rows, rule: str, has_variants: bool) -> Rows:
    """Return the `_regular` price of each product and kind."""
    if not has_variants:
        return f"(SELECT item_id, _kind, {_regular(rule)} AS _regular FROM {counted} GROUP BY 1, 2)"

    # Only one log may name variants. So each log's counts of a price that it gives no variant for
    # go to the variants that the other log shows at that price.
    def unnamed(count: Sql) -> Sql:
        is_never_named = f"sum(if(_kind = '', 0, {count})) OVER (PARTITION BY item_id) = 0"
        at_this_price = f"sum({count}) OVER (PARTITION BY item_id, _price)"
        return f"if({is_never_named}, {at_this_price}, {count})"

    def kinds(count: Sql) -> Sql:
        ends = (
            f"{end}(if({count} > 0, _kind, NULL)) OVER (PARTITION BY item_id)"
            for end in ("min", "max")
        )
        return f"coalesce({' <> '.join(ends)}, false)"

    shared = f"""(
        SELECT item_id, _kind, _price, {unnamed("_shown")} AS _shown, {unnamed("_sold")} AS _sold,
            {kinds("_shown")} OR {kinds("_sold")} AS _has_several,
            sum(_shown + _sold) OVER (PARTITION BY item_id, _price) AS _in_all
        FROM {counted})"""
    return f"""(
        SELECT item_id, _kind, coalesce(
            if(_has_several, _own, NULL), (max(_of_all) OVER (PARTITION BY item_id)).price
        ) AS _regular
        FROM (
            SELECT item_id, _kind, _has_several, {_regular(rule)} AS _own,
                max({_rank(rule, "_in_all")}) AS _of_all
            FROM {shared} GROUP BY item_id, _kind, _has_several))"""


def _rank(rule: str, count: Sql) -> Sql:
    rank = ranked(seen=count if rule == "commonest" else "0", price="_price")
    return f"CASE WHEN _price IS NOT NULL THEN {rank} END"


def _regular(rule: str) -> Sql:
    return f"(max({_rank(rule, '_shown + _sold')})).price"


class _Products(NamedTuple):
    """The products whose order lines compare alike with their views."""

    is_shifted: bool  # no line has a price that the views show
    has_several_lines: bool  # each of the products has
    factor: float  # the views' usual price over the highest one paid
    lines: int
    lines_at_top_price: int


def _could_be_a_tax_or_cents(factor: float) -> bool:
    return factor > 1.01 or _LEAST_WITHOUT_TAX <= factor < 0.99 or factor < 0.02


def require_comparable_prices(database: Database, counted: Rows) -> None:
    """Stop if the views' prices are a multiple of the lines', as when only those include VAT.

    Every line would look discounted, or none would. A product is `_shifted` if none of its lines
    has a price that its views show, which a real sale does. Coupons leave some lines at the full
    price, or spread them over several. A tax puts most at one price, by one or two factors.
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
    groups = [_Products(*row) for row in fetched]
    # A product with a line or two is often shifted by chance, unless nearly all products are.
    shifted_lines = sum(group.lines for group in groups if group.is_shifted)
    if shifted_lines < _NEARLY_ALL * sum(group.lines for group in groups):
        groups = [group for group in groups if group.has_several_lines]
    lines, by_factor = sum(group.lines for group in groups), Counter[float]()
    for group in groups:
        if group.is_shifted and _could_be_a_tax_or_cents(group.factor):
            by_factor[group.factor] += group.lines_at_top_price
    rates = [(factor, count) for factor, count in by_factor.most_common(2) if 10 * count >= lines]
    if lines < _FEWEST_LINES or 2 * (shifted := sum(count for _, count in rates)) <= lines:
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
