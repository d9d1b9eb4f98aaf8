"""The store as its logs show it: the four tables of the `jd` layout, with their dirt."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from hor_spark.simulate.draws import Dice, hex_id
from hor_spark.simulate.world import World

_NO_CLICK, _DUPLICATES = 0.06, 0.01
_PHONE_USERS = 2**38  # where the numbers start of buyers who never click


def user_id() -> Column:
    return hex_id(F.col("user"), 1)


def item_id() -> Column:
    return hex_id(F.col("item"), 2**39)


def clock(seconds: Column) -> Column:
    # Through a timestamp without a zone, so that the session's zone has no say.
    since = F.make_dt_interval(F.floor(seconds / 86_400), secs=(seconds % 86_400))
    return (F.lit("1970-01-01").cast("timestamp_ntz") + since).cast("string")


def click_table(world: World, clicks: DataFrame) -> DataFrame:
    return clicks.orderBy(world.dice("id").uniform("shuffle"), "id").select(
        item_id().alias("sku_ID"),
        F.coalesce(user_id(), F.lit("-")).alias("user_ID"),
        clock(F.col("time")).alias("request_time"),
        "channel",
    )


def order_lines(world: World, visits: DataFrame) -> DataFrame:
    """Return the visits' lines, and some more from buyers who ordered without a click."""
    dice = world.dice("session", "item")
    lines = visits.where(F.col("bought") | F.col("gift")).withColumn("clicked", F.lit(True))
    unseen = lines.where(dice.chance("no click", _NO_CLICK / (1 - _NO_CLICK))).withColumns(
        {"user": F.col("session") + _PHONE_USERS, "clicked": F.lit(False)}
    )
    return lines.unionByName(unseen)


def _discount(world: World, line: Dice) -> tuple[Column, Column]:
    """Return an order line's share off the price, and the kind of discount it is booked as."""
    if world.options.has_shelf:
        return F.col("depth"), F.when(F.col("by_coupon"), "coupon").otherwise("direct")
    depth = F.when(F.col("discounted"), line.choice("depth", {0.1: 3, 0.2: 2, 0.3: 1})).otherwise(0)
    return depth, line.choice("kind", {"direct": 6, "quantity": 2, "bundle": 1, "coupon": 1})


def order_table(world: World, lines: DataFrame) -> DataFrame:
    dice = world.dice("session", "item", "user")
    copies = F.array_repeat(F.lit(0), 1 + dice.chance("duplicate", _DUPLICATES).cast("int"))
    lines = lines.withColumn("copy", F.explode(copies))
    original = F.when(F.col("gift"), 0.0).otherwise(F.round(world.list_price(), 2))
    depth, kind = _discount(world, dice)
    reduction = F.when(F.col("gift"), dice.below("gift price", 3)).otherwise(
        F.round(original * depth, 2)
    )
    time = clock(F.col("time") + 1 + dice.below("wait", 3_600))
    return lines.orderBy(dice.uniform("shuffle"), "session", "item", "user").select(
        hex_id(F.col("session") * 2 + F.col("clicked").cast("int"), 3).alias("order_ID"),
        user_id().alias("user_ID"),
        item_id().alias("sku_ID"),
        F.substring(time, 1, 10).alias("order_date"),
        F.concat(time, F.lit(".0")).alias("order_time"),
        dice.choice("quantity", {1: 88, 2: 9, 3: 3}).alias("quantity"),
        world.item_type().alias("type"),
        dice.choice("promise", {"1": 3, "2": 3, "3": 1, "-": 3}).alias("promise"),
        original.alias("original_unit_price"),
        F.round(original - reduction, 2).alias("final_unit_price"),
        *(
            F.when(kind == name, reduction).otherwise(0.0).alias(f"{name}_discount_per_unit")
            for name in ("direct", "quantity", "bundle", "coupon")
        ),
        F.col("gift").cast("int").alias("gift_item"),
        (1 + world.dice("item").below("warehouse", 60)).alias("dc_ori"),
        (1 + world.dice("user").below("warehouse", 60)).alias("dc_des"),
    )


def user_table(world: World, lines: DataFrame) -> DataFrame:
    """Return the user file, which lists only people who ordered something."""
    traits = [column.alias(name) for name, column in world.user_traits().items()]
    return (
        lines.select("user")
        .distinct()
        .select(user_id().alias("user_ID"), *traits)
        .orderBy("user_ID")
    )


def item_table(world: World) -> DataFrame:
    """Return the product file. The last product appears twice, with other attributes."""
    rows = world.spark.range(world.items + 1).withColumn(
        "item", F.least("id", F.lit(world.items - 1))
    )
    dice, again = world.dice("item"), F.col("id") == world.items

    def attribute(name: str, values: dict[str, float]) -> Column:
        first = dice.choice(name, values)
        return (
            F.when(again, F.when(first == "-", "1.0").otherwise("-")).otherwise(first).alias(name)
        )

    return rows.select(
        item_id().alias("sku_ID"),
        world.item_type().alias("type"),
        hex_id(dice.below("brand", max(5, world.items // 15)), 4).alias("brand_ID"),
        attribute("attribute1", {"1.0": 1, "2.0": 2, "3.0": 4, "4.0": 1, "-": 6}),
        attribute("attribute2", {"40.0": 1, "60.0": 2, "100.0": 4, "-": 6}),
        F.when(dice.chance("new", 0.05), "2018-03-01").alias("activate_date"),
        F.when(dice.chance("old", 0.03), "2018-04-01").alias("deactivate_date"),
    )
