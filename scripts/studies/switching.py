"""Gross and net returns, and decisions, in simulated stores whose shoppers switch products.

A session views one to four products of one category, and buys at most one. A discount shifts the
choice among those, or adds purchases, or both. The true net is the expected sales at regular
prices, less those of the same store without discounts, over the expected markdown. The true gross
counts what each product would lose without its own discount.
"""

from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.random import Generator

from hor_spark import Model, RobustHORTree
from scripts.studies import shelf
from scripts.studies.harness import Case, ErrorRatio, Panel, Rate, main
from scripts.studies.stores import Array

WEEKS, CATEGORIES, PER_CATEGORY, MOST_VIEWED = 16, 30, 10, 4
BUYING, COST_SHARE = 0.15, 0.2  # a session's chance to buy at full price; cost over price
ROLES: dict[str, Any] = {
    **{"treatment": "t", "outcome": "y", "features": ["member", "age", "brand"]},
    **{"price": "price", "paid_price": "paid", "unit_cost": "cost", "market": "session"},
}
WITNESS: dict[str, Any] = {"unbought": "witness", "user": "user", "item": "item", "time": "time"}
_OTHERS = 1 - np.eye(MOST_VIEWED)
_START, _DAY = np.datetime64("2024-01-01", "us"), 86_400_000_000


@dataclass(frozen=True)
class Shop:
    """Each response is a factor of 1 + that × the depth, for other users and for members."""

    choice: tuple[float, float] = (0, 0)  # on a product's weight among those viewed
    buying: tuple[float, float] = (0, 0)  # on its purchases, at no sibling's loss
    sessions: int = 60_000
    sale_days: int = 0  # with twice the purchases, and most products discounted
    together: float = 0  # the share of promotions that a whole category has
    traffic: float = 0  # more sessions that open on a discounted product, and are half as keen
    coupons: float = 0  # the share of visits with a further 10% off
    stores: int = 1  # each with its own promotions


class Log(NamedTuple):
    """The visits, of which `t` is known on all, and what each is expected to sell."""

    table: pa.Table
    lift: Array  # sales at regular prices, less those without its own discount
    extra: Array  # ... less those without any discount
    markdown: Array

    def hidden(self) -> pa.Table:
        """Return the table as logs show it, with discounts on purchases only."""
        table, unbought = self.table, self.table["y"].to_numpy() == 0
        for name in ("t", "paid"):
            column = pa.array(table[name].to_numpy(), mask=unbought)
            table = table.set_column(table.column_names.index(name), name, column)
        return table

    def truth(self) -> tuple[float, float]:
        """Return the gross and the net return."""
        return self.lift.sum() / self.markdown.sum(), self.extra.sum() / self.markdown.sum()


def _depths(shop: Shop, on_sale: Array, rng: Generator) -> Array:
    """Return the shelf's discounts [store, product, day]."""
    shape = shop.stores, CATEGORIES * PER_CATEGORY, WEEKS
    as_one = (rng.random((shop.stores, CATEGORIES, WEEKS)) < shop.together / 4).repeat(10, axis=1)
    promoted = as_one | (rng.random(shape) < (1 - shop.together) / 4)
    depths = (promoted * rng.choice([0.1, 0.2, 0.3], shape)).repeat(7, axis=2)
    takes_part = rng.random((*shape[:2], 1)) < 0.7
    return np.asarray(np.maximum(depths, 0.2 * takes_part * on_sale))


