"""The fits that people run, in process, beside the plain tree and beside their peers.

All take one store's visits from memory, with ten features, and grow three levels.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pyarrow as pa

from hor_spark import HORForest, HORTree, Model, RobustHORTree
from scripts.benchmarks.in_process import CORES
from scripts.benchmarks.race import Pair, Race, require
from scripts.benchmarks.tables import Tables
from scripts.studies import priced_stores, stores

LARGE, SMALL, TREES = 3_000_000, 100_000, 100
FEATURES = [*stores.FEATURES, "tenure", "distance"]
_ROLES: dict[str, Any] = {"outcome": "y", "features": FEATURES}
_PRICES: dict[str, Any] = {"price": "price", "unit_cost": "cost"}
_WITHIN: dict[str, Any] = {"effect": "elasticity", "treatment": "offered", "within": "item,week"}
EXPERIMENT: dict[str, Any] = {"treatment": "mailed", "outcome": "responded"}
PLAIN, FOREST = "the plain tree", f"a forest of {TREES} trees"
# Each fit's estimator and options.
FITS: dict[str, tuple[Any, dict[str, Any]]] = {
    PLAIN: (HORTree, EXPERIMENT),
    "two cluster columns": (HORTree, EXPERIMENT | {"cluster": "user,item"}),
    "witnesses, priced and net": (
        RobustHORTree,
        {"treatment": "t", "paid_price": "paid", **stores.WITNESS, **_PRICES},
    ),
    "their elasticity": (
        RobustHORTree,
        {"treatment": "t", "effect": "elasticity", **stores.WITNESS, **_PRICES},
    ),
    "an elasticity within two columns, at depth 0": (HORTree, _WITHIN | {"max_depth": 0}),
    "the same at depth 3": (HORTree, _WITHIN),
    FOREST: (HORForest, EXPERIMENT | {"trees": TREES}),
}


def experiment(visits: pa.Table, rng: np.random.Generator) -> dict[str, Any]:
    """Return the columns of an experiment on the visits, whose effect differs by three features."""
    mailed = rng.integers(0, 2, len(visits), dtype=np.int8)
    is_older, is_late = visits["age"].to_numpy() > 48, visits["hour"].to_numpy() > 15
    lift = 1.2 * 1.35 ** (visits["member"].to_numpy() + is_older + is_late)
    responded = rng.random(len(visits)) < 0.06 * lift**mailed
    return {"mailed": mailed, "responded": responded.astype(np.int8)}


@cache
def visits(rows: int) -> pa.Table:
    """Return a store's visits. It has a product for each 1,000, and a user for each 17."""
    variant = stores.Variant(visits=rows, products=max(rows // 1_000, 300), users=rows // 17)
    rng = np.random.default_rng(0)
    table = priced_stores.draw(variant, (-1.0, -2.5), rng).table
    offered, is_unbought = table["offered"].to_numpy(), table["y"].to_numpy() == 0
    added = experiment(table, rng) | {
        "paid": pa.array(offered, mask=is_unbought),
        "cost": 0.4 * table["price"].to_numpy(),
        "tenure": rng.exponential(400, rows),
        "distance": rng.lognormal(1, 1, rows),
    }
    table = table.drop_columns(["off", "traffic"])
    return pa.table({name: table[name] for name in table.column_names} | added)


def estimator(name: str, **options: Any) -> Any:
    kind, own = FITS[name]
    return kind(**_ROLES | own | options)


def columns_for(name: str, table: pa.Table) -> pa.Table:
    """Return the table without the columns that this fit would not have."""
    own = FITS[name][1]
    unused = {"mailed", "responded", "t", "offered", "paid", "depth", "week", "time"} - {
        *own.values()
    }
    unused -= {"depth"} if "time" in own else {"week"} if "within" in own else set()
    return table.drop_columns(sorted(unused))


def fit(name: str, table: pa.Table, **options: Any) -> Model:
    model: Model = estimator(name, **options).fit(columns_for(name, table))
    return model


def _ours(name: str, rows: Callable[[bool], int], small: bool) -> None:
    summary = fit(name, visits(rows(small))).summary()
    require(small or summary["overall"][0]["estimate"] is not None, f"{name} has no estimate")


def _pyfixest(rows: Callable[[bool], int]) -> Callable[[bool], None]:
    import pyfixest

    @cache
    def frame(small: bool) -> Any:
        table = visits(rows(small)).select(["y", "offered", "item", "week"]).to_pandas()
        return table.assign(x=np.log(table.offered))

    frame(False)
    return lambda small: pyfixest.fepois(
        "y ~ x | item + week", frame(small), "hetero", lean=True, store_data=False, copy_data=False
    )


def _lightgbm(rows: Callable[[bool], int]) -> Callable[[bool], None]:
    """Its trees have our depth, and take half of the rows each, as ours do."""
    import lightgbm

    @cache
    def frame(small: bool) -> Any:
        return (
            visits(rows(small))
            .select([*FEATURES, "responded"])
            .to_pandas(strings_to_categorical=True)
        )

    frame(False)
    shape = {"max_depth": 8, "num_leaves": 2**8, "max_bin": 64, "min_data_in_leaf": 40}
    bags = {"boosting": "rf", "bagging_fraction": 0.5, "bagging_freq": 1}
    settings = shape | bags | {"objective": "binary", "num_threads": CORES, "verbose": -1}

    def grow(small: bool) -> None:
        data = lightgbm.Dataset(frame(small)[FEATURES], frame(small).responded)
        lightgbm.train(settings, data, TREES)

    return grow


def beside_peers(size: int, tables: Tables) -> Race:
    def rows(small: bool) -> int:
        return SMALL if small else round(size * tables.scale)

    visits(rows(False))
    label = f", {rows(False):,} rows"
    regression, forest = "pyfixest's one regression", "LightGBM's random forest"
    contenders = {name + label: partial(_ours, name, rows) for name in FITS}
    beside = [(PLAIN + label, most) for most in (2.5, 8, 10)]
    beside += [(regression, 1 / 2), (regression, 1), (forest, 1 / 2)]
    pairs = [
        Pair(name, (rival,), most)
        for name, (rival, most) in zip(list(contenders)[1:], beside, strict=True)
    ]
    return Race({**contenders, regression: _pyfixest(rows), forest: _lightgbm(rows)}, pairs)
