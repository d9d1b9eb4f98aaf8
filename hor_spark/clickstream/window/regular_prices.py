"""Each product's regular price, for logs that have one price column and no discount.

It is the commonest or the highest of the prices that its views and its order lines show. Variants,
such as pack sizes, each have their own.
"""

from hor_spark.errors import InputError
from hor_spark.sql.database import Database
from hor_spark.sql.text import Rows, Sql, ranked

_FEWEST_LINES = 10  # from which prices that no view showed are no chance
_MOSTLY = 0.9
_CENT = "1.1e-2"  # prices that were rounded apart may differ by this


def counted_prices(lines: Rows, dated: Sql, shown: Rows) -> Rows:
    """Return how often each `_kind` of a product was `_shown` and `_sold` at each price.

    `shown` counts the views' prices, and `dated` picks the lines of the same days. A kind is a
    variant, or '' for none. Every line's kind has a row, even without a price.
    """
    counts = f"{dated} AND _fate IS NULL AND NOT free AND final_price IS NOT NULL"
    return f"""(
        SELECT item_id, coalesce(_variant, '') AS _kind, _price,
            CAST(sum(_shown) AS BIGINT) AS _shown, CAST(sum(_sold) AS BIGINT) AS _sold
        FROM (
            SELECT item_id, _variant, _price, _count AS _shown, 0 AS _sold FROM {shown}
            UNION ALL
            SELECT item_id, _variant, if({counts}, final_price, NULL), 0, if({counts}, 1, 0)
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


def require_alike(database: Database, counted: Rows) -> None:
    """Stop if the views' prices are a multiple of the lines', as when only those include VAT.

    Every line would look discounted, or none would. A real sale shows in the views too.
    """
    viewed = f"(SELECT item_id, _price AS _seen, _shown FROM {counted} WHERE _shown > 0)"
    ((lines, unseen, factor),) = database.fetch(f"""(
        SELECT sum(_sold), sum(if(_is_seen, 0, _sold)), median(if(_is_seen, NULL, _usual / _price))
        FROM (
            SELECT _sold, _price, bool_or(abs(_seen - _price) <= {_CENT}) AS _is_seen,
                (max({ranked(seen="v._shown", price="_seen")})).price AS _usual
            FROM (SELECT * FROM {counted} WHERE _sold > 0) l JOIN {viewed} v USING (item_id)
            GROUP BY item_id, _kind, _price, _sold))""")
    if (lines or 0) >= _FEWEST_LINES and unseen >= _MOSTLY * lines:
        raise InputError(
            f"{unseen:,} of {lines:,} order lines have a price that no view of their product "
            f"shows. The views' prices are typically {factor:.3g} times the orders', as when only "
            "one log includes VAT, so discounts cannot be told. If that is so, state the exact "
            f"factor in a pipeline file, as in tax_factor = {factor:.3g} under [views]."
        )