def draw(shop: Shop, rng: Generator) -> Log:
    on_sale = rng.permutation(7 * WEEKS) < shop.sale_days
    on_shelf, sessions = _depths(shop, on_sale, rng), round(shop.sessions * (1 + shop.traffic))
    price, appeal = (
        rng.lognormal(*own, CATEGORIES * PER_CATEGORY) for own in [(2.3, 0.3), (0, 0.4)]
    )
    user, day = rng.integers(0, 20_000, sessions), rng.integers(0, 7 * WEEKS, sessions)
    store, member = user % shop.stores, user // shop.stores % 2
    item = rng.random((sessions, PER_CATEGORY)).argsort(axis=1)[:, :MOST_VIEWED]
    item += rng.integers(0, CATEGORIES, (sessions, 1)) * PER_CATEGORY
    depth = on_shelf[store[:, None], item, day[:, None]]
    is_extra = np.arange(sessions) >= shop.sessions
    viewed = np.arange(MOST_VIEWED) < rng.integers(1, MOST_VIEWED + 1, (sessions, 1))
    viewed &= (~is_extra | (depth[:, 0] > 0))[:, None]
    depth = 1 - (1 - depth) * (1 - 0.1 * (rng.random(depth.shape) < shop.coupons))

    def chances(depth: Array) -> Array:
        choice, buying = (np.array(own)[member, None] for own in (shop.choice, shop.buying))
        weights = viewed * appeal[item] * (1 + choice * depth)
        shares = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-9)
        keenness = BUYING * (1 + on_sale[day]) * np.where(is_extra, 0.5, 1)
        return np.asarray(keenness[:, None] * shares * (1 + buying * depth))

    chance, draws = chances(depth), rng.random((sessions, 1))
    bought = (draws < chance.cumsum(axis=1)) & (draws >= chance.cumsum(axis=1) - chance)
    session, place = np.nonzero(viewed)
    regular = price.round(2)[item][viewed]
    clock = day * _DAY + rng.integers(0, _DAY - 3_600_000_000, sessions)
    columns = {
        **{"session": session, "user": user[session], "item": item[viewed]},
        "time": _START + (clock[session] + place * 60_000_000).astype("timedelta64[us]"),
        **{"t": 1 * (depth[viewed] > 0), "y": 1 * bought[viewed], "store": store[session]},
        **{"price": regular, "paid": regular * (1 - depth[viewed]), "cost": regular * COST_SHARE},
        **{"member": member[session], "age": 18 + user[session] % 61, "brand": item[viewed] % 3},
    }
    extra = chance - chances(0 * depth) * ~is_extra[:, None]
    lift = chance - np.transpose(
        [chances(depth * others)[:, j] for j, others in enumerate(_OTHERS)]
    )
    lift[is_extra, 0] = chance[is_extra, 0]
    return Log(pa.table(columns), *(own[viewed] * regular for own in (lift, extra, chance * depth)))


def fit(shop: Shop, log: Log, **options: Any) -> Model:
    store = {"store": "store"} if shop.stores > 1 else {}
    return RobustHORTree(**ROLES | WITNESS | store | options).fit(log.hidden())


def one_store(shop: Shop, rng: Generator) -> dict[str, Any]:
    log = draw(shop, rng)
    model, (gross, net) = fit(shop, log), log.truth()
    summary = model.summary()
    treated = model.transform(log.table, actions=True)["hor_action"].to_numpy() == "treat"
    is_member = log.table["member"].to_numpy() == 1
    return {
        "gross": (summary["net"]["gross"]["estimate"], gross),
        "net": (summary["net"]["net"]["estimate"], net),
        "covered": shelf.covers(summary["net"]["net"], net),
        "any treat": treated.any(),
        "all treat": treated.mean() > 0.9,
        "members alone": treated[is_member].mean() > 0.9 and treated[~is_member].mean() < 0.1,
    }


@dataclass(frozen=True)
class Bias(ErrorRatio):
    """A trial gives an estimate and the truth, whose means may differ by `high`."""

    most_runs: int = 10_000

    def judge(self, results: list[Any], confidence: float = 0.95) -> tuple[list[str], bool]:
        given = [result for result in results if not np.isnan(result[0])]
        estimate, truth = np.mean(given, axis=0)
        margin = 1.96 * np.diff(given).std() / len(given) ** 0.5
        shown = f"{estimate:.2f} ± {margin:.2f} against {truth:.2f}"
        shown += f"; {len(results) - len(given)} without one" * (len(given) < len(results))
        target = f"within {self.high}" if np.isfinite(self.high) else ""
        return [target, shown], abs(estimate - truth) <= self.high


def _panel(name: str, shop: Shop, *more: Case) -> Panel:
    measures: list[Case] = [
        Bias("gross", itemgetter("gross"), np.inf),
        Bias("net", itemgetter("net"), 0.15),
        Rate("its coverage", itemgetter("covered"), 0.88),
    ]
    return Panel(name, partial(one_store, shop), [*measures, *more])


SWITCHING, NEW_PURCHASES = Shop(choice=(8, 8)), Shop(buying=(3.5, 3.5))
BOTH = Shop(choice=(4, 4), buying=(1.4, 1.4))
TWO_SEGMENTS = Shop(choice=(12, 0), buying=(0, 5))
CASES: list[Case | Panel] = [
    _panel("switching only", SWITCHING, Rate("treat", itemgetter("any treat"), high=0.05)),
    _panel("new purchases only", NEW_PURCHASES, Rate("treat", itemgetter("all treat"))),
    _panel("many new purchases", Shop(buying=(6, 6)), Rate("treat", itemgetter("all treat"), 0.85)),
    _panel("both", BOTH),
    _panel("both, with sale days", replace(BOTH, sale_days=12)),
    _panel("both, with siblings promoted together", replace(BOTH, together=0.5)),
    _panel("both, with traffic", replace(BOTH, traffic=0.5)),
    _panel("both, with stacked coupons", replace(BOTH, coupons=0.2)),
    _panel("both, in two stores", replace(BOTH, stores=2, sessions=120_000)),
    _panel("two segments", TWO_SEGMENTS, Rate("the right one", itemgetter("members alone"), 0.8)),
]

if __name__ == "__main__":
    main(CASES, __doc__, runs=200)
