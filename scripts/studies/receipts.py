"""Net returns and decisions from receipts alone, in simulated stores whose households keep stock.

Each store has 500 households, 60 categories of 20 products and 52 weeks, and takes a whole run.
Decisions are by revenue, so a discount pays where its net return is above 1.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pyarrow.parquet as pq
from numpy.random import Generator

from hor_spark import Model, run
from hor_spark.clickstream.logs.mapping import mapping_tables
from hor_spark.simulate.households import (
    Behaviour,
    Calendar,
    Shopping,
    plain_calendar,
    shopping,
    weekly_promotions,
)
from scripts.studies import shelf
from scripts.studies.harness import Case, Panel, Rate, main
from scripts.studies.stores import Array
from scripts.studies.switching import Bias

NONE = 0.0, 0.0
NOTHING = Behaviour(switching=NONE, buying_ahead=NONE, using_more=NONE)
THIRD_EACH = Behaviour()


@dataclass(frozen=True)
class Grocer:
    behaviour: Behaviour = THIRD_EACH
    calendar: Callable[[Generator], Calendar] = plain_calendar
    households: int = 500


def _with_promotions(rng: Generator, promoted: Array, calendar: Calendar | None = None) -> Calendar:
    """Return the calendar with a discount wherever `promoted` [week, category, product] holds."""
    calendar = calendar or plain_calendar(rng, *promoted.shape)
    return calendar._replace(
        depths=(promoted * weekly_promotions(rng, promoted.shape, 1))[..., None]
    )


def spaced(rng: Generator) -> Calendar:
    """A product is promoted every three to nine weeks."""
    weeks = rng.integers(3, 10, (30, 60, 20)).cumsum(axis=0) - rng.integers(3, 30, (60, 20))
    return _with_promotions(rng, (np.arange(52)[:, None, None, None] == weeks).any(axis=1))


def runs_of_four(rng: Generator) -> Calendar:
    starts = rng.random((55, 60, 20)) < 0.07
    return _with_promotions(rng, np.any([starts[lag : lag + 52] for lag in range(4)], axis=0))


def alternating(rng: Generator) -> Calendar:
    """Half of the weeks have a promotion, of the two brands in turn."""
    has_one = rng.random((52, 60, 1)) < 0.5
    return _with_promotions(rng, has_one & (has_one.cumsum(axis=0) % 2 == np.arange(2)))


def rota(rng: Generator) -> Calendar:
    return _with_promotions(
        rng, (np.arange(52)[:, None, None] + rng.integers(0, 4, (60, 20))) % 4 == 0
    )


def no_promotions(rng: Generator) -> Calendar:
    return _with_promotions(rng, np.zeros((52, 60, 20), dtype=bool))


def _following(rng: Generator, seasons: Array) -> Calendar:
    """Promotions are as much more frequent as the category's demand is higher."""
    promoted = rng.random((52, 60, 20)) < 0.25 * seasons[..., None] / seasons.mean()
    return _with_promotions(rng, promoted, plain_calendar(rng)._replace(seasons=seasons))


def in_season(rng: Generator) -> Calendar:
    return _following(
        rng, 1 + 0.5 * np.sin(2 * np.pi * (np.arange(52)[:, None] / 52 + rng.random(60)))
    )


def in_peaks(rng: Generator) -> Calendar:
    return _following(rng, 1.0 + (rng.random((52, 60)) < 0.1))


def in_holidays(rng: Generator) -> Calendar:
    return _following(rng, np.tile(1.0 + (rng.random((52, 1)) < 0.1), 60))


def in_its_own_peaks(rng: Generator) -> Calendar:
    """A product's demand is up by half from three weeks before its promotion to three after."""
    centres = rng.random((58, 60, 20)) < 0.1
    peaks = 0.5 * np.sum([centres[lag : lag + 52] for lag in range(7)], axis=0)
    return _with_promotions(rng, centres[3:55], plain_calendar(rng)._replace(peaks=peaks))


def draw(grocer: Grocer, rng: Generator) -> Shopping:
    return shopping(rng, grocer.households, grocer.behaviour, grocer.calendar(rng))


def pipeline(store: Shopping, folder: Path) -> dict[str, Any]:
    """Write the store's files, and return the pipeline that reads them."""
    content = mapping_tables("receipts")
    tables = {"orders": store.receipts, "items": store.products, "users": store.households}
    for name, table in tables.items():
        content[name]["path"] = f"{name}.parquet"
        pq.write_table(table, folder / content[name]["path"])
    if store.receipts["store"].to_numpy().any():
        content["orders"]["store"] = "store"
    return content | {"source": str(folder)}


