"""Bias, coverage, splits and checks of discounts read off the shelf, on simulated stores.

A store that the fit declines is left out of a median. It counts as not covered, as does a segment
without an interval. A true split is found if it is the tree's first. stores.py defines the truth.
"""

from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any

from numpy.random import Generator

from hor_spark import Model, RobustHORTree
from scripts.studies import stores
from scripts.studies.harness import Median, Panel, Rate, main
from scripts.studies.stores import Variant, Visits

Answers = dict[str, Any]

PER_DAY = stores.TRAFFIC.ratio * stores.EXTRA_PURCHASES


def fit(visits: Visits, **options: Any) -> Model:
    return RobustHORTree(**stores.ROLES, **stores.WITNESS, **options).fit(visits.table)


def covers(effect: dict[str, Any], truth: float) -> bool:
    low, high = effect["ci_low"], effect["ci_high"]
    return low is not None and low <= truth and (high is None or truth <= high)


def whole_store(visits: Visits) -> Answers:
    """Return all that one fit tells. A declined store has no estimate and no splits."""
    summary = fit(visits).summary()
    instrument, truth = summary["instrument"], visits.truth()
    usable, codes = instrument["usable"], {check["code"] for check in summary["checks"]}
    effect = summary["overall"][0] if usable else dict.fromkeys(("estimate", "ci_low", "ci_high"))
    splits = summary["splits"] if usable else []
    return {
        "declined": not usable,
        "estimate": (effect["estimate"], truth),
        "per day": (effect["estimate"], PER_DAY),
        "covered": covers(effect, truth),
        "drawn covered": covers(effect, visits.truth(drawn=True)),
        "effective": effect["ci_low"] is not None and effect["ci_low"] > 1,
        "split": bool(splits),
        "first split": splits[0]["feature"] if splits else None,
        "peaks": bool(codes & {"demand_peaks", "purchases_lead"}),
        "traffic": "traffic" in codes,
    }


def held_out(visits: Visits) -> Answers:
    """Return whether each segment's interval covers, from a fit with half of the rows held out."""
    model = fit(visits, holdout=0.5)
    summary = model.summary()
    if not summary["instrument"]["usable"]:
        return {"held covered": [False], "held declined": True, "no interval": [True]}
    segment = model.transform(visits.table)["hor_segment"].to_numpy()
    effects = {s["id"]: s["effects"][0] for s in summary["segments"]}
    return {
        "held covered": [covers(e, visits.truth(segment == n)) for n, e in effects.items()],
        "held declined": False,
        "no interval": [effect["ci_low"] is None for effect in effects.values()],
    }


def one_fit(variant: Variant, rng: Generator) -> Answers:
    return whole_store(stores.draw(variant, rng))


def true_split(feature: str, variant: Variant, rng: Generator) -> Answers:
    visits = stores.draw(variant, rng)
    answers = whole_store(visits)
    return answers | {"found": answers["first split"] == feature} | held_out(visits)


def _rate(name: str, key: str, beside: dict[str, str], low: float = 0, high: float = 1) -> Rate:
    """Return the rate of one answer. `beside` maps other answers' keys to their labels."""
    return Rate(name, itemgetter(key, *beside), low, high, tuple(beside.values()))


def _case(name: str, variant: Variant, *measures: Rate | Median) -> Panel:
    return Panel(name, partial(one_fit, variant), measures)


_DECLINED = {"declined": "declined"}
_FALSE_SPLIT = _rate("false split", "split", _DECLINED, high=0.05)
_BIAS = Median("median", itemgetter("estimate"))


def _sound_store(name: str, variant: Variant) -> list[Panel]:
    drawn = {"drawn covered": "of the drawn products' ratio"} if variant.product_noise else {}
    measures: list[Rate | Median] = [
        replace(_BIAS, within=0.04),
        _rate("coverage", "covered", _DECLINED | drawn, low=0.92),
    ]
    if variant == stores.PLAIN:
        measures.append(_FALSE_SPLIT)
        measures += [
            _rate(f"false finding of {key}", key, {}, high=0.02) for key in ("peaks", "traffic")
        ]
    else:
        high = 0.05 if name in stores.NO_DIFFERENCE else 1
        measures.append(_rate("false split", "split", {}, high=high))
    effective = _rate("called effective", "effective", _DECLINED, high=0.05)
    return [
        _case(name, variant, *measures),
        _case(f"{name}, useless discount", replace(variant, ratio=1), effective),
    ]


def _split_store(name: str, feature: str, variant: Variant) -> Panel:
    lacking = {"held declined": "stores declined", "no interval": "segments without an interval"}
    measures = (
        _rate("found", "found", _DECLINED, low=0.9),
        _rate("held-out coverage", "held covered", lacking, low=0.9),
    )
    return Panel(name, partial(true_split, feature, variant), measures)


CASES = [
    *(case for name, variant in stores.SOUND.items() for case in _sound_store(name, variant)),
    _case("coupons only", stores.COUPONS_ONLY, _rate("declined", "declined", {}, low=0.99)),
    *(
        _case(name, variant, _FALSE_SPLIT)
        for name, variant in stores.NO_DIFFERENCE.items()
        if name not in stores.SOUND
    ),
    *(_split_store(name, *split) for name, split in stores.TRUE_SPLITS.items()),
    *(
        _case(name, variant, _rate("peaks found", "peaks", _DECLINED), _BIAS)
        for name, variant in stores.PEAKS.items()
    ),
    _case(
        "sale days with thrice the traffic",
        stores.BUSY_SALE_DAYS,
        replace(_BIAS, within=0.04),
        _rate("false finding of traffic", "traffic", _DECLINED, high=0.02),
    ),
    _case(
        "traffic",
        stores.TRAFFIC,
        _rate("traffic found", "traffic", _DECLINED),
        Median("median per day", itemgetter("per day")),
    ),
]

if __name__ == "__main__":
    main(CASES, __doc__, runs=250)
