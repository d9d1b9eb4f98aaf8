"""Simulated stores whose discounts are set per product and day, with a known truth.

A visit buys with its full-price rate, times its ratio if it is discounted. The truth of a set of
rows is what its discounted visits are expected to buy, over what they would have at full price.

A ratio may carry a product's or a user's own noise, which has mean 1. A clustered interval treats
products and users as draws from a population, so it is held against the ratio with that noise
averaged out. The ratio of the products and users that were drawn is there to be shown beside it:
it follows the best-sellers' luck, and says nothing of a holdout's other products.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.random import Generator
from numpy.typing import NDArray

Array = NDArray[Any]

FEATURES = ["age", "member", "region", "price", "brand", "category", "hour", "channel"]
ROLES: dict[str, Any] = {"treatment": "t", "outcome": "y", "features": FEATURES}
WITNESS: dict[str, Any] = {"unbought": "witness", "user": "user", "item": "item", "time": "time"}
DAYS, BASE_RATE = 112, 0.06
_START, _DAY = np.datetime64("2024-01-01", "us"), 86_400_000_000  # a Monday; microseconds
_MEDIAN_AGE, _MEDIAN_PRICE = 48, 10.0


@dataclass(frozen=True)
class Variant:
    """A kind of store. The defaults are the plain one, and each noise is a lognormal's σ."""

    visits: int = 100_000
    products: int = 300
    users: int = 6_000
    product_zipf: float = 1.0
    user_zipf: float = 0.0
    top_share: float | None = None  # of the visits, for the most popular product
    ratio: float = 1.6
    promotion_days: int = 7
    promoted_share: float = 0.3
    coupons: bool = False
    demand_noise: float = 0.0  # by product and week
    product_noise: float = 0.0  # in the ratio
    user_noise: float = 0.0  # in the ratio
    sale_days: int = 0
    sale_traffic: float = 1.0  # the factor on a sale day's visits
    peak_days: int = 0  # of higher demand, before and after each promotion
    waves: bool = False  # demand rises and falls smoothly, and the best weeks are promoted
    traffic: bool = False
    stores: int = 1  # each has all products, and promotes them by its own calendar
    # Each factor lies between the ratios of the two halves of its feature.
    age_factor: float = 1.0
    member_factor: float = 1.0
    price_factor: float = 1.0
    category_factor: float = 1.0


PLAIN, UNEQUAL = Variant(), Variant(product_noise=0.3)
SOUND = {
    "plain": PLAIN,
    "thin": Variant(products=1_000, product_zipf=0.4),
    "short": Variant(promotion_days=1, promoted_share=0.15),
    "coupons": Variant(coupons=True),
    "shocks": Variant(demand_noise=0.5),
    "unequal": UNEQUAL,
    "sale days": Variant(sale_days=12),
}
COUPONS_ONLY = Variant(coupons=True, promoted_share=0)
PEAKS = {f"peaks of {days} days": Variant(peak_days=days) for days in (3, 7)}
TRAFFIC = Variant(traffic=True)
# Extra visits are half as many again and a fifth as keen, and the discount lifts them too.
EXTRA_PURCHASES = 1 + 0.5 * 0.2
BUSY_SALE_DAYS = Variant(sale_days=12, sale_traffic=3)
NO_DIFFERENCE = {
    "unequal": UNEQUAL,
    "dominant products": replace(UNEQUAL, product_zipf=1.3),
    # Noise among users who each buy about once would test nothing, so some are regulars.
    "users' own noise": Variant(user_noise=0.5, user_zipf=0.8),
}
_LARGER = replace(UNEQUAL, visits=150_000)
TRUE_SPLITS = {
    "a yes/no user feature (1.35)": ("member", replace(_LARGER, member_factor=1.35)),
    "an ordered user feature (1.35)": ("age", replace(_LARGER, age_factor=1.35)),
    "a product feature (1.7)": ("price", replace(_LARGER, price_factor=1.7)),
    "a 10-way category (2.0)": ("category", replace(_LARGER, category_factor=2.0)),
}


