"""The store's logs: the four tables of the `jd` layout, with the flaws that real ones have."""

from hor_spark.backends.sql_text import Rows, Sql, aliased, listed
from hor_spark.simulate.draws import Dice, hex_id
from hor_spark.simulate.world import World

_NO_CLICK = 0.06  # the share of order lines that follow no click
_DUPLICATES = 0.01  # the share of order lines that are written twice
_PHONE_USERS = 2**38  # buyers who never click are numbered from here, above all other users
DEPTHS = {0.1: 3, 0.2: 2, 0.3: 1}  # with their weights, outside a shelf store
USER_ID = hex_id("person", 1)
ITEM_ID = hex_id("item", 2**39)  # salted far from the users, so that no id is both


def _cents(amount: Sql) -> Sql:
    """Return the amount rounded as it is written: 0.285 is 0.29, though in binary it is less."""
    return f"CAST(CAST(CAST({amount} AS STRING) AS DECIMAL(18, 2)) AS DOUBLE)"


def click_table(world: World, clicks: Rows) -> Rows:
    """Return the click file, shuffled. An anonymous click has "-" as its user."""
    return f"""(
        SELECT {ITEM_ID} AS sku_ID, coalesce({USER_ID}, '-') AS user_ID,
            $clock(moment) AS request_time, channel
        FROM {clicks} ORDER BY {world.dice("id").uniform("shuffle")}, id)"""


def order_lines(world: World, visits: Rows) -> Rows:
    """Return the visits' lines, and some more from buyers who ordered without a click."""
    is_unseen = world.dice("session", "item").chance("no click", _NO_CLICK / (1 - _NO_CLICK))
    columns = "session, item, moment, gift, discounted"
    columns += ", depth, by_coupon" if world.options.has_shelf else ""
    lines = f"(SELECT * FROM {visits} WHERE bought OR gift)"
    return f"""(
        SELECT {columns}, person, 1 AS clicked FROM {lines}
        UNION ALL
        SELECT {columns}, session + {_PHONE_USERS}, 0 FROM {lines} WHERE {is_unseen})"""


def _discount(world: World, line: Dice) -> tuple[Sql, Sql]:
    """Return an order line's share off the price, and the kind of discount it is recorded as."""
    if world.options.has_shelf:
        return "depth", "if(by_coupon, 'coupon', 'direct')"
    depth = f"if(discounted, {line.choice('depth', DEPTHS)}, 0e0)"
    return depth, line.choice("kind", {"direct": 6, "quantity": 2, "bundle": 1, "coupon": 1})


def order_table(world: World, lines: Rows) -> Rows:
    """Return the order file, shuffled and with some duplicate lines."""
    dice = world.dice("session", "item", "person")
    depth, kind = _discount(world, dice)
    priced = f"""(
        SELECT *, if(gift, 0e0, {_cents(world.list_price())}) AS original, {kind} AS kind,
            $clock(moment + 1 + {dice.below("wait", 3_600)}) AS ordered
        FROM (
            SELECT * FROM {lines}
            UNION ALL
            SELECT * FROM {lines} WHERE {dice.chance("duplicate", _DUPLICATES)}))"""
    reduction = f"if(gift, {dice.below('gift price', 3)}, {_cents(f'original * {depth}')})"
    kinds = ("direct", "quantity", "bundle", "coupon")
    columns = {
        "order_ID": hex_id("session * 2 + clicked", 3),
        "user_ID": USER_ID,
        "sku_ID": ITEM_ID,
        "order_date": "substr(ordered, 1, 10)",
        "order_time": "ordered || '.0'",
        "quantity": dice.choice("quantity", {1: 88, 2: 9, 3: 3}),
        "type": world.item_type(),
        "promise": dice.choice("promise", {"1": 3, "2": 3, "3": 1, "-": 3}),
        "original_unit_price": "original",
        "final_unit_price": _cents("original - reduction"),
        **{f"{name}_discount_per_unit": f"if(kind = '{name}', reduction, 0e0)" for name in kinds},
        "gift_item": "CAST(gift AS INT)",
        "dc_ori": f"1 + {world.dice('item').below('warehouse', 60)}",
        "dc_des": f"1 + {world.dice('person').below('warehouse', 60)}",
    }
    return f"""(
        SELECT {aliased(columns)} FROM (SELECT *, {reduction} AS reduction FROM {priced})
        ORDER BY {listed((dice.uniform("shuffle"), "session", "item", "person"))})"""


def listed_users(world: World, visits: Rows, lines: Rows) -> Rows:
    """Return the people in the user file: those who ordered something, or all known users."""
    visitors = f"UNION SELECT person FROM {visits}" if world.options.all_users else ""
    return f"(SELECT DISTINCT person FROM {lines} {visitors})"


def user_table(world: World, users: Rows) -> Rows:
    """Return the user file."""
    return f"""(
        SELECT {USER_ID} AS user_ID, {aliased(world.user_traits())}
        FROM {users} ORDER BY user_ID)"""


def item_table(world: World) -> Rows:
    """Return the product file. The last product appears twice, with other attributes."""
    dice = world.dice("item")

    def attribute(name: str, values: dict[str, int]) -> Sql:
        first = dice.choice(name, values)
        return f"if(id = {world.items}, if({first} = '-', '1.0', '-'), {first})"

    columns = {
        "sku_ID": ITEM_ID,
        "type": world.item_type(),
        "brand_ID": hex_id(dice.below("brand", max(5, world.items // 15)), 4),
        "attribute1": attribute("attribute1", {"1.0": 1, "2.0": 2, "3.0": 4, "4.0": 1, "-": 6}),
        "attribute2": attribute("attribute2", {"40.0": 1, "60.0": 2, "100.0": 4, "-": 6}),
        "activate_date": f"if({dice.chance('new', 0.05)}, '2018-03-01', NULL)",
        "deactivate_date": f"if({dice.chance('old', 0.03)}, '2018-04-01', NULL)",
    }
    rows = f"(SELECT id, least(id, {world.items - 1}) AS item FROM range({world.items + 1}) r(id))"
    return f"(SELECT {aliased(columns)} FROM {rows} ORDER BY id)"
