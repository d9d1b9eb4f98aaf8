"""The made-up store as it really is: its users, products, sessions, discounts and purchases.

One user in five is a shopper, and the others only browse. A shopper's odds of buying are the base
rate's, times the segment's odds ratio on a discounted visit. A segment's risk ratio is its
discounted chance over the base rate. Outside a shelf store nothing else moves them.

In a shelf store, a deeper discount adds more purchases, and some of them are taken from the
session's other products. Sale days double the chances. Both that and switching multiply a visit's
chance with and without its own discount alike, so they leave the risk ratio as it is.
"""

from dataclasses import dataclass

from hor_spark.backends.sql_text import Rows, Sql, listed, literal
from hor_spark.options import StoreOptions
from hor_spark.options.store import MONTH_DAYS, SALE_DEMAND
from hor_spark.simulate import shelf
from hor_spark.simulate.draws import Dice, floor, pick

MONTH_START = 1_519_862_400  # 2018-03-01 00:00 UTC, in seconds
DAY = 86_400  # seconds
_MONTH = MONTH_DAYS * DAY
_WEEK = 7 * DAY
_BLOCK = 8  # each block of this many clicks is cut into two sessions
_SESSIONS = (24, 6)  # per month, of a frequent and of an occasional user
_REST = 3 * 3_600  # seconds between a user's session starts, at least, so that orders come between
_SHOPPERS = 0.2  # the share of users who may buy
_ANONYMOUS = 0.11  # the share of sessions without a user id
_GIFTS = 0.004  # the share of a shopper's visits that end in a free gift
_REPEATS = 0.4  # the chance that every second click repeats the product before it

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
    """Builds the SQL for the true state of a store with these options."""

    options: StoreOptions

    @property
    def items(self) -> int:
        """Return the number of products, which grows with the square root of the clicks."""
        return max(50, round(self.options.clicks**0.5))

    def dice(self, *keys: str) -> Dice:
        return Dice(self.options.seed, keys)

    def user_traits(self) -> dict[str, Sql]:
        """Return the columns of the user file, made from `person`."""
        dice = self.dice("person")
        month = f"({2018 * 12 + 2} - {dice.below('first order', 60)})"  # counted from 0
        ages = {"<=15": 1, "16-25": 22, "26-35": 38, "36-45": 18, "46-55": 5, ">=56": 4, "U": 12}
        return {
            "user_level": dice.choice("level", {-1: 2, 1: 28, 2: 32, 3: 20, 4: 17, 10: 1}),
            "first_order_month": f"""CAST($div({month}, 12) AS STRING) || '-'
                || lpad(CAST({month} % 12 + 1 AS STRING), 2, '0')""",
            "plus": f"CAST({dice.chance('plus', 0.3)} AS INT)",
            "gender": dice.choice("gender", {"F": 55, "M": 33, "U": 12}),
            "age": dice.choice("age", ages),
            "marital_status": dice.choice("marital", {"M": 40, "S": 40, "U": 20}),
            "education": dice.choice("education", {-1: 22, 1: 2, 2: 16, 3: 48, 4: 12}),
            "city_level": dice.choice("city", {-1: 14, 1: 22, 2: 30, 3: 16, 4: 16, 5: 2}),
            "purchase_power": dice.choice("power", {-1: 20, 1: 3, 2: 47, 3: 25, 4: 4, 5: 1}),
        }

    def item_type(self) -> Sql:
        return self.dice("item").choice("type", {1: 1, 2: 1})

    def list_price(self) -> Sql:
        """Return a product's price, log-uniform from 11.90 to 299.90."""
        whole = floor(f"12 * pow(25e0, {self.dice('item').uniform('price')}) + 5e-1")
        return f"({whole} - 1e-1)"

    def _has_trait(self, trait: str) -> Sql:
        """Return whether a visit has this trait, a key of `TRAIT_RULES`."""
        user = self.user_traits()
        return {
            "none": "false",
            "product_type": f"{self.item_type()} = 1",
            "price": f"{self.list_price()} <= 60",
            "plus": f"{user['plus']} = 1",
            "purchase_power": f"{user['purchase_power']} BETWEEN 1 AND 2",
            "gender": f"{user['gender']} = 'F'",
        }[trait]

    def clicks(self) -> Rows:
        """Return each click: `id`, `session`, `person` or null, `channel`, `item` and `moment`."""
        blocks = f"""(
            SELECT id, $div(id, {_BLOCK}) AS block, id % {_BLOCK} AS place
            FROM range({self.options.clicks}) r(id))"""
        cut = f"(SELECT *, 1 + {self.dice('block').below('cut', _BLOCK - 1)} AS cut FROM {blocks})"
        placed = f"""(
            SELECT id, block, later, place - later * cut AS step, block * 2 + later AS session,
                {pick("later", _SESSIONS)} AS rounds
            FROM (SELECT *, CAST(place >= cut AS BIGINT) AS later FROM {cut}))"""

        # Each user's month is cut into stretches, with one session in each.
        session, stretch = self.dice("session"), f"$div({_MONTH}, rounds)"
        within = session.below("start", f"{stretch} - {_REST}")
        start = f"{MONTH_START} + block % rounds * {stretch} + {within}"
        # Up to 5 minutes and 5 more between clicks, so a gap stays within 10 minutes.
        delay = f"step * 300 + {self.dice('id').below('delay', 300)}"
        repeats = f"step % 2 = 1 AND {self.dice('id').chance('repeat', _REPEATS)}"
        channels = {"app": 78, "wechat": 12, "pc": 6, "mobile": 3, "others": 1}
        is_anonymous = session.chance("anonymous", _ANONYMOUS)
        timed = f"""(
            SELECT id, session, if({is_anonymous}, NULL, $div(block, rounds) * 2 + later) AS person,
                {session.choice("channel", channels)} AS channel, {start} + {delay} AS moment,
                step - CAST({repeats} AS INT) AS pick
            FROM {placed})"""
        drawn = self.dice("session", "pick").uniform("item")
        item = floor(f"{drawn} * {drawn} * {self.items}")  # the first are the most popular
        return f"(SELECT id, session, person, channel, moment, {item} AS item FROM {timed})"

    def visits(self, clicks: Rows) -> Rows:
        """Return one row per known user's session and product, with what really happened.

        `demand` is the visit's chance to buy at full price, as a multiple of the base rate.
        """
        options, visit = self.options, self.dice("session", "item")
        visits = self._with_discounts(f"""(
            SELECT *, $div(moment - {MONTH_START}, {_WEEK}) AS week, {day_of("moment")} AS day,
                {is_sale_day("moment", options)} AS sale_day,
                {self._has_trait(options.target_by)} AS targeted,
                CAST({self._has_trait(options.sensitivity_by)} AS INT) AS segment,
                {self.dice("person").chance("shopper", _SHOPPERS)} AS shopper
            FROM (
                SELECT session, person, channel, item, min(moment) AS moment FROM {clicks}
                WHERE person IS NOT NULL GROUP BY session, person, channel, item))""")
        with_demand = f"""(
            SELECT *, if(gift OR NOT shopper, 0, if(sale_day, {SALE_DEMAND}, 1)) AS demand
            FROM (SELECT *, shopper AND {visit.chance("gift", _GIFTS)} AS gift FROM {visits}))"""
        lifted = f"(SELECT *, {self._lift()} AS lift FROM {with_demand})"
        left = f"(SELECT *, {self._left_by_siblings()} AS left_by_siblings FROM {lifted})"
        chance = (
            f"least({literal(options.base_rate)} * demand * left_by_siblings * (1 + lift), 1e0)"
        )
        with_chance = f"(SELECT *, {chance} AS chance FROM {left})"
        return f"(SELECT *, {visit.chance('buy', 'chance')} AS bought FROM {with_chance})"

    def _lift(self) -> Sql:
        """Return the share by which a visit's own discount raises its chance to buy."""
        options, power = self.options, self.options.depth_response
        lift = pick("segment", [rate / options.base_rate - 1 for rate in options.discounted_rates])
        if options.has_shelf:
            usual = sum(depth**power for depth in options.depths) / len(options.depths)
            lift = f"greatest({lift} * pow(depth, {literal(power)}) / {literal(usual)}, -1e0)"
        return f"if(discounted, {lift}, 0e0)"

    def _left_by_siblings(self) -> Sql:
        """Return the share of a visit's chance that the session's other discounts leave it."""
        if not self.options.has_shelf:
            return "1e0"
        session = "OVER (PARTITION BY session)"
        of_others = f"(sum(lift) {session} - lift) / greatest(count(*) {session} - 1, 1)"
        return f"greatest(1 - {literal(self.options.switching)} * {of_others}, 0e0)"

    def _with_discounts(self, visits: Rows) -> Rows:
        options = self.options
        if options.has_shelf:
            return shelf.with_offers(visits, options)
        keys = ("session", "item") if options.discount_per == "visit" else ("item", "week")
        offered = self.dice(*keys).chance(
            "offer", shelf.offer_chance(options.discount_share, options)
        )
        return f"(SELECT *, {offered} AS discounted FROM {visits})"


def day_of(seconds: Sql) -> Sql:
    """Return the day of the month, counted from 0. Days start at midnight UTC."""
    return f"$div({seconds} - {MONTH_START}, {DAY})"


def is_sale_day(seconds: Sql, options: StoreOptions) -> Sql:
    days = shelf.sale_days(options)
    return f"$among({day_of(seconds)}, {listed(map(str, days))})" if days else "false"
