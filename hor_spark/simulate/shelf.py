"""The offers of a store with `discount_per="shelf"`: promotions, sale days and coupons.

A promotion holds for a product and a week, and a sale for a day, whoever looks. A coupon belongs to
one visit. Each draws its own depth. Offers do not stack: a visit gets the deepest that it meets.
"""

import random

from hor_spark.backends.sql_text import Rows, Sql, literal
from hor_spark.options import StoreOptions
from hor_spark.options.store import MONTH_DAYS, raised
from hor_spark.simulate.draws import Dice, pick

ON_SALE = 0.7  # the share of products that take part in the sale days


def sale_days(options: StoreOptions) -> list[int]:
    """Return the sale days, counted from 0. Only a shelf store has any."""
    if not options.has_shelf:
        return []
    # Python keeps `random()` the same across its versions, which it does not promise of `sample`.
    draws = random.Random(options.seed)
    shuffled = sorted(range(MONTH_DAYS), key=lambda _: draws.random())
    return sorted(shuffled[: options.sale_days])


def with_offers(visits: Rows, options: StoreOptions) -> Rows:
    """Add each visit's `depth`, which is 0 at full price, `discounted` and `by_coupon`.

    The visits need `session`, `item`, `week`, `day`, `sale_day` and `targeted`.
    """

    def dice(*keys: str) -> Dice:
        return Dice(options.seed, keys)

    def depth(name: str, owner: Dice, offered: Sql) -> Sql:
        drawn = pick(owner.below(f"{name} depth", len(options.depths)), options.depths)
        return f"if({offered}, {drawn}, 0e0)"

    product_week, visit = dice("item", "week"), dice("session", "item")
    promoted = product_week.chance("promotion", options.discount_share)
    on_sale = f"sale_day AND {dice('item').chance('sale', ON_SALE)}"
    holds_coupon = visit.chance("coupon", offer_chance(options.coupon_share, options))
    shelf = depth("promotion", product_week, promoted), depth("sale", dice("day"), on_sale)
    return f"""(
        SELECT *, greatest(shelf, coupon) AS depth, coupon > shelf AS by_coupon,
            greatest(shelf, coupon) > 0 AS discounted
        FROM (
            SELECT *, greatest({shelf[0]}, {shelf[1]}) AS shelf,
                {depth("coupon", visit, holds_coupon)} AS coupon
            FROM {visits}))"""


def offer_chance(share: float, options: StoreOptions) -> Sql:
    """Return a visit's chance of an offer, which is higher if the visit is `targeted`."""
    return f"if(targeted, {literal(raised(share, options.targeting))}, {literal(float(share))})"