@dataclass(frozen=True)
class Visits:
    """A store's log, in which `t` is null on unbought rows, and what the log does not show."""

    table: pa.Table
    discounted: Array
    full_price_rate: Array
    ratio: Array
    noise: Array

    def known(self) -> pa.Table:
        """Return the table with every row's discount."""
        place = self.table.column_names.index("t")
        return self.table.set_column(place, "t", pa.array(self.discounted.astype(np.int8)))

    def truth(self, rows: Array | bool = True, drawn: bool = False) -> float:
        """Return the risk ratio of the rows in a mask: the population's, or else the drawn one."""
        at_full_price = self.full_price_rate * (self.discounted & rows)
        ratio = self.ratio * self.noise if drawn else self.ratio
        return float(np.average(ratio, weights=at_full_price))


class Store:
    """Products, users and a calendar. The calendar's arrays have the shape (products, days)."""

    def __init__(self, variant: Variant, rng: Generator) -> None:
        self.variant, products, users = variant, variant.products, variant.users
        self.popularity = _zipf(products, variant.product_zipf, variant.top_share)
        self.activity = _zipf(users, variant.user_zipf)

        age, member = rng.integers(18, 80, users), rng.integers(0, 2, users)
        self.of_users = {
            "age": pa.array(age),
            "member": pa.array(member),
            "region": _labels("region", 5).take(rng.integers(0, 5, users)),
        }
        self.user_ratio = _halves(age > _MEDIAN_AGE, variant.age_factor)
        self.user_ratio *= _halves(member == 1, variant.member_factor)
        self.user_noise = _lognormal(rng, variant.user_noise, users)

        price = (_MEDIAN_PRICE * rng.lognormal(0, 0.8, products)).round(2)
        category = rng.integers(0, 10, products)
        self.of_products = {
            "price": pa.array(price),
            "brand": _labels("brand", 3).take(rng.integers(0, 3, products)),
            "category": _labels("category", 10).take(category),
        }
        by_price = _halves(price > _MEDIAN_PRICE, variant.price_factor)
        by_category = _halves(category % 2 == 1, variant.category_factor)
        self.product_ratio = variant.ratio * by_price * by_category
        self.product_noise = _lognormal(rng, variant.product_noise, products)

        self.promoted, self.rate, self.on_sale = _calendar(variant, rng)

    def visits(self, rng: Generator) -> Visits:
        """Return a log of this store. Each call draws other visits."""
        variant = self.variant
        item, day, keenness = self._arrivals(rng)
        rows = len(item)
        user, clock = _sample(rng, self.activity, rows), rng.integers(0, _DAY, rows)
        discounted = self.promoted[item, day]
        if variant.coupons:
            keen = rng.random(rows) < 0.2
            keenness = keenness * np.where(keen, 3, 1)
            discounted |= rng.random(rows) < np.where(keen, 0.6, 0.06)
        ratio = self.product_ratio[item] * self.user_ratio[user]
        noise = self.product_noise[item] * self.user_noise[user]
        # The rare rate that a discount would lift above 1 is capped, so that the ratio is exact.
        rate = np.minimum(self.rate[item, day] * keenness, 1 / np.maximum(ratio * noise, 1))
        bought = rng.random(rows) < np.where(discounted, rate * ratio * noise, rate)
        columns = {
            "user": user,
            "item": item,
            "time": _START + (day * _DAY + clock).astype("timedelta64[us]"),
            "t": pa.array(discounted.astype(np.int8), mask=~bought),
            "y": bought.astype(np.int8),
            **{name: values.take(user) for name, values in self.of_users.items()},
            **{name: values.take(item) for name, values in self.of_products.items()},
            "hour": clock // (_DAY // 24),
            "channel": _labels("channel", 3).take(rng.integers(0, 3, rows)),
        }
        return Visits(pa.table(columns), discounted, rate, ratio, noise)

    def _arrivals(self, rng: Generator) -> tuple[Array, Array, Array]:
        """Return each visit's product, day and keenness. Traffic adds to the usual visits."""
        usual = self.variant.visits
        rows = usual + usual // 2 if self.variant.traffic else usual
        item, day = _sample(rng, self.popularity, rows), rng.integers(0, DAYS, rows)
        if self.variant.sale_traffic != 1:
            traffic = np.where(self.on_sale, self.variant.sale_traffic, 1)
            day = _sample(rng, traffic / traffic.sum(), rows)
        if not self.variant.traffic:
            return item, day, np.ones(rows)
        extra = np.arange(rows) >= usual
        comes = ~extra | self.promoted[item, day]
        return item[comes], day[comes], np.where(extra[comes], 0.2, 1)


