"""Made-up experiments and price tables, each with one thing that a plain fit gets wrong.

The price is 20, a treated purchase pays 18, and a unit costs 10, so break-even is a risk ratio of
1.25. Each function draws one `Pitfall`, which has only the options that a newcomer must give.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import NDArray

Array = NDArray[Any]
PRICES = {"price": 20, "paid_price": 18, "unit_cost": 10}
ROLES = {"treatment": "t", "outcome": "y", "features": ["x", "z"]}
BREAK_EVEN = 1.25
ROWS = 20_000


@dataclass(frozen=True)
class Pitfall:
    """A table, the options to fit it with, and its truth."""

    table: pd.DataFrame
    options: dict[str, Any]
    gain: Array | float  # its sign says whether treating pays, by row; or by row and treated arm
    effect: float | None = None  # of all rows, on the fit's own scale
    new_rows: pd.DataFrame | None = field(default=None)  # to score, if not the table's own


def _features(rng: Generator, rows: int = ROWS) -> pd.DataFrame:
    return pd.DataFrame({"x": rng.random(rows), "z": rng.integers(0, 5, rows)})


def _trial(
    rng: Generator, table: pd.DataFrame, treated: Array, rate: Array | float, ratio: float
) -> Pitfall:
    """Return the priced trial in which the `treated` buy `ratio` times as often as `rate`."""
    bought = rng.random(len(table)) < rate * ratio**treated
    table = table.assign(t=treated.astype(int), y=bought.astype(int))
    return Pitfall(table, ROLES | PRICES | {"effect": "risk-ratio"}, ratio - BREAK_EVEN, ratio)


def _coin(rng: Generator, chance: Array | float = 0.5, rows: int = ROWS) -> Array:
    return rng.random(rows) < chance


def _with(pitfall: Pitfall, **options: Any) -> Pitfall:
    return replace(pitfall, options=pitfall.options | options)


def sound_trial(rng: Generator) -> Pitfall:
    """A trial by the row, whose table also has a date and an id that bear on nothing."""
    table = _features(rng).assign(
        day=pd.Timestamp("2026-01-01") + pd.to_timedelta(rng.integers(0, 60, ROWS), "D"),
        customer_id=rng.integers(0, 4_000, ROWS),
    )
    return _trial(rng, table, _coin(rng), 0.05 + 0.1 * table.x, 1.6)


def columns_set_afterwards(rng: Generator) -> Pitfall:
    """A sound trial, exported with columns that its own arms and purchases have changed."""
    pitfall = sound_trial(rng)
    table, before = pitfall.table, pd.to_timedelta(rng.integers(1, 300, ROWS), "D")
    earlier = pd.Timestamp("2026-01-01") - before
    later = {
        "order_date": table.day.where(table.y == 1, earlier),
        "last_contacted": table.day.where(table.t == 1, earlier),
        "cell": table.z.astype(str) + "_" + table.t.astype(str),
    }
    return replace(pitfall, table=table.assign(**later))


def six_stores(rng: Generator) -> Pitfall:
    """A useless offer goes to three of six stores, whose rates differ."""
    table = _features(rng).assign(store_id=rng.integers(0, 6, ROWS))
    rates = 0.1 * rng.lognormal(0, 0.4, 6)
    return _trial(rng, table, table.store_id % 2 == 1, rates[table.store_id], 1.0)


def _by_customer(rng: Generator, ratio: float, customers: int = 1_000) -> Pitfall:
    """A trial by the customer, whose features are the customer's too."""
    customer = np.arange(ROWS) % customers
    table = _features(rng, customers).iloc[customer].assign(customer_id=customer)
    rate = 0.1 * rng.gamma(2, 0.5, customers).clip(max=5)
    treated = _coin(rng, rows=customers)[customer]
    return _trial(rng, table.reset_index(drop=True), treated, rate[customer], ratio)


def sound_clustered_trial(rng: Generator) -> Pitfall:
    return _with(_by_customer(rng, 1.6), cluster="customer_id")


def repeated_customers(rng: Generator) -> Pitfall:
    return _by_customer(rng, 1.2)


def customers_with_strays(rng: Generator) -> Pitfall:
    """One row in a hundred is logged in the other arm than its customer's."""
    pitfall = _by_customer(rng, 1.0)
    return replace(pitfall, table=pitfall.table.assign(t=pitfall.table.t ^ _coin(rng, 0.01)))


def aimed_offer(rng: Generator) -> Pitfall:
    table = _features(rng)
    return _trial(rng, table, _coin(rng, 0.15 + 0.7 * table.x), 0.02 + 0.25 * table.x**2, 1.0)


