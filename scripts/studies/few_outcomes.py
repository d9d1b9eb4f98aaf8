"""False "treat", and coverage, where an arm has few outcomes or the amounts are skewed.

In every case the treatment gains exactly nothing. Beside ours stands Welch's interval.
"""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.random import Generator
from scipy.stats import ttest_ind

from hor_spark import HORTree
from scripts.studies import shelf
from scripts.studies.harness import Case, Panel, Rate, main
from scripts.studies.stores import Array

# The columns, the fit's options, and what each row earned.
Table = tuple[dict[str, Array], dict[str, Any], Array]
_PRICES = {"price": "price", "paid_price": "paid", "unit_cost": "cost"}


def _arms(control: int, treated: int) -> Array:
    return np.repeat([0, 1], [control, treated])


def purchases(control: int, rng: Generator) -> Table:
    t = _arms(control, 5_000)
    y = rng.binomial(1, 0.01, len(t))
    return {"t": t, "y": y}, {"effect": "difference"}, y


def priced(control: int, effect: str, spread: float, rng: Generator) -> Table:
    """A fifth off takes two thirds of the margin, and triples the purchases."""
    t = _arms(control, 5_000)
    y, price = rng.binomial(1, 0.01 * 3**t), rng.lognormal(3, spread, len(t))
    paid, cost = price * (1 - 0.2 * t), 0.7 * price
    columns = {"t": t, "y": y, "price": price, "paid": paid, "cost": cost}
    return columns, {"effect": effect, **_PRICES}, y * (paid - cost)


def spend(rows: int, rate: float, spread: float, rng: Generator, control: float = 0.1) -> Table:
    t = _arms(round(rows * control), round(rows * (1 - control)))
    y = rng.binomial(1, rate, rows) * rng.lognormal(3, spread, rows)
    return {"t": t, "y": y}, {"effect": "difference"}, y


def spend_with_returns(rng: Generator) -> Table:
    columns, options, y = spend(4_000, 0.1, 1, rng)
    y = y * rng.choice([1, -0.5], len(y), p=[0.85, 0.15])
    return columns | {"y": y}, options, y


def judged(draw: Callable[[Generator], Table], rng: Generator) -> dict[str, tuple[bool, bool]]:
    columns, options, earned = draw(rng)
    table = pa.table(columns | {"x": rng.integers(0, 2, len(earned))})
    tree = HORTree(treatment="t", outcome="y", features="x", max_depth=0, **options)
    decision = tree.fit(table).summary()["decision"]
    treated = columns["t"] == 1
    low, high = ttest_ind(earned[treated], earned[~treated], equal_var=False).confidence_interval()
    return {
        "treat": (decision["action"] == "treat", low > 0),
        "covered": (shelf.covers(decision["gain"], 0), low <= 0 <= high),
    }


def _panel(name: str, draw: Callable[[Generator], Table]) -> Panel:
    measures = [
        Rate("treat", itemgetter("treat"), high=0.04, beside=("Welch",)),
        Rate("coverage", itemgetter("covered"), low=0.93, beside=("Welch",)),
    ]
    return Panel(name, partial(judged, draw), measures)


CASES: list[Case | Panel] = [
    _panel("150 control rows at 1%", partial(purchases, 150)),
    _panel("500 control rows at 1%", partial(purchases, 500)),
    _panel("a profit, 150 control rows at 1%", partial(priced, 150, "profit", 0)),
    _panel("a profit with prices that vary, 500", partial(priced, 500, "profit", 0.8)),
    _panel("an odds ratio with those prices, 500", partial(priced, 500, "odds-ratio", 0.8)),
    _panel("spend, a control of 200 in 2,000", partial(spend, 2_000, 0.05, 1)),
    _panel("spend, a control of 2,000 in 20,000", partial(spend, 20_000, 0.05, 1)),
    _panel("spend with a long tail, 2,000 in 20,000", partial(spend, 20_000, 0.05, 1.5)),
    _panel("spend that is never 0, 50 in 500", partial(spend, 500, 1, 1.5)),
    _panel("spend with returns, 400 in 4,000", spend_with_returns),
    _panel("spend, 200 treated in 2,000", partial(spend, 2_000, 0.05, 1, control=0.9)),
]

if __name__ == "__main__":
    main(CASES, __doc__, runs=1_000)
