"""The stores of stores.py, with demand that follows the price: rate × (paid/regular)^elasticity.

Each product's promotion of a week takes 10, 20, 30 or 40% off. A regular price rises with the
product's purchase rate and with its visits, so dear products are also the popular ones.
"""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from numpy.random import Generator
from scipy.optimize import brentq

from scripts.studies import stores
from scripts.studies.stores import Array, Variant

DEPTHS = (0.1, 0.2, 0.3, 0.4)
_WEEK = np.timedelta64(7, "D")


@dataclass(frozen=True)
class Sales:
    """A log with `offered` on every row, and with `t` and `depth` on purchases only."""

    table: pa.Table
    elasticity: Array
    full_price_sales: Array  # those that each row expects

    def truth(self, rows: Array) -> float:
        """Return the elasticity of these rows' expected sales taken together, as a Poisson fit.

        Where their own elasticities differ, that is not their mean: the keener rows sell more.
        """
        level = np.log1p(-self.table["off"].to_numpy()[rows])

        def mean_level(elasticity: Array | float) -> float:
            sales = self.full_price_sales[rows] * np.exp(elasticity * level)
            return float(np.average(level, weights=sales))

        observed = mean_level(self.elasticity[rows])
        return float(brentq(lambda one: mean_level(one) - observed, -10, 10))


def draw(
    variant: Variant, elasticities: tuple[float, float], rng: Generator, units: bool = False
) -> Sales:
    """Return a new store's log. Members have the second elasticity.

    With `units`, a row is `traffic` visits, and sells a number with a heavy tail.
    """
    visits = stores.draw(replace(variant, ratio=1), rng)
    item, time, member = (visits.table[name].to_numpy() for name in ("item", "time", "member"))
    week = (time - time.min().astype("datetime64[D]")) // _WEEK
    off = visits.discounted * rng.choice(DEPTHS, (variant.products, week.max() + 1))[item, week]
    popularity = np.bincount(item)[item]
    appeal = np.bincount(item, visits.full_price_rate)[item] / popularity / stores.BASE_RATE
    regular = (10 * appeal * (popularity / popularity.mean()) ** 0.15).round(2)
    elasticity = np.take(elasticities, member)
    # The rare rate that the deepest discount would lift above 1 is capped, so the curve is exact.
    usual = np.minimum(visits.full_price_rate, (1 - max(DEPTHS)) ** -min(elasticities))
    rate = usual * (1 - off) ** elasticity
    traffic = rng.lognormal(4, 1, len(rate)).round() + 1 if units else np.ones(len(rate))
    sold = (rng.random(len(rate)) < rate).astype(int)
    if units:
        sold = rng.poisson(traffic * rate * rng.gamma(2, 1 / 2, len(rate)))
    columns = {
        "y": sold,
        "t": pa.array((off > 0).astype(np.int8), mask=sold == 0),
        "depth": pa.array(-np.log1p(-off), mask=sold == 0),
        "price": regular,
        "offered": regular * (1 - off),
        "off": off,
        "week": week,
        "traffic": traffic,
    }
    kept = {name: visits.table[name] for name in visits.table.column_names}
    return Sales(pa.table(kept | columns), elasticity, usual * traffic)