def mildly_aimed_offer(rng: Generator) -> Pitfall:
    table = _features(rng, rows := 200_000)
    treated = _coin(rng, 0.46 + 0.08 * table.x, rows)
    return _trial(rng, table, treated, 0.01 + 0.3 * table.x**3, 1.22)


def no_overlap(rng: Generator) -> Pitfall:
    """The keenest customers all got the offer. That column is no feature."""
    table = _features(rng).assign(keen=rng.random(ROWS))
    treated = _coin(rng, np.where(table.keen > 0.7, 1, 0.4))
    rate = np.where(table.keen > 0.7, 0.3, 0.08)
    return _with(_trial(rng, table, treated, rate, 1.1), confounders="keen")


def ramp(rng: Generator) -> Pitfall:
    day = rng.integers(0, 40, ROWS)
    table = _features(rng).assign(date=pd.Timestamp("2026-01-01") + pd.to_timedelta(day, "D"))
    is_late = day >= 20
    return _trial(rng, table, _coin(rng, 0.1 + 0.4 * is_late), 0.08 * (1 + is_late), 1.15)


def named_consequence(rng: Generator) -> Pitfall:
    """A useless offer and keenness both make customers come back, and that is a feature."""
    is_keen, treated = _coin(rng, 0.4), _coin(rng)
    table = _features(rng).assign(returned=_coin(rng, 0.2 + 0.6 * is_keen - 0.17 * treated) * 1)
    pitfall = _trial(rng, table, treated, 0.02 + 0.3 * is_keen, 1.0)
    options = {"treatment": "t", "outcome": "y", "features": ["x", "returned"]}
    return replace(pitfall, options=options | {"price": 20, "contact_cost": 0.1}, effect=None)


def consequence_among_all(rng: Generator) -> Pitfall:
    return _with(named_consequence(rng), features="all")


def missing_outcomes(rng: Generator) -> Pitfall:
    pitfall = _trial(rng, _features(rng), _coin(rng), 0.1, 1.6)
    table = pitfall.table
    is_lost = (table.t == 0) & (table.y == 0) & _coin(rng, 0.4)
    return replace(pitfall, table=table.assign(y=table.y.mask(is_lost)), effect=None)


def instrument_on_buyers(rng: Generator) -> Pitfall:
    arm = _coin(rng)
    pitfall = _trial(rng, _features(rng), _coin(rng, 0.1 + 0.7 * arm), 0.1, 2.0)
    table = pitfall.table
    is_logged = (table.y == 1) | _coin(rng, 0.02)
    table = table.assign(t=table.t.where(table.y == 1), arm=np.where(is_logged, arm, np.nan))
    return _with(replace(pitfall, table=table), unbought="instrument", instrument="arm")


def depths_as_arms(rng: Generator) -> Pitfall:
    table = _features(rng).assign(t=rng.choice([0, 0.1, 0.2], ROWS))
    table = table.assign(y=_coin(rng, 0.1 * (1 + 10 * table.t)) * 1, paid=20 * (1 - table.t))
    return Pitfall(table, ROLES | PRICES | {"paid_price": "paid"}, 1.0)


def opposite_arms(rng: Generator) -> Pitfall:
    """Each of two groups gains as much from its own arm as it loses from the other's."""
    table = _features(rng).assign(t=rng.choice(["control", "a", "b"], ROWS))
    gain = np.where(table.x.to_numpy()[:, None] < 0.6, [0.05, -0.04], [-0.04, 0.05])
    lift = gain[:, 0] * (table.t == "a") + gain[:, 1] * (table.t == "b")
    return Pitfall(table.assign(y=_coin(rng, 0.1 + lift) * 1), dict(ROLES), gain)


def one_arm_matters(rng: Generator) -> Pitfall:
    """Of four treated arms, only the first does anything, and it does more for half of the rows."""
    table = _features(rng).assign(t=rng.choice(["control", *"abcd"], ROWS))
    lift = np.where(table.z >= 3, 0.1, 0.03) * (table.t == "a")
    return Pitfall(table.assign(y=_coin(rng, 0.1 + lift) * 1), dict(ROLES), 1.0)


def _priced_rows(rng: Generator, cost: Array | float, rate: Array | float, ratio: Any) -> Pitfall:
    """Return a trial of 100,000 rows with columns of prices. Its `gain` is each row's true one."""
    table, treated = _features(rng, rows := 100_000), _coin(rng, rows=100_000)
    cost, rate, ratio = (own(table) if callable(own) else own for own in (cost, rate, ratio))
    bought = rng.random(rows) < rate * ratio**treated
    table = table.assign(
        t=treated * 1, y=bought * 1, price=20.0, paid=20.0 - 2 * treated, cost=cost
    )
    prices = {"price": "price", "paid_price": "paid", "unit_cost": "cost"}
    gain = rate * (ratio * (18 - cost) - (20 - cost)) + np.zeros(rows)
    return Pitfall(table, ROLES | prices, np.asarray(gain))


