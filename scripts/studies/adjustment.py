"""What the outcome model saves, and whether intervals and splits still hold with it.

Customers' spend follows their past spend. Nine other features are noise, but for `x0` in the cases
that have a segment. Beside ours stands the fit with `adjust=False`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.random import Generator
from scipy.special import expit, ndtri

from hor_spark import HORTree
from scripts.studies import shelf
from scripts.studies.harness import Case, ErrorRatio, Panel, Rate, main
from scripts.studies.stores import Array

FEATURES = ["past", *(f"x{j}" for j in range(9))]
_PAST_SPREAD = 0.6  # of its logarithm
_PROFIT = {"effect": "profit", "price": 1, "unit_cost": 0.6, "contact_cost": 0.2}
_SIZES = np.array([0.75, 1.0, 1.3])  # of the tables around 80% power, as factors


class Experiment(NamedTuple):
    columns: dict[str, Array]
    options: dict[str, Any]
    truth: float  # the overall effect of arm 1


def _features(rng: Generator, rows: int, spread: float = _PAST_SPREAD) -> dict[str, Array]:
    noise = {name: rng.normal(size=rows) for name in FEATURES[1:]}
    return {"past": rng.lognormal(3, spread, rows), **noise}


def spend(
    rows: int, r_squared: float, rng: Generator, step: float = 0.0, treated: float = 0.5
) -> Experiment:
    """The offer adds 1 to everybody's spend, and `step` more where `x0` is positive."""
    columns, t = _features(rng, rows), rng.binomial(1, treated, rows)
    shape = r_squared / (1 - r_squared) / -np.expm1(-(_PAST_SPREAD**2))
    y = columns["past"] * rng.gamma(shape, 1 / shape, rows) + t * (1 + step * (columns["x0"] > 0))
    return Experiment(columns | {"t": t, "y": y}, _PROFIT, 0.4 * (1 + step / 2) - 0.2)


def occasional_buyers(rng: Generator) -> Experiment:
    """Two in five buy, past spend has a long tail, and a tenth are the control."""
    columns, t = _features(rng, 10_000, 1.1), rng.binomial(1, 0.9, 10_000)
    y = columns["past"] * rng.binomial(1, 0.4, len(t)) * rng.gamma(6, 1 / 6, len(t))
    return Experiment(columns | {"t": t, "y": y}, {"effect": "difference"}, 0.0)


def households(rng: Generator) -> Experiment:
    """300 households of 20 rows each share their features, their arm and a habit."""
    own, household = _features(rng, 300), np.arange(6_000) // 20
    own |= {"t": rng.integers(0, 2, 300), "habit": rng.gamma(12, 1 / 12, 300)}
    columns = {name: values[household] for name, values in own.items()}
    y = columns["past"] * columns.pop("habit") * rng.gamma(4, 1 / 4, 6_000) + columns["t"]
    options = {"effect": "difference", "cluster": "household"}
    return Experiment(columns | {"y": y, "household": household}, options, 1.0)


def purchases(rng: Generator) -> Experiment:
    """Each of two offers raises every customer's chance of buying by a fifth."""
    columns, t = _features(rng, 9_000), rng.integers(0, 3, 9_000)
    rate = 0.8 * expit(4 * np.log(columns["past"] / 28)) * np.where(t > 0, 1.2, 1)
    return Experiment(columns | {"t": t, "y": rng.binomial(1, rate)}, {"effect": "risk-ratio"}, 1.2)


def targeted(rng: Generator) -> Experiment:
    """The offer went mostly to those who had spent more, and `past` is named as its cause."""
    columns = _features(rng, 6_000)
    t = rng.binomial(1, expit(1.5 * (np.log(columns["past"]) - 3)))
    y = columns["past"] * rng.gamma(5, 1 / 5, len(t)) + t
    options = {"effect": "difference", "confounders": "past"}
    return Experiment(columns | {"t": t, "y": y}, options, 1.0)


def _summary(experiment: Experiment, adjust: bool) -> dict[str, Any]:
    options = {"max_depth": 1, "adjust": adjust, **experiment.options}
    tree = HORTree(treatment="t", outcome="y", features=FEATURES, **options)
    return tree.fit(pa.table(experiment.columns)).summary()


def with_one_effect(draw: Callable[[Generator], Experiment], rng: Generator) -> dict[str, Any]:
    experiment = draw(rng)
    both = [_summary(experiment, adjust) for adjust in (True, False)]
    effects = [summary["overall"][0] for summary in both]
    return {
        "split": tuple(bool(summary["splits"]) for summary in both),
        "covered": tuple(shelf.covers(effect, experiment.truth) for effect in effects),
        "error": tuple((effect["estimate"] - experiment.truth) ** 2 for effect in effects),
    }


def finds_the_segment(r_squared: float, rng: Generator) -> Array:
    """Return the rows, and whether the tree found `x0`: [2, adjusted or not, size]."""
    step = 2.3 * np.sqrt(0.6 / r_squared)
    rows = np.rint(np.outer([1.05 - r_squared, 1], 20_000 * _SIZES)).astype(int)
    found = [
        [
            [split["feature"] for split in _summary(spend(n, r_squared, rng, step), on)["splits"]]
            == ["x0"]
            for n in sizes
        ]
        for on, sizes in zip((True, False), rows, strict=True)
    ]
    return np.array([rows, found])


@dataclass(frozen=True)
class RowsForPower(ErrorRatio):
    """The rows at which the segment is found in 80%, by a line of probits on the rows' root."""

    def judge(self, results: list[Any], confidence: float = 0.95) -> tuple[list[str], bool]:
        rows, power = np.mean(results, axis=0)
        lines = (
            np.polyfit(n**0.5, ndtri(p.clip(0.01, 0.99)), 1)
            for n, p in zip(rows, power, strict=True)
        )
        ours, plain = (((ndtri(0.8) - intercept) / slope) ** 2 for slope, intercept in lines)
        shown = f"{ours / plain:.2f} ({ours:,.0f} rows against {plain:,.0f})"
        return [f"≤ {self.high}", shown], ours / plain <= self.high


def _panel(name: str, draw: Callable[[Generator], Experiment]) -> Panel:
    measures: list[Case] = [
        Rate("false splits", itemgetter("split"), high=0.05, beside=("unadjusted",)),
        Rate("coverage", itemgetter("covered"), 0.93, 0.98, ("unadjusted",)),
        ErrorRatio("squared error", itemgetter("error"), 1.0),
    ]
    return Panel(name, partial(with_one_effect, draw), measures)


CASES: list[Case | Panel] = [
    RowsForPower("rows for 80% power, R² = 0.6", partial(finds_the_segment, 0.6), 0.55, 400),
    RowsForPower("rows for 80% power, R² = 0.3", partial(finds_the_segment, 0.3), 0.85, 400),
    _panel("profit, R² = 0.6", partial(spend, 10_000, 0.6)),
    _panel("300 rows", partial(spend, 300, 0.6)),
    _panel("a control of a tenth", partial(spend, 3_000, 0.6, treated=0.9)),
    _panel("occasional buyers", occasional_buyers),
    _panel("households", households),
    _panel("a risk ratio", purchases),
    _panel("targeted offers", targeted),
]

if __name__ == "__main__":
    main(CASES, __doc__)
