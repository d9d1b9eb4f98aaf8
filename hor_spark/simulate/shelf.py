"""The offers of a store with `discount_per="shelf"`: promotions, sale days and coupons.

A promotion holds for a product and a week, and a sale for a day, whoever looks. A coupon belongs to
one visit. Each draws its own depth. Offers do not stack: a visit gets the deepest that it meets.
"""

import random

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from hor_spark.options import StoreOptions
from hor_spark.options.store import MONTH_DAYS, raised
from hor_spark.simulate.draws import Dice

ON_SALE = 0.7  # the share of products that take part in the sale days


def sale_days(options: StoreOptions) -> list[int]:
    """Return the sale days, counted from 0. Only a shelf store has any."""
    if not options.has_shelf:
        return []
    # Python keeps `random()` the same across its versions, which it does not promise of `sample`.
    draws = random.Random(options.seed)
    shuffled = sorted(range(MONTH_DAYS), key=lambda _: draws.random())
    return sorted(shuffled[: options.sale_days])


def with_offers(visits: DataFrame, options: StoreOptions) -> DataFrame:
    """Add each visit's `depth`, which is 0 at full price, `discounted` and `by_coupon`.

    The visits need `session`, `item`, `week`, `day`, `sale_day` and `targeted`.
    """

    def dice(*keys: str) -> Dice:
        return Dice(options.seed, tuple(map(F.col, keys)))

    def depth(name: str, owner: Dice, offered: Column) -> Column:
        place = owner.below(f"{name} depth", len(options.depths)).cast("int")
        return F.when(offered, F.array(*map(F.lit, options.depths))[place]).otherwise(0.0)

    product_week, visit = dice("item", "week"), dice("session", "item")
    promoted = product_week.chance("promotion", options.discount_share)
    on_sale = F.col("sale_day") & dice("item").chance("sale", ON_SALE)
    aimed = F.when(F.col("targeted"), raised(options.coupon_share, options.targeting))
    holds_coupon = visit.chance("coupon", aimed.otherwise(options.coupon_share))
    shelf = F.greatest(
        depth("promotion", product_week, promoted), depth("sale", dice("day"), on_sale)
    )
    coupon = depth("coupon", visit, holds_coupon)
    return visits.withColumns(
        {"depth": F.greatest(shelf, coupon), "by_coupon": coupon > shelf}
    ).withColumn("discounted", F.col("depth") > 0)
