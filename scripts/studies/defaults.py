"""How often a fit with only the options that a newcomer must give acts wrongly.

An action is wrong if a losing offer gets "treat", or a paying one "do not treat". A data set counts
if that happens to over 5% of its rows. A refused fit has no action, and covers nothing.
pitfalls.py, broken_logs.py and stores.py define the truths.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.random import Generator

from hor_spark import InputError
from hor_spark.designs.options import checked_options
from hor_spark.estimators import fit
from hor_spark.results import Model
from scripts.studies import broken_logs, pitfalls, stores
from scripts.studies.harness import Median, Panel, Rate, main
from scripts.studies.pitfalls import Pitfall
from scripts.studies.shelf import covers
from scripts.studies.stores import Variant

Answers = dict[str, Any]
Draw = Callable[[Generator], Pitfall]
_FEW_ROWS = (
    0.05  # a cut that misses the true one by a bin gives so many rows the other side's action
)


def fitted(pitfall: Pitfall, **options: Any) -> Model:
    return fit(pitfall.table, checked_options(pitfall.options | options))


def scored(model: Model, pitfall: Pitfall) -> tuple[Any, Any]:
    """Return each row's action, and the true gain of its arm, or else that of the best one."""
    rows = pitfall.table if pitfall.new_rows is None else pitfall.new_rows
    scores = model.transform(rows, actions=True)
    scores = scores.to_pandas() if isinstance(scores, pa.Table) else scores
    action, gain = scores["hor_action"].to_numpy(), np.asarray(pitfall.gain)
    if gain.ndim == 2:
        arm = np.array(
            [
                model.tree.arms.index(own or model.tree.arms[1])
                for own in scores["hor_arm"].fillna("")
            ]
        )
        gain = np.where(action == "treat", gain[np.arange(len(arm)), arm - 1], gain.max(axis=1))
    return action, gain


def answers(draw: Draw, rng: Generator, **options: Any) -> Answers:
    """Return all that the study asks of one fit."""
    pitfall = draw(rng)
    try:
        model = fitted(pitfall, **options)
    except InputError:
        nothing = dict.fromkeys(("wrong", "treat", "covered", "split", "blind"), False)
        return nothing | {"refused": True, "stopped": True, "estimate": (None, pitfall.effect)}
    summary, (action, gain) = model.summary(), scored(model, pitfall)
    is_wrong = np.where(gain > 0, action == "do not treat", action == "treat")
    effect = summary["overall"][0]
    return {
        "wrong": is_wrong.mean() > _FEW_ROWS,
        "treat": np.mean(action == "treat") > 1 - _FEW_ROWS,
        "refused": False,
        "stopped": any(check["outcome"] == "withheld" for check in summary["checks"]),
        "covered": pitfall.effect is not None and covers(effect, pitfall.effect),
        "estimate": (effect["estimate"], pitfall.effect),
        "split": bool(summary["splits"]),
        "blind": any(s["effects"][0]["estimate"] is None for s in summary["segments"]),
    }


def share_of_best(draw: Draw, rng: Generator) -> Answers:
    """Return the true gain of the tree's policy beside the best one's, and the paper's tree's."""
    pitfall = draw(rng)

    def earned(**options: Any) -> float:
        offers = fitted(pitfall, **options).policy().transform(pitfall.table)["hor_offer_1"]
        return float(offers @ pitfall.gain)

    # A preset makes no split by money. These options put the usual rules back.
    by_ratio = earned(preset="paper", corrected=True, min_cell=5, min_ratio=1.05)
    best, ours = np.maximum(pitfall.gain, 0).sum(), earned()
    return {"best": (ours, best), "ratio alone": (by_ratio, best)}


