"""Tables of exactly the expected counts, so that the truth is the estimate."""

import pandas as pd

from tests.samples import fit

MONEY = {"price": "price", "paid_price": "paid", "unit_cost": "cost"}


def exact(kinds, rows=100_000, price=100.0):
    """Each kind is its own columns, and under `rates` its purchase rate by per cent off."""
    cells = [
        {**kind, "t": off, "y": y, "n": round(rows * (rate if y else 1 - rate))}
        for kind in kinds
        for off, rate in kind["rates"].items()
        for y in (0, 1)
    ]
    table = pd.DataFrame(cells).drop(columns="rates")
    table = table.assign(x=table.get("x", 0), price=table.get("price", price))
    return table.assign(paid=(table.price * (1 - table.t / 100)).where(table.y == 1))


def true_gain(kinds, off, price=100.0):
    """Per row, over kinds of equal size."""
    gains = [
        kind["rates"][off] * (price * (1 - off / 100) - kind["cost"])
        - kind["rates"][0] * (price - kind["cost"])
        for kind in kinds
    ]
    return sum(gains) / len(gains)


def fitted(table, **options):
    return fit(table, count="n", **MONEY | options)


# Only the thin margins respond, and no feature tells them apart.
HIDDEN_MARGINS = [
    {"cost": 40.0, "rates": {0: 0.05, 10: 0.05}},
    {"cost": 88.0, "rates": {0: 0.05, 10: 0.12}},
]
SAME_LIFT = [
    {"x": 0, "cost": 40.0, "rates": {0: 0.05, 10: 0.075}},
    {"x": 1, "cost": 88.0, "rates": {0: 0.05, 10: 0.075}},
]
ONLY_TEN_PAYS = [{"x": 0, "cost": 60.0, "rates": {0: 0.05, 10: 0.08, 20: 0.09}}]
ONE_ANSWERS_TEN = [
    {"x": 0, "cost": 50.0, "rates": {0: 0.05, 10: 0.05, 20: 0.09}},
    {"x": 1, "cost": 50.0, "rates": {0: 0.05, 10: 0.085, 20: 0.09}},
]
