"""Advice in money on simulated stores with uneven margins, against their known truth.

A store has three categories with margins of their own, and within each a spread of prices, costs
and quantities. No feature tells a row's own margin. Members and the young respond more, and so do
the items with thin margins. Every row gets no offer, 10% off or 20% off at random.
"""

from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.optimize import linprog

from hor_spark import HORForest, HORTree, RobustHORTree
from hor_spark.stats.cells import Array
from scripts.studies import stores
from scripts.studies.harness import Case, Median, Panel, Rate, main

ARMS, DEPTHS, CONTACT = ("none", "10", "20"), np.array([0, 0.1, 0.2]), 0.1
FEATURES = ["category", "member", "age", "region"]
MONEY: dict[str, Any] = {"price": "price", "paid_price": "paid", "unit_cost": "cost"}
OPTIONS = MONEY | {"treatment": "arm", "control": "none", "outcome": "y", "features": FEATURES}
OPTIONS |= {"quantity": "units", "contact_cost": CONTACT}
Answers = dict[str, Any]


@dataclass(frozen=True)
class Shop:
    """What one store's rows are drawn from."""

    cost_shares: Array  # by category
    keenness: Array  # [member, young]: the log lift of 10% off
    rows: int
    visits_each: int = 1  # a customer's rows share their arm, and a rate of their own

    @classmethod
    def draw(cls, rng: Generator, rows: int, visits_each: int = 1) -> "Shop":
        shares = rng.permutation([0.3, 0.5, 0.75]) + rng.uniform(-0.04, 0.04, 3)
        keenness = np.array([[0.0, 0.05], [0.55, 0.6]]) * rng.uniform(0.9, 1.2)
        return cls(shares, keenness, rows, visits_each)

    def sample(self, rng: Generator) -> tuple[pd.DataFrame, Array, Array]:
        """Return rows, and each one's expected gain and cost [row, treated arm]."""
        user = np.arange(self.rows) // self.visits_each
        member, age, arm = (
            rng.integers(*ends, user[-1] + 1)[user] for ends in ((0, 2), (18, 80), (0, 3))
        )
        habit = rng.uniform(0.2, 1.8, user[-1] + 1)[user] if self.visits_each > 1 else 1.0
        category, thinner = rng.integers(0, 3, self.rows), rng.uniform(-1, 1, self.rows)
        price = np.round(30 * rng.lognormal(0, 0.5, self.rows), 2)
        cost = price * (self.cost_shares[category] + 0.15 * thinner)
        units = rng.choice([1, 2, 3], self.rows, p=[0.8, 0.15, 0.05])
        keen = self.keenness[member, (age < 40).astype(int)] * (1 + 0.4 * thinner)
        rates = (0.08 * habit * np.exp(np.outer([0, 1, 1.5], keen))).T
        earns = rates * units[:, None] * (np.outer(price, 1 - DEPTHS) - cost[:, None])
        given = rates * np.outer(units * price, DEPTHS)
        y = rng.random(self.rows) < rates[np.arange(self.rows), arm]
        table = pd.DataFrame({"user": user, "member": member, "age": age, "y": y.astype(int)})
        table = table.assign(category=np.array(list("abc"))[category], arm=np.array(ARMS)[arm])
        table = table.assign(region=rng.integers(0, 5, self.rows), price=price)
        sold = {"paid": price * (1 - DEPTHS[arm]), "cost": cost, "units": units}
        table = table.assign(**{name: np.where(y, own, np.nan) for name, own in sold.items()})
        return table, earns[:, 1:] - earns[:, :1] - CONTACT, given[:, 1:] + CONTACT


def linear_program(gains: Array, costs: Array, budget: float | None) -> tuple[float, Array]:
    """Return the most that groups with these totals [group, arm] can gain, and their shares."""
    one_arm = np.kron(np.eye(len(gains)), np.ones(gains.shape[1]))
    limits = np.r_[costs.sum() if budget is None else budget, np.ones(len(gains))]
    solved = linprog(-gains.ravel(), np.vstack([costs.ravel(), one_arm]), limits, bounds=(0, 1))
    return -solved.fun, solved.x.reshape(gains.shape)


def _by(kinds: list[pd.Series], values: Array) -> Array:
    return pd.DataFrame(values).groupby(kinds).sum().to_numpy()


def held_out(rows: int, visits_each: int, options: Answers, rng: Generator) -> Answers:
    """Fit on one sample and value on another: with no budget, and with half of what pays."""
    shop = Shop.draw(rng, rows, visits_each)
    estimator = HORForest if "trees" in options else HORTree
    model = estimator(**OPTIONS | options).fit(shop.sample(rng)[0])
    new, gains, costs = shop.sample(rng)
    # The best policy knows the truth, and sees the same features.
    kinds = [new.category, new.member, new.age < 40]
    at_best = partial(linear_program, _by(kinds, gains), _by(kinds, costs))
    half = float((at_best(None)[1] * _by(kinds, costs)).sum() / 2)
    found: Answers = {}
    for name, budget in {"free": None, "budget": half}.items():
        policy = model.policy(new, budget=budget)
        shares = policy.transform(new)[[f"hor_offer_{arm}" for arm in ARMS[1:]]].to_numpy()
        truth, said = float((shares * gains).sum()), policy["total"]["gain"]
        best = at_best(budget)[0]
        found[name] = said["ci_low"] <= truth <= said["ci_high"]
        found[f"{name} share"], found[f"{name} enough"] = (truth, best), truth >= 0.9 * best
        found[f"{name} spent"] = float((shares * costs).sum()), policy["total"]["cost"]
    return found