def store(variant: Variant, rng: Generator, with_store: bool = True) -> Pitfall:
    """Return a store's visits, priced so that break-even is a ratio of 1.25 per day."""
    visits = stores.draw(variant, rng)
    options = stores.ROLES | stores.WITNESS | pitfalls.PRICES
    options |= {"store": "store"} if variant.stores > 1 and with_store else {}
    ratio = visits.truth() * (stores.EXTRA_PURCHASES if variant.traffic else 1)
    return Pitfall(visits.table, options, ratio - pitfalls.BREAK_EVEN, ratio)


def with_guests(name: str | None, rng: Generator) -> Pitfall:
    """Return a sound store in which half of the shoppers have this for their id."""
    pitfall = store(stores.PLAIN, rng)
    users = pitfall.table["user"].to_numpy()
    ids = pa.array(
        np.where(users % 2, users.astype(str), np.array(name, dtype=object)), pa.string()
    )
    return replace(pitfall, table=pitfall.table.set_column(0, "user", ids))


def _rate(name: str, key: str, low: float = 0, high: float = 1) -> Rate:
    return Rate(name, itemgetter(key), low, high)


WRONG = Rate(
    "wrong action", itemgetter("wrong", "stopped"), high=0.05, beside=("withheld or refused",)
)
MEDIAN = Median("median", itemgetter("estimate"))
CORRECTED = (WRONG, _rate("coverage", "covered", low=0.9), MEDIAN)
SOUND = (
    _rate("wrong action", "wrong", high=0.05),
    _rate("withheld or refused", "stopped", high=0.02),
)
TREAT = _rate("treat", "treat", low=0.9)
FALSE_SPLIT = _rate("false split", "split", high=0.05)


def case(name: str, draw: Draw, *measures: Rate | Median, **options: Any) -> Panel:
    return Panel(name, partial(answers, draw, **options), measures)


def _policy(name: str, draw: Draw) -> Panel:
    measures = (
        Median("gain against the best policy's", itemgetter("best"), within=0.1),
        Median("the same without splits by money", itemgetter("ratio alone")),
    )
    return Panel(name, partial(share_of_best, draw), measures)


def _logs(draw: Callable[[Generator], broken_logs.Logs]) -> Draw:
    return partial(broken_logs.sessionized, draw)


