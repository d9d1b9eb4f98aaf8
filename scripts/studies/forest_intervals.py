"""How many rows a forest's 95% intervals cover, for a difference in purchase rates.

Half of the rows are treated, and the intervals are those of 2,000 new rows. A data set's rows miss
together, so the margin is that of the mean over data sets.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit

from hor_spark import HORForest
from scripts.studies.harness import Case, Rate, main

Frame = Any
Effect = Callable[[Frame], Any]
ROWS, NEW_ROWS, FEATURES = 20_000, 2_000, 8


def stepped(x: Frame) -> Any:
    return 0.15 * (x.x0 > 0.5) + 0.1 * (x.x1 > 0.7)


def smooth(x: Frame) -> Any:
    return 0.25 * expit(8 * (x.x0 - 0.5)) * (0.5 + x.x1 / 2)


def five_slopes(x: Frame) -> Any:
    return 0.1 * (x.x0 + x.x1 + x.x3 + x.x4 + x.x5)


def corner(x: Frame) -> Any:
    return 0.25 * ((x.x0 > 0.6) & (x.x3 < 0.4))


def wave(x: Frame) -> Any:
    return 0.1 + 0.1 * np.sin(12 * x.x0)


def peak(x: Frame) -> Any:
    return 0.3 * np.exp(-8 * ((x.x0 - 0.5) ** 2 + (x.x2 - 0.4) ** 2))


def drawn(effect: Effect, rows: int, rng: Generator) -> tuple[Frame, Frame, Any]:
    """Return the rows to fit, new rows, and their true effects."""
    x = pd.DataFrame(rng.random((rows + NEW_ROWS, FEATURES))).add_prefix("x")
    t, truth = rng.integers(0, 2, len(x)), effect(x)
    y = rng.random(len(x)) < 0.15 + 0.2 * x.x2 + t * truth
    return x.assign(t=t, y=y.astype(int))[:rows], x[rows:], truth[rows:]


def our_intervals(train: Frame, new: Frame) -> Any:
    """Return the new rows' effects, and their intervals' half widths."""
    forest = HORForest(treatment="t", outcome="y", features=list(new), effect="difference")
    scored = forest.fit(train).transform(new, intervals=True)
    return scored.hor_effect, (scored.hor_effect_high - scored.hor_effect_low) / 2


def covered_and_width(effect: Effect, rows: int, rng: Generator) -> tuple[float, float]:
    train, new, truth = drawn(effect, rows, rng)
    value, half = our_intervals(train, new)
    return (abs(value - truth) <= half).mean(), 200 * half.mean()


@dataclass(frozen=True)
class RowCoverage(Rate):
    """A trial gives the share of its rows that are covered, and their mean width in points."""

    def judge(self, results: list[Any], confidence: float = 0.95) -> tuple[list[str], bool]:
        covered, width = np.mean(results, axis=0)
        margin = 196 * np.std(results, axis=0)[0] / len(results) ** 0.5
        shown = f"{covered:.1%} ± {margin:.1f}; width {width:.1f}"
        return [f"≥ {self.low:.0%}", shown], covered >= self.low


def _case(name: str, effect: Effect, rows: int = ROWS) -> Case:
    return RowCoverage(name, partial(covered_and_width, effect, rows), low=0.93)


CASES = [
    _case("two steps", stepped),
    _case("smooth", smooth),
    _case("five weak slopes", five_slopes),
    _case("4,000 rows", stepped, 4_000),
    _case("a corner", corner),
    _case("a wave", wave),
    _case("a peak", peak),
]

if __name__ == "__main__":
    main(CASES, __doc__)