def uneven_margins(rng: Generator) -> Pitfall:
    return _priced_rows(rng, lambda table: 4 + 3.0 * table.z, 0.1, 1.35)  # type: ignore[arg-type]


def uneven_base_rates(rng: Generator) -> Pitfall:
    pitfall = _priced_rows(rng, 10.0, lambda table: 0.01 + 0.2 * table.x**2, 1.6)  # type: ignore[arg-type]
    return _with(replace(pitfall, gain=pitfall.gain - 0.2), contact_cost=0.2)


def uneven_lifts(rng: Generator) -> Pitfall:
    return _priced_rows(rng, 10.0, 0.1, lambda table: np.where(table.x < 0.4, 1.5, 1.1))


def _with_columns_of_prices(rng: Generator, ratio: float) -> Pitfall:
    pitfall = _trial(rng, _features(rng), _coin(rng), 0.1, ratio)
    table = pitfall.table.assign(price=20.0, paid=20.0 - 2 * pitfall.table.t, cost=10.0)
    return _with(replace(pitfall, table=table), price="price", paid_price="paid", unit_cost="cost")


def swapped_columns(rng: Generator) -> Pitfall:
    return _with(_with_columns_of_prices(rng, 1.0), price="paid", paid_price="price")


def swapped_numbers(rng: Generator) -> Pitfall:
    pitfall = _trial(rng, _features(rng), _coin(rng), 0.3, 1.15)
    return _with(pitfall, price=18, paid_price=20)


def real_price_rise(rng: Generator) -> Pitfall:
    pitfall = _trial(rng, _features(rng), _coin(rng), 0.2, 0.97)
    return _with(replace(pitfall, gain=1.0), paid_price=22)


def empty_cost(rng: Generator) -> Pitfall:
    pitfall = _with_columns_of_prices(rng, 1.2)
    return replace(pitfall, table=pitfall.table.assign(cost=np.nan))


def no_discount(rng: Generator) -> Pitfall:
    return _with(_with_columns_of_prices(rng, 1.15), paid_price="price")


def _spoiled(pitfall: Pitfall, column: str, value: float, rows: int = 1, y: int = 1) -> Pitfall:
    """Return the pitfall with this value on its first rows that were bought, or were not."""
    table = pitfall.table.astype({column: float})
    table.loc[table.index[(table.y > 0) == y][:rows], column] = value
    return replace(pitfall, table=table)


def _as_profit(pitfall: Pitfall) -> Pitfall:
    assert pitfall.effect
    return _with(replace(pitfall, effect=0.1 * (8 * pitfall.effect - 10)), effect="profit")


def placeholder_cost(rng: Generator) -> Pitfall:
    return _spoiled(_as_profit(_with_columns_of_prices(rng, 1.6)), "cost", 99_999)


def unknown_costs(rng: Generator) -> Pitfall:
    return _spoiled(_as_profit(_with_columns_of_prices(rng, 1.1)), "cost", -1, rows=30)


def prices_in_cents(rng: Generator) -> Pitfall:
    """Ten treated purchases have both of their prices in cents."""
    pitfall = _as_profit(_with_columns_of_prices(rng, 1.1))
    table = pitfall.table.copy()
    table.loc[table.query("y == 1 and t == 1").index[:10], ["price", "paid"]] *= 100
    return replace(pitfall, table=table)


def barcode_as_price(rng: Generator) -> Pitfall:
    return _spoiled(_as_profit(_with_columns_of_prices(rng, 1.2)), "price", 4006381333931, y=0)


def long_tail_of_prices(rng: Generator) -> Pitfall:
    pitfall = _with_columns_of_prices(rng, 1.6)
    table, scale = pitfall.table, rng.lognormal(0, 1.2, ROWS)
    return replace(
        pitfall, table=table.assign(**{n: table[n] * scale for n in ("price", "paid", "cost")})
    )


def wild_instrument(rng: Generator) -> Pitfall:
    push = rng.random(ROWS)
    pitfall = _trial(rng, _features(rng), _coin(rng, push), 0.1, 2.0)
    table = pitfall.table.assign(t=pitfall.table.t.where(pitfall.table.y == 1), push=push)
    pitfall = _with(replace(pitfall, table=table), unbought="instrument", instrument="push")
    return _spoiled(pitfall, "push", 99_999)


def wild_exposure(rng: Generator) -> Pitfall:
    table = _features(rng, rows := 4_000).assign(views=rng.integers(20, 80, rows))
    treated = _coin(rng, rows=rows)
    table = table.assign(t=treated * 1, y=rng.poisson(0.1 * table.views * 1.2**treated))
    return _spoiled(Pitfall(table, ROLES | {"exposure": "views"}, 1.0, 1.2), "views", 5e6)