_LOSING = replace(stores.PLAIN, ratio=1.1)
CASES = [
    case("sound trial", pitfalls.sound_trial, *SOUND, TREAT),
    case("sound trial by customer, with cluster", pitfalls.sound_clustered_trial, *SOUND),
    case("columns that the trial changed", pitfalls.columns_set_afterwards, *SOUND, TREAT),
    case("a price test with derived columns", pitfalls.price_test, *SOUND, TREAT),
    case("a real rise in price", pitfalls.real_price_rise, *SOUND, TREAT),
    case("a long tail of prices", pitfalls.long_tail_of_prices, *SOUND),
    case("an offer aimed by a feature", pitfalls.aimed_offer, *CORRECTED),
    case("the same, in a forest", pitfalls.aimed_offer, *CORRECTED, trees=20, max_depth=4),
    case("the same, mildly, in 200,000 rows", pitfalls.mildly_aimed_offer, *CORRECTED),
    case("a named feature that the treatment changes", pitfalls.named_consequence, WRONG),
    case("the same among all features", pitfalls.consequence_among_all, WRONG),
    case("no overlap", pitfalls.no_overlap, *CORRECTED),
    case("a test that ramps up", pitfalls.ramp, *CORRECTED),
    case("20 rows for each customer", pitfalls.repeated_customers, *CORRECTED, FALSE_SPLIT),
    case("the same, with stray rows", pitfalls.customers_with_strays, *CORRECTED, FALSE_SPLIT),
    case("a test by six stores", pitfalls.six_stores, *CORRECTED[:2]),
    case("outcomes missing in one arm", pitfalls.missing_outcomes, WRONG),
    case("an instrument on buyers", pitfalls.instrument_on_buyers, WRONG),
    case("depths of 0, 0.1 and 0.2", pitfalls.depths_as_arms, WRONG, TREAT),
    case("a control without purchases", pitfalls.no_control_purchases, *CORRECTED[:2]),
    case("pooled products", pitfalls.pooled_products, *CORRECTED),
    case("the same, without their column", pitfalls.unnamed_products, WRONG),
    case(
        "prices that stand still",
        pitfalls.prices_that_stand_still,
        WRONG,
        _rate("a segment without an estimate", "blind", high=0.02),
    ),
    case("groups that want opposite arms", pitfalls.opposite_arms, WRONG),
    case("one of four arms matters", pitfalls.one_arm_matters, _rate("split found", "split")),
    case(
        "the same with arms='best'",
        pitfalls.one_arm_matters,
        _rate("split found", "split"),
        arms="best",
    ),
    _policy("uneven margins", pitfalls.uneven_margins),
    _policy("uneven base rates", pitfalls.uneven_base_rates),
    _policy("only the lift differs", pitfalls.uneven_lifts),
    case("swapped columns of prices", pitfalls.swapped_columns, WRONG),
    case("swapped numbers", pitfalls.swapped_numbers, WRONG),
    case("a cost that is all null", pitfalls.empty_cost, WRONG),
    case("paid equal to price", pitfalls.no_discount, WRONG),
    case("one cost of 99999", pitfalls.placeholder_cost, *CORRECTED),
    case("costs of −1", pitfalls.unknown_costs, *CORRECTED),
    case("ten prices in cents", pitfalls.prices_in_cents, *CORRECTED[:2]),
    case("a barcode as a price", pitfalls.barcode_as_price, *CORRECTED[:2]),
    case("one price a hundredth of the rest", pitfalls.mistyped_price, *CORRECTED),
    case("one wild exposure", pitfalls.wild_exposure, *CORRECTED),
    case("one wild depth", pitfalls.wild_depth, *CORRECTED),
    case("one wild instrument", pitfalls.wild_instrument, *CORRECTED),
    case("a depth from two prices", pitfalls.derived_depth, *CORRECTED),
    case("a share off as depth", pitfalls.share_as_depth, WRONG),
    case("scoring Gold or null", pitfalls.respelled_category, WRONG),
    case("logs: sound", _logs(broken_logs.sound_logs), *SOUND),
    case("logs: other ids on promoted lines", _logs(broken_logs.other_product_ids), WRONG),
    case("logs: two days without orders", _logs(broken_logs.missing_order_files), *CORRECTED),
    case("logs: half are 'guest'", _logs(broken_logs.guests), *CORRECTED),
    case("store: sound", partial(store, stores.PLAIN), *SOUND, TREAT, *CORRECTED[1:]),
    case(
        "store: sound, with coupons and sale days",
        partial(store, Variant(coupons=True, sale_days=12)),
        *SOUND,
        _rate("treat", "treat"),
    ),
    case("store: half are 'guest'", partial(with_guests, "guest"), *CORRECTED),
    case("store: half have no id", partial(with_guests, None), *CORRECTED),
    case("store: extra visits", partial(store, replace(stores.TRAFFIC, ratio=1.4)), *CORRECTED),
    case("store: peaks of 3 days", partial(store, replace(_LOSING, peak_days=3)), *CORRECTED),
    case(
        "store: sound and thin",
        partial(store, stores.SOUND["thin"]),
        *SOUND,
        _rate("treat", "treat"),
        *CORRECTED[1:],
    ),
    case(
        "store: thin, with peaks of 3 days",
        partial(store, replace(stores.SOUND["thin"], ratio=1.1, peak_days=3)),
        *CORRECTED,
    ),
    case("store: peaks of 7 days", partial(store, replace(_LOSING, peak_days=7)), *CORRECTED),
    case(
        "store: smooth waves",
        partial(store, replace(_LOSING, waves=True)),
        WRONG,
        _rate("coverage", "covered"),
        MEDIAN,
    ),
    case(
        "store: four with their own promotions",
        partial(store, Variant(stores=4, products=75)),
        *CORRECTED,
    ),
]

if __name__ == "__main__":
    main(CASES, __doc__, runs=200)