def _panel(
    name: str, rows: int, options: Answers, visits_each: int = 1, clear: bool = False
) -> Panel:
    measures: list[Any] = []
    for key, label in {"free": "no budget", "budget": "half the budget"}.items():
        measures += [
            Rate(f"coverage, {label}", itemgetter(key), 0.92, 0.97),
            Median(
                f"true gain against the best, {label}",
                itemgetter(f"{key} share"),
                0.1 if clear else None,
            ),
            Rate(f"stores at 90% of the best, {label}", itemgetter(f"{key} enough")),
        ]
    measures.append(Median("true cost against the budget", itemgetter("budget spent")))
    return Panel(name, partial(held_out, rows, visits_each, options), measures)


def hidden(options: Answers, rng: Generator) -> Answers:
    """Discounts of 15% show on purchases only, and thin margins respond more."""
    variant = replace(stores.PLAIN, category_factor=1.6)
    visits = stores.draw(variant, rng)
    rows = visits.table.to_pandas()
    thin = visits.ratio > np.median(visits.ratio)
    rows["cost"] = rows.price * np.where(thin, 0.7, 0.3)
    rows["paid"] = rows.price * np.where(rows.t == 1, 0.85, 1)
    margins = rows.price * 0.85 - rows.cost, rows.price - rows.cost
    truth = np.mean(visits.full_price_rate * (visits.ratio * margins[0] - margins[1]))
    columns = {"treatment": "t", "outcome": "y", "features": ["age", "member", "region", "hour"]}
    summary = RobustHORTree(**columns | stores.WITNESS | MONEY | options).fit(rows).summary()
    said = summary["decision"]["gain"]
    covered = said["estimate"] is not None and said["ci_low"] <= truth <= said["ci_high"]
    return {"covered": covered, "split": bool(summary["splits"])}


def _hidden(name: str, options: Answers) -> Panel:
    measures = (
        Rate("coverage of the gain from treating all", itemgetter("covered"), 0.92, 0.97),
        Rate("false splits", itemgetter("split"), high=0.05),
    )
    return Panel(name, partial(hidden, options), measures)


def planned(rng: Generator) -> bool:
    """Carry out the experiment that a pilot of exactly the expected counts calls for."""
    rate, lift = rng.uniform(0.03, 0.15), rng.choice([1.12, 1.15, 1.5, 1.55])
    prices, paid = np.array([20.0, 60.0]), 0.9

    def decided(counts: Array) -> Any:
        cells = [(p, t, y, n) for (i, t, y), n in np.ndenumerate(counts) for p in [prices[i]]]
        table = pd.DataFrame(cells, columns=["price", "t", "y", "n"]).assign(x=0)
        table = table.assign(paid=paid * table.price, cost=table.price / 2 + 2)
        columns = {"treatment": "t", "outcome": "y", "features": ["x"], "count": "n"}
        return HORTree(**columns, **MONEY, contact_cost=0.02).fit(table)

    chances = np.array([[1 - rate, rate], [1 - rate * lift, rate * lift]]) * np.full((2, 1, 1), 0.5)
    # The pilot is the largest of these that cannot tell, and what it saw is the truth.
    pilots = (np.rint(chances * rows) for rows in (6_000, 3_000, 1_500, 700, 300))
    seen, (plan,) = next(
        (own, plans) for own in pilots if (plans := decided(own).plan_experiment())
    )
    seen = seen.transpose(1, 0, 2).reshape(2, -1)
    counts = np.array([rng.multinomial(plan["rows_per_arm"], own / own.sum()) for own in seen])
    action = decided(counts.reshape(2, 2, 2).transpose(1, 0, 2)).summary()["decision"]["action"]
    return bool(action == ("treat" if plan["assumed_gain"] > 0 else "do not treat"))


_PROFIT = {"effect": "profit"}
CASES: list[Case | Panel] = [
    _panel("profit tree, 120,000 rows", 120_000, _PROFIT, clear=True),
    _panel("ratio tree, 40,000 rows", 40_000, {}),
    _panel("profit tree, 40,000 rows of 5,000 customers", 40_000, _PROFIT | {"cluster": "user"}, 8),
    _panel("profit forest, 40,000 rows", 40_000, _PROFIT | {"trees": 40}),
    _hidden("witnesses, risk ratio", {}),
    _hidden("witnesses, profit", _PROFIT),
    Rate("a planned experiment settles it, at power 0.8", planned, 0.7, 0.9),
]

if __name__ == "__main__":
    main(CASES, __doc__)
