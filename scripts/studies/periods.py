"""Net returns and decisions from tables of products by store and week, with known prices.

Ten stores share one price list for eight products over 104 weeks. A discount shifts the choice
among the products, or adds purchases, or both. Goods cost a fifth of their price.
"""

from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.random import Generator

from hor_spark import HORTree, Model
from scripts.studies import shelf
from scripts.studies.harness import Case, Panel, Rate, main
from scripts.studies.stores import Array
from scripts.studies.switching import Bias

ROLES: dict[str, Any] = {
    **{"effect": "elasticity", "treatment": "price", "outcome": "units", "features": ["urban"]},
    **{"price": "regular", "unit_cost": "cost", "within": ["product", "week"]},
}


@dataclass(frozen=True)
class Chain:
    """Each response is an elasticity, for other stores and for urban ones."""

    choice: tuple[float, float] = (0, 0)  # of a product's weight in its category
    buying: tuple[float, float] = (0, 0)  # of its purchases, at no sibling's loss
    stockpiling: float = 0  # the share of those that the next four weeks lose
    season: float = 0  # the swing of demand over the year, which promotions follow
    peaks: float = 0  # the rise of demand in a tenth of the weeks, which have more promotions
    own_prices: bool = False  # each store has its own promotions
    categories: int = 1
    weeks: int = 104
    stores: int = 10


class Sales(NamedTuple):
    table: pa.Table
    extra: Array  # each row's expected sales at regular prices, less those without any discount
    markdown: Array

    @property
    def net(self) -> float:
        return float(self.extra.sum() / self.markdown.sum())


def draw(chain: Chain, rng: Generator) -> Sales:
    """Arrays are [week, store, category, product]."""
    shape = chain.weeks, chain.stores, chain.categories, 8
    week, store, category, product = np.indices(shape)
    in_peak = rng.random((chain.weeks, 1, 1, 1)) < 0.1
    demand = (1 + chain.season * np.sin(2 * np.pi * week / 52)) * (1 + chain.peaks * in_peak)
    lists = chain.weeks, chain.stores if chain.own_prices else 1, *shape[2:]
    depth = (rng.random(lists) < 0.2 * demand) * rng.choice([0.1, 0.2, 0.3], lists)
    regular = np.broadcast_to(rng.uniform(2, 4, (chain.categories, 1)).round(2), shape)
    appeal, urban = rng.lognormal(0, 0.4, shape[2:]), store % 2
    choice, buying = (np.array(own)[urban] for own in (chain.choice, chain.buying))
    size = 400 * demand * rng.lognormal(0, 0.3, (chain.stores, 1, 1))
    size = size * rng.lognormal(0, 0.03, (chain.weeks, 1, chain.categories, 1))
    weights = appeal * (1 - depth) ** -choice
    chosen = size * weights / weights.sum(axis=-1, keepdims=True)
    added = chosen * ((1 - depth) ** -buying - 1)
    earlier = sum(np.roll(added.sum(axis=-1, keepdims=True), lag, axis=0) for lag in range(1, 5))
    expected = (chosen + added) * (1 - chain.stockpiling * earlier / 4 / size)
    columns = {
        **{"week": week, "store": store, "category": category, "urban": urban},
        **{"product": category * 8 + product, "units": rng.poisson(expected)},
        **{"price": regular * (1 - depth), "regular": regular, "cost": regular / 5},
    }
    extra = expected - size * appeal / appeal.sum(axis=-1, keepdims=True)
    table = pa.table({name: column.ravel() for name, column in columns.items()})
    return Sales(table, (extra * regular).ravel(), (expected * regular * depth).ravel())


def fit(sales: Sales, **options: Any) -> Model:
    return HORTree(**ROLES | {"market": "store^category^week"} | options).fit(sales.table)


def one_chain(chain: Chain, rng: Generator) -> dict[str, Any]:
    sales = draw(chain, rng)
    model = fit(sales)
    net = model.summary().get("net", {}).get("net")
    treated = model.transform(sales.table, actions=True)["hor_action"].to_numpy() == "treat"
    return {
        "net": (net["estimate"] if net else np.nan, sales.net),
        "covered": [shelf.covers(net, sales.net)] if net else [],
        "any treat": treated.any(),
        "all treat": treated.all(),
        "urban alone": (treated == sales.table["urban"].to_numpy()).all(),
    }


def _panel(name: str, chain: Chain, *more: Case, bias: float = np.inf) -> Panel:
    measures: list[Case] = [
        Bias("net", itemgetter("net"), bias),
        Rate("its coverage", itemgetter("covered")),
    ]
    return Panel(name, partial(one_chain, chain), [*measures, *more])


SWITCHING, NEW_PURCHASES = Chain(choice=(3, 3)), Chain(buying=(2.5, 2.5))
BOTH, TWO_SEGMENTS = Chain(choice=(2, 2), buying=(1, 1)), Chain(choice=(3, 0), buying=(0, 2.5))
CASES: list[Case | Panel] = [
    _panel(
        "switching alone", SWITCHING, Rate("treat", itemgetter("any treat"), high=0.05), bias=0.1
    ),
    _panel(
        "new purchases alone", NEW_PURCHASES, Rate("treat", itemgetter("all treat"), 0.85), bias=0.1
    ),
    _panel("two segments", TWO_SEGMENTS, Rate("the right one", itemgetter("urban alone"), 0.8)),
    _panel("both", BOTH),
    _panel("both, with stockpiling", replace(BOTH, stockpiling=0.3)),
    _panel("both, promoted in season", replace(BOTH, season=0.3)),
    _panel("both, promoted in peaks", replace(BOTH, peaks=0.3)),
    _panel("both, in peaks, with six categories", replace(BOTH, peaks=0.3, categories=6, stores=4)),
    _panel("both, with each store's own promotions", replace(BOTH, own_prices=True)),
]

if __name__ == "__main__":
    main(CASES, __doc__, runs=200)