def fit(store: Shopping, **options: Any) -> Model:
    with TemporaryDirectory() as folder:
        return run(pipeline(store, Path(folder)), **options)


def one_store(grocer: Grocer, rng: Generator) -> dict[str, Any]:
    store = draw(grocer, rng)
    model, truth = fit(store, engine="local"), store.returns()
    summary = model.summary()
    net = summary.get("net", {}).get("net")
    rows = store.receipts.take(rng.integers(0, len(store.receipts), 2_000))
    rows = rows.join(store.products, "product").join(store.households, "household")
    regular = (rows["total"].to_numpy() + rows["discount"].to_numpy()) / rows["quantity"].to_numpy()
    scored = model.transform(rows.append_column("usual_price", [regular]), actions=True)
    treated, is_member = scored["hor_action"].to_numpy() == "treat", rows["member"].to_numpy() == 1
    return {
        "net": (net["estimate"] if net else np.nan, truth["net"]),
        "covered": [shelf.covers(net, truth["net"])] if net else [],
        "any treat": treated.any(),
        "all treat": treated.mean() > 0.9,
        "members alone": treated[is_member].mean() > 0.9 and treated[~is_member].mean() < 0.1,
        "withheld": summary["decision"]["reason"] is not None,
    }


def _sound(
    name: str, grocer: Grocer, *more: Case, bias: float = 0.15, coverage: float = 0.88
) -> Panel:
    measures: list[Case] = [
        Bias("net", itemgetter("net"), bias),
        Rate("its coverage", itemgetter("covered"), coverage),
        Rate("withheld", itemgetter("withheld")),
    ]
    return Panel(name, partial(one_store, grocer), [*measures, *more])


def _unsound(name: str, grocer: Grocer) -> Panel:
    return Panel(
        name, partial(one_store, grocer), [_NEVER, Rate("withheld", itemgetter("withheld"))]
    )


_NEVER = Rate("treat", itemgetter("any treat"), high=0.05)
USING_MORE = Grocer(replace(NOTHING, using_more=(3, 3)))
BUYING_AHEAD = Grocer(replace(NOTHING, buying_ahead=(3, 3)))
TWO_SEGMENTS = Grocer(replace(NOTHING, switching=(3, 0), using_more=(0, 3)))
LONG_BORROWING = Grocer(replace(NOTHING, buying_ahead=(3, 3), hoard=4))
CASES: list[Case | Panel] = [
    _sound("using more", USING_MORE, Rate("treat", itemgetter("all treat"), 0.85)),
    _sound("buying ahead", BUYING_AHEAD, _NEVER),
    _sound("switching", Grocer(replace(NOTHING, switching=(3, 3))), _NEVER),
    _sound("two segments", TWO_SEGMENTS, Rate("the right one", itemgetter("members alone"), 0.8)),
    _sound("a third each", Grocer()),
    _sound("thin products", Grocer(calendar=partial(plain_calendar, products=60))),
    _sound("spaced promotions", Grocer(calendar=spaced)),
    _sound("runs of four weeks", Grocer(calendar=runs_of_four)),
    _sound("two brands that alternate", Grocer(calendar=alternating)),
    _sound("promoted in season", Grocer(calendar=in_season)),
    _sound("promoted in the category's peaks", Grocer(calendar=in_peaks)),
    _sound("promoted in holidays", Grocer(calendar=in_holidays)),
    _sound("customers who wait", Grocer(replace(THIRD_EACH, waiting=0.5))),
    _sound("stacked coupons", Grocer(replace(THIRD_EACH, coupons=0.2))),
    _sound("two stores", Grocer(calendar=partial(plain_calendar, stores=2))),
    _sound("impulse", Grocer(replace(THIRD_EACH, impulse=(2, 2))), bias=np.inf, coverage=0),
    _unsound("promoted in the brand's own peaks", Grocer(calendar=in_its_own_peaks)),
    _unsound("borrowing beyond 8 weeks", LONG_BORROWING),
    _unsound("a fixed rota", Grocer(calendar=rota)),
    _unsound("coupons only", Grocer(replace(THIRD_EACH, coupons=0.3), no_promotions)),
    _unsound("no loyalty", Grocer(replace(THIRD_EACH, loyalty=0))),
]

if __name__ == "__main__":
    main(CASES, __doc__, runs=200)
