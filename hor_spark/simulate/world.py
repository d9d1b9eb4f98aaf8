"""The made-up store as it really is: its users, products, sessions, discounts and purchases.

One user in five is a shopper, and the others only browse. A shopper's odds of buying are the base
rate's, times the segment's odds ratio on a discounted visit. Nothing else moves them, so these are
the true odds ratios in any group of visits within a segment.

A segment's risk ratio is its discounted chance over the base rate. A shelf store's sale days double
the chances, not the odds, with and without a discount alike. So the risk ratio is exact on every
day, and the odds ratio on the ordinary days. A discount's depth moves its price and nothing else.
"""

from dataclasses import dataclass

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from hor_spark.options import StoreOptions
from hor_spark.options.store import MONTH_DAYS, SALE_DEMAND, raised
from hor_spark.simulate import shelf
from hor_spark.simulate.draws import Dice

MONTH_START = 1_519_862_400  # 2018-03-01 00:00 UTC, in seconds
DAY = 86_400
_MONTH, _WEEK = MONTH_DAYS * DAY, 7 * DAY
_BLOCK = 8  # clicks that are cut into two sessions
_SESSIONS = (24, 6)  # of a frequent and of an occasional user
_REST = 3 * 3_600  # after a session's start, so that its orders precede the user's next session
_SHOPPERS, _ANONYMOUS, _GIFTS, _REPEATS = 0.2, 0.11, 0.004, 0.4

# Each trait as a condition on the visit table, without and with it.
TRAIT_RULES = {
    "none": ("everybody", "nobody"),
    "product_type": ("product_type = 3P", "product_type = 1P"),
    "price": ("price > 60", "price <= 60"),
    "plus": ("plus = 0", "plus = 1"),
    "purchase_power": ("purchase_power > 2 or missing", "purchase_power <= 2"),
    "gender": ("gender != F or missing", "gender = F"),
}


