"""Made-up logs of views and orders, each with one fault. The discount's true risk ratio is 1.5."""

from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

import hor_spark
from scripts.studies.pitfalls import BREAK_EVEN, Pitfall

RATIO, DAYS, PRODUCTS, VISITS = 1.5, 28, 40, 24_000
SALE_DAYS = (10, 11)
_EVENT = {"user": "user", "item": "item", "time": "time"}
LAYOUT: dict[str, Any] = {
    "views": {"path": "views.parquet", **_EVENT, "discounted": "discounted", "store": "store"},
    "orders": {"path": "orders.parquet", **_EVENT, "unit_cost": "cost"}
    | {"original_price": "regular", "final_price": "paid"},
    "visits": {"features": ["hour"]},
}
Logs = tuple[pd.DataFrame, pd.DataFrame]


def sound_logs(rng: Generator) -> Logs:
    """Return views and orders. A fifth of the views show a discount, and most on a sale day."""
    day = rng.integers(0, DAYS, VISITS)
    is_sale = np.isin(day, SALE_DAYS)
    seconds = day * 86_400 + rng.integers(0, 86_000, VISITS)
    views = pd.DataFrame(
        {
            "user": rng.integers(0, 8_000, VISITS).astype(str),
            "item": rng.integers(0, PRODUCTS, VISITS).astype(str),
            "time": pd.Timestamp("2026-03-02") + pd.to_timedelta(seconds, "s"),
            "discounted": rng.random(VISITS) < np.where(is_sale, 0.9, 0.2),
            "store": "north",
        }
    )
    orders = views[rng.random(VISITS) < 0.2 * RATIO**views.discounted]
    orders = orders.assign(regular=20.0, paid=20.0 - 2 * orders.discounted, cost=10.0)
    return views, orders.assign(time=orders.time + pd.Timedelta(seconds=30))


def other_product_ids(rng: Generator) -> Logs:
    views, orders = sound_logs(rng)
    is_renamed = orders.discounted & (rng.random(len(orders)) < 0.4)
    return views, orders.assign(item=orders.item.mask(is_renamed, "promo-" + orders.item))


def missing_order_files(rng: Generator) -> Logs:
    views, orders = sound_logs(rng)
    return views, orders[~(orders.time - pd.Timestamp("2026-03-02")).dt.days.isin(SALE_DAYS)]


def guests(rng: Generator) -> Logs:
    views, orders = sound_logs(rng)
    views = views.assign(user=views.user.mask(views.user.astype(int) % 2 == 0, "guest"))
    return views, orders.assign(user=views.user)


def visits_of(logs: Logs, layout: dict[str, Any] = LAYOUT, engine: str = "local") -> Any:
    with TemporaryDirectory() as folder:
        for name, log in zip(("views", "orders"), logs, strict=True):
            log.to_parquet(Path(folder, f"{name}.parquet"), coerce_timestamps="us")
        return hor_spark.sessionize(folder, layout, engine=engine)


def sessionized(draw: Callable[[Generator], Logs], rng: Generator) -> Pitfall:
    return Pitfall(visits_of(draw(rng)), {"effect": "risk-ratio"}, RATIO - BREAK_EVEN, RATIO)