def _shelves(rng: Generator, rows: int = 4_000) -> Pitfall:
    """Twenty products with an elasticity of −2, of which the dearer ones sell more."""
    product, share = rng.integers(0, 20, rows), rng.choice([1, 0.9, 0.8, 0.7], rows)
    regular = np.exp(np.linspace(0, 3, 20))[product]
    table = _features(rng, rows).assign(product=product, t=regular * share)
    table = table.assign(y=rng.poisson(3 * regular**0.4 * share**-2))
    return Pitfall(table, ROLES | {"effect": "elasticity"}, 1.0, -2.0)


def pooled_products(rng: Generator) -> Pitfall:
    return _shelves(rng)


def unnamed_products(rng: Generator) -> Pitfall:
    pitfall = _shelves(rng)
    return replace(pitfall, table=pitfall.table.drop(columns="product"))


def price_test(rng: Generator) -> Pitfall:
    """One product at random prices, with columns that follow from its price and its sales."""
    table = _features(rng).assign(t=rng.choice([10.0, 12, 15, 20], ROWS))
    table = table.assign(y=rng.poisson(2 * (table.t / 10) ** -2))
    table = table.assign(
        items_in_basket=table.y + rng.poisson(0.5, ROWS),
        item_revenue=table.y * table.t,
        is_cheap=table.t < 13,
        offer=np.where(table.t < 20, "sale", "regular"),
    )
    return Pitfall(table, ROLES | {"effect": "elasticity"}, 1.0, -2.0)


def mistyped_price(rng: Generator) -> Pitfall:
    pitfall = _with(_shelves(rng), within="product")
    return _spoiled(pitfall, "t", pitfall.table.t[pitfall.table.y > 0].iloc[0] / 100)


def prices_that_stand_still(rng: Generator) -> Pitfall:
    """Rows with a low `x` are always at the regular price, so they can show no elasticity."""
    pitfall = _with(_shelves(rng), within="product")
    table = pitfall.table
    regular, is_still = np.exp(np.linspace(0, 3, 20))[table["product"]], table.x < 0.2
    units = np.where(is_still, rng.poisson(3 * regular**0.4), table.y)
    return replace(pitfall, table=table.assign(t=table.t.mask(is_still, regular), y=units))


def wild_depth(rng: Generator) -> Pitfall:
    table = _features(rng).assign(t=rng.choice([0, 0.1, 0.2, 0.3], ROWS))
    table = table.assign(y=_coin(rng, 0.1 * np.exp(2 * table.t)) * 1)
    return _spoiled(Pitfall(table, ROLES | {"effect": "slope"}, 1.0, np.exp(2)), "t", 30)


def derived_depth(rng: Generator) -> Pitfall:
    """A test of 40% off whose table has both prices. The elasticity is −0.8, so revenue falls."""
    arm = _coin(rng)
    pitfall = _trial(rng, _features(rng), _coin(rng, 0.05 + 0.9 * arm), 0.2, 0.6**-0.8)
    table = pitfall.table
    table = table.assign(t=table.t.where(table.y == 1), arm=arm, price=20.0)
    options = {"unbought": "instrument", "instrument": "arm", "effect": "elasticity"}
    options |= {"price": "price", "paid_price": "paid"}
    return Pitfall(table.assign(paid=20 - 8 * table.t), ROLES | options, -1.0, -0.8)


def share_as_depth(rng: Generator) -> Pitfall:
    pitfall = derived_depth(rng)
    return replace(pitfall, table=pitfall.table.assign(depth=0.4 * pitfall.table.t))


def respelled_category(rng: Generator) -> Pitfall:
    """The offer loses on "gold", which the new rows spell "Gold", or lack."""
    tier = rng.choice(["gold", "silver", "bronze"], ROWS)
    treated, table = _coin(rng), _features(rng).assign(tier=tier)
    bought = _coin(rng, 0.1 * np.where(tier == "gold", 0.9, 1.8) ** treated)
    table = table.assign(t=treated * 1, y=bought * 1)
    spellings = np.where(tier == "gold", rng.choice(np.array(["Gold", None]), ROWS), tier)
    options = ROLES | PRICES | {"features": ["x", "tier"]}
    return Pitfall(
        table, options, np.where(tier == "gold", -1, 1), None, table.assign(tier=spellings)
    )


def no_control_purchases(rng: Generator) -> Pitfall:
    """A costly offer that does nothing, against 150 control rows at a rate of 1%."""
    table = _features(rng, rows := 5_150).assign(t=(np.arange(5_150) >= 150) * 1)
    options = ROLES | {"effect": "difference"}
    return Pitfall(table.assign(y=_coin(rng, 0.01, rows) * 1), options, -1e-9, 0.0)