@dataclass(frozen=True)
class World:
    spark: SparkSession
    options: StoreOptions

    @property
    def items(self) -> int:
        return max(50, round(self.options.clicks**0.5))

    def dice(self, *keys: str) -> Dice:
        return Dice(self.options.seed, tuple(map(F.col, keys)))

    def user_traits(self) -> dict[str, Column]:
        """Return the columns of the user file, made from `user`."""
        dice = self.dice("user")
        months_ago = dice.below("first order", 60).cast("int")
        ages = {"<=15": 1, "16-25": 22, "26-35": 38, "36-45": 18, "46-55": 5, ">=56": 4, "U": 12}
        return {
            "user_level": dice.choice("level", {-1: 2, 1: 28, 2: 32, 3: 20, 4: 17, 10: 1}),
            "first_order_month": F.date_format(
                F.add_months(F.lit("2018-03-01"), -months_ago), "yyyy-MM"
            ),
            "plus": dice.chance("plus", 0.3).cast("int"),
            "gender": dice.choice("gender", {"F": 55, "M": 33, "U": 12}),
            "age": dice.choice("age", ages),
            "marital_status": dice.choice("marital", {"M": 40, "S": 40, "U": 20}),
            "education": dice.choice("education", {-1: 22, 1: 2, 2: 16, 3: 48, 4: 12}),
            "city_level": dice.choice("city", {-1: 14, 1: 22, 2: 30, 3: 16, 4: 16, 5: 2}),
            "purchase_power": dice.choice("power", {-1: 20, 1: 3, 2: 47, 3: 25, 4: 4, 5: 1}),
        }

    def item_type(self) -> Column:
        return self.dice("item").choice("type", {1: 1, 2: 1})

    def list_price(self) -> Column:
        return F.round(F.lit(12.0) * F.pow(25.0, self.dice("item").uniform("price"))) - 0.1

    def _has(self, trait: str) -> Column:
        user = self.user_traits()
        return {
            "none": F.lit(False),
            "product_type": self.item_type() == 1,
            "price": self.list_price() <= 60,
            "plus": user["plus"] == 1,
            "purchase_power": user["purchase_power"].between(1, 2),
            "gender": user["gender"] == "F",
        }[trait]

    def clicks(self) -> DataFrame:
        """Return one row per click: `id`, `session`, `user` or null, `channel`, `item`, `time`."""
        place = F.col("id") % _BLOCK
        blocks = self.spark.range(self.options.clicks).withColumn(
            "block", F.expr(f"id div {_BLOCK}")
        )
        cut = 1 + self.dice("block").below("cut", _BLOCK - 1)
        second = (place >= cut).cast("long")
        rounds = F.when(F.col("second") == 1, _SESSIONS[1]).otherwise(_SESSIONS[0])
        placed = blocks.select(
            "id", "block", second.alias("second"), (place - second * cut).alias("step")
        )
        placed = placed.withColumn("session", F.col("block") * 2 + F.col("second"))

        # Each user's month is cut into stretches, with one session in each.
        session, stretch = self.dice("session"), F.floor(_MONTH / rounds)
        start = (
            MONTH_START
            + F.col("block") % rounds * stretch
            + session.below("start", stretch - _REST)
        )
        user = F.floor(F.col("block") / rounds) * 2 + F.col("second")
        # Up to 5 minutes and 5 more between clicks, so a gap stays within 10 minutes.
        delay = F.col("step") * 300 + self.dice("id").below("delay", 300)
        repeats = (F.col("step") % 2 == 1) & self.dice("id").chance("repeat", _REPEATS)
        channels = {"app": 78, "wechat": 12, "pc": 6, "mobile": 3, "others": 1}
        timed = placed.select(
            "id",
            "session",
            F.when(~session.chance("anonymous", _ANONYMOUS), user).alias("user"),
            session.choice("channel", channels).alias("channel"),
            (start + delay).alias("time"),
            (F.col("step") - repeats.cast("int")).alias("pick"),
        )
        popular = F.pow(self.dice("session", "pick").uniform("item"), 2)
        return timed.withColumn("item", F.floor(popular * self.items)).drop("pick")

    def visits(self, clicks: DataFrame) -> DataFrame:
        """Return one row per known user's session and product, with what really happened.

        `demand` is the visit's chance to buy at full price, as a multiple of the base rate.
        """
        options = self.options
        known = clicks.where(F.col("user").isNotNull())
        visits = known.groupBy("session", "user", "channel", "item").agg(
            F.min("time").alias("time")
        )
        visits = visits.withColumns(
            {
                "week": F.floor((F.col("time") - MONTH_START) / _WEEK),
                "day": day_of(F.col("time")),
                "sale_day": day_of(F.col("time")).isin(shelf.sale_days(options)),
                "targeted": self._has(options.target_by),
                "segment": self._has(options.sensitivity_by).cast("int"),
            }
        )
        visits = self._with_discounts(visits)
        visit = self.dice("session", "item")
        rates = F.array(*map(F.lit, options.discounted_rates))
        rate = F.when(F.col("discounted"), rates[F.col("segment")]).otherwise(options.base_rate)
        shopper = self.dice("user").chance("shopper", _SHOPPERS)
        gift = shopper & visit.chance("gift", _GIFTS)
        demand = F.when(~shopper | gift, 0).when(F.col("sale_day"), SALE_DEMAND).otherwise(1)
        return visits.withColumns({"gift": gift, "demand": demand}).withColumn(
            "bought", visit.chance("buy", rate * F.col("demand"))
        )

    def _with_discounts(self, visits: DataFrame) -> DataFrame:
        options = self.options
        if options.has_shelf:
            return shelf.with_offers(visits, options)
        keys = ("session", "item") if options.discount_per == "visit" else ("item", "week")
        aimed = F.when(F.col("targeted"), raised(options.discount_share, options.targeting))
        return visits.withColumn(
            "discounted", self.dice(*keys).chance("offer", aimed.otherwise(options.discount_share))
        )


def day_of(seconds: Column) -> Column:
    """Return the day of the month, counted from 0. Days start at midnight UTC."""
    return F.floor((seconds - MONTH_START) / DAY)