def draw(variant: Variant, rng: Generator) -> Visits:
    """Return the log of a new store, or of several."""
    if variant.stores == 1:
        return Store(variant, rng).visits(rng)
    one = replace(variant, stores=1, visits=variant.visits // variant.stores)
    parts = [draw(one, rng) for _ in range(variant.stores)]
    tables = (p.table.append_column("store", [[n] * len(p.table)]) for n, p in enumerate(parts))
    truths = zip(*((p.discounted, p.full_price_rate, p.ratio, p.noise) for p in parts), strict=True)
    return Visits(pa.concat_tables(tables), *map(np.concatenate, truths))


def _calendar(variant: Variant, rng: Generator) -> tuple[Array, Array, Array]:
    """Return each product's promotions and full-price rate by day, and which are sale days."""
    products, length = variant.products, variant.promotion_days
    periods = rng.random((products, DAYS // length)) < variant.promoted_share
    promoted = periods.repeat(length, axis=1)
    base = BASE_RATE * _lognormal(rng, 0.5, products)
    shocks = _lognormal(rng, variant.demand_noise, (products, DAYS // 7))
    rate = base[:, None] * shocks.repeat(7, axis=1)
    on_sale = np.zeros(DAYS, dtype=bool)
    if variant.sale_days:
        days = rng.choice(DAYS, variant.sale_days, replace=False)
        on_sale[days] = True
        rate[:, days] *= 2
        promoted[:, days] |= (base > np.quantile(base, 0.3))[:, None]
    if variant.peak_days:
        apart = np.abs(np.subtract.outer(np.arange(DAYS), np.arange(DAYS)))
        rate[promoted @ (apart <= variant.peak_days)] *= 1.5
    if variant.waves:
        phase = np.arange(DAYS) / rng.uniform(28, 56, (products, 1)) + rng.random((products, 1))
        demand = np.exp(0.3 * np.sin(2 * np.pi * phase))
        weekly = demand.reshape(products, -1, length).mean(axis=2)
        weekly *= _lognormal(rng, 0.2, weekly.shape)  # the store's forecast is not exact
        best = np.quantile(weekly, 1 - variant.promoted_share, axis=1, keepdims=True)
        promoted, rate = (weekly > best).repeat(length, axis=1), rate * demand
    return promoted, rate, on_sale


def _zipf(size: int, exponent: float, top_share: float | None = None) -> Array:
    weights = np.arange(1.0, size + 1) ** -exponent
    if top_share is not None:
        weights[0] = weights[1:].sum() * top_share / (1 - top_share)
    return weights / weights.sum()


def _sample(rng: Generator, shares: Array, rows: int) -> Array:
    """Return what `rng.choice` would, several times as fast."""
    return rng.permutation(np.arange(len(shares)).repeat(rng.multinomial(rows, shares)))


def _lognormal(rng: Generator, sigma: float, shape: int | tuple[int, ...]) -> Array:
    """Return factors whose mean is 1."""
    return rng.lognormal(-(sigma**2) / 2, sigma, shape)


def _halves(high: Array, factor: float) -> Array:
    return np.where(high, factor**0.5, factor**-0.5)


def _labels(name: str, size: int) -> pa.Array:
    return pa.array([f"{name} {n}" for n in range(size)])
