"""Price lists for simulated stores with uneven margins, whose shoppers switch between products.

A store sells 10 categories of 8 products for 104 weeks. A fifth of the product-weeks have 10% to
30% off. Margins run from 20% to 80%. A list is judged by what it truly earns with all its
discounts in force at once, beside the best list that the same budget could buy.
"""

from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.random import Generator

from hor_spark import HORTree
from hor_spark.apply.depth_policy import price_list
from hor_spark.apply.policy_request import PolicyRequest
from scripts.studies.harness import Case, Median, Panel, Rate, main
from scripts.studies.stores import Array

WEEKS, SHAPE = 104, (10, 8)
DEPTHS = np.arange(31) / 100
ROLES: dict[str, Any] = {
    **{"effect": "elasticity", "treatment": "price", "outcome": "units", "features": ["aisle"]},
    **{"price": "regular", "unit_cost": "cost", "within": "product,week"},
    "market": "category^week",
}


@dataclass(frozen=True)
class Shoppers:
    choice: float  # the elasticity of a product's weight in its category
    buying: tuple[float, float]  # that of its purchases at no sibling's loss, in each of two aisles
    budget: float  # as a share of sales at regular prices
    # If set, a nested logit brings the new purchases: categories grow by this power of the weights.
    nesting: float = 0.0
    promoted: float = 0.2  # the share of the product-weeks that had a discount


class Store(NamedTuple):
    """Arrays are [category, product], and depths may have more axes before those."""

    case: Shoppers
    size: Array  # [week, category, 1]: purchases without any discount
    appeal: Array
    regular: Array
    cost: Array

    def units(self, depth: Array) -> Array:
        """Return the expected units for each 1 of a category's size."""
        weights = self.appeal * (1 - depth) ** -self.case.choice
        buying = np.resize(self.case.buying, SHAPE[0])[:, None]
        total = weights.sum(axis=-1, keepdims=True)
        growth = (total / self.appeal.sum(axis=-1, keepdims=True)) ** self.case.nesting
        return np.asarray(weights / total * growth * (1 - depth) ** -buying)

    def gain_and_markdown(self, depth: Array) -> Array:
        """Return both [2, ..., category] of keeping these depths for all the weeks."""
        units, usual = (self.units(own) * self.size.sum(axis=0) for own in (depth, 0 * depth))
        gain = units * (self.regular * (1 - depth) - self.cost) - usual * (self.regular - self.cost)
        return np.array([gain, units * self.regular * depth]).sum(axis=-1)

    def best_depths(self, budget: float) -> Array:
        """Return the best list, by bisection on the price of the budget."""
        low, high = 0.0, 8.0
        best = self._best_at(high)
        for _ in range(14):
            depth = self._best_at(price := (low + high) / 2)
            if self.gain_and_markdown(depth)[1].sum() > budget:
                low = price
            else:
                high, best = price, depth
        return best

    def _best_at(self, price: float) -> Array:
        """Maximize gain − price × markdown a product at a time, from no discounts and from all."""
        candidates = []
        for start in (0.0, 0.2):
            depth = np.full(SHAPE, start)
            for product in np.tile(np.arange(SHAPE[1]), 3):
                tried = np.repeat(depth[None], len(DEPTHS), axis=0)
                tried[..., product] = DEPTHS[:, None]
                values = np.tensordot([1, -price], self.gain_and_markdown(tried), 1)
                depth[:, product] = DEPTHS[values.argmax(axis=0)]
            candidates.append((values.max(axis=0), depth))
        (first, from_none), (second, from_all) = candidates
        return np.where((first >= second)[:, None], from_none, from_all)


def draw(case: Shoppers, rng: Generator) -> tuple[Store, pa.Table]:
    size = 400 * rng.lognormal(0, 0.3, (SHAPE[0], 1)) * rng.lognormal(0, 0.03, (WEEKS, SHAPE[0], 1))
    regular = (rng.uniform(2, 6, (SHAPE[0], 1)) * rng.uniform(0.9, 1.1, SHAPE)).round(2)
    cost = (regular * rng.uniform(0.2, 0.8, SHAPE)).round(2)
    store = Store(case, size, rng.lognormal(0, 0.4, SHAPE), regular, cost)
    week, category, product = np.indices((WEEKS, *SHAPE))
    depth = (rng.random(week.shape) < case.promoted) * rng.choice([0.1, 0.2, 0.3], week.shape)
    columns = {
        **{"week": week, "category": category, "aisle": category % 2},
        **{
            "product": category * SHAPE[1] + product,
            "units": rng.poisson(size * store.units(depth)),
        },
        **{
            "price": regular * (1 - depth),
            "regular": regular + 0 * depth,
            "cost": cost + 0 * depth,
        },
    }
    return store, pa.table({name: column.ravel() for name, column in columns.items()})


def one_store(case: Shoppers, rng: Generator) -> dict[str, Any]:
    store, table = draw(case, rng)
    usual_sales = store.size.sum(axis=0) * store.units(np.zeros(SHAPE)) * store.regular
    budget = case.budget * usual_sales.sum()
    model = HORTree(**ROLES).fit(table)
    request = PolicyRequest.of(model.tree, model.model_id, True, (budget, None, 0), {})
    prices, allocation = price_list(request, table, "product")
    depth, claimed = prices["discount"].to_numpy().reshape(SHAPE), allocation.total.gain
    gain, markdown = store.gain_and_markdown(depth).sum(axis=-1)
    assert claimed.ci_low is not None and claimed.ci_high is not None
    return {
        "earned": (gain, store.gain_and_markdown(store.best_depths(budget))[0].sum()),
        "claimed": (claimed.estimate, gain),
        "covered": claimed.ci_low <= gain <= claimed.ci_high,
        "over": prices["markdown_cost"].to_numpy().sum() > budget,
        "spent": (markdown, budget),
        "truly over": markdown > budget,
    }


def _panel(name: str, case: Shoppers) -> Panel:
    measures: list[Case] = [
        Median("its gain, against the best list's", itemgetter("earned"), 0.15),
        Median("its claim, against its gain", itemgetter("claimed")),
        Rate("coverage", itemgetter("covered"), 0.92, 0.97),
        Rate("planned over the budget", itemgetter("over"), high=0),
        Median("true markdown, against the budget", itemgetter("spent")),
        Rate("truly over the budget", itemgetter("truly over")),
    ]
    return Panel(name, partial(one_store, case), measures)


CASES: list[Case | Panel] = [
    _panel("a budget of 2% of sales", Shoppers(1.5, (1.5, 2.5), 0.02)),
    _panel("a budget of 10% of sales", Shoppers(1.5, (1.5, 2.5), 0.1)),
    _panel("a nested logit, and 5% of sales", Shoppers(3.5, (0, 0), 0.05, nesting=0.6)),
    _panel("half of the weeks promoted, and 5%", Shoppers(1.5, (1.5, 2.5), 0.05, promoted=0.5)),
    _panel("no switching", Shoppers(0, (2, 3.5), 0.05)),
]

if __name__ == "__main__":
    main(CASES, __doc__)
