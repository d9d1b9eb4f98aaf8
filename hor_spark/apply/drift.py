"""Tests of drift: whether a segment's effect in new rows differs from the fitted one."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from hor_spark.model.effects import Effect
from hor_spark.model.estimates import ArmEffect
from hor_spark.report.evaluation import EffectThenAndNow
from hor_spark.report.summary import EffectSummary
from hor_spark.stats.cells import divide

LEVEL = 0.025  # half of 5%: a split that was noise in the fit also looks like drift
# The factor on an in-sample estimate's variance. Its segment was chosen for standing out, so the
# estimate regresses to the mean in new rows even when nothing has changed.
_SELECTION_FACTOR = 2.0


class Dated(NamedTuple):
    """One arm's effect in one segment, at the time of the fit or in new rows."""

    effect: ArmEffect
    variance: float  # of the log for a ratio, and otherwise of the effect itself


def drifts(
    pairs: list[tuple[Dated, Dated]], estimand: Effect, selected: bool, stated_ranges: bool
) -> list[EffectThenAndNow]:
    """Test each (fitted, new) pair of effects for drift, with Holm's correction over all pairs.

    `selected` says that the fitted estimates are from the rows that chose the segments, with no
    adjustment for that, which doubles their variance here.

    A pair with a range or an open interval has no p-value. It counts as drift if the two do not
    overlap, and only with `stated_ranges`: unless the user stated a reference scenario, a range's
    low end is itself an assumption.
    """
    p_values = [
        _p_value(old, new, estimand, _SELECTION_FACTOR if selected else 1.0) for old, new in pairs
    ]
    order = sorted((p, i) for i, p in enumerate(p_values) if p is not None)
    holm_p_values = np.maximum.accumulate([p * (len(order) - k) for k, (p, _) in enumerate(order)])
    adjusted = {i: min(float(p), 1.0) for p, (_, i) in zip(holm_p_values, order, strict=True)}
    comparisons = []
    for i, ((old, _), (new, _)) in enumerate(pairs):
        drift: bool | None = None
        if i in adjusted:
            drift = adjusted[i] <= LEVEL
        elif stated_ranges:
            drift = _are_disjoint(old, new)
        now, fitted = EffectSummary.of(new), EffectSummary.of(old)
        comparisons.append(
            EffectThenAndNow(
                now=now, fitted=fitted, p_value=p_values[i], p_adjusted=adjusted.get(i), drift=drift
            )
        )
    return comparisons


def _p_value(old: Dated, new: Dated, estimand: Effect, old_factor: float) -> float | None:
    """Return the two-sided p-value of Welch's test that the two effects are equal.

    `old_factor` multiplies the old variance. Returns None if an estimate, an end of an interval or
    a variance is missing, or if both variances are 0.
    """
    values = estimand.compared([old.effect.interval.values, new.effect.interval.values])
    variances = np.array([old.variance * old_factor, new.variance])
    if np.isnan(values).any() or not variances.sum() > 0:
        return None
    per_degree = variances**2 / [dated.effect.df or np.inf for dated in (old, new)]
    df = divide(variances.sum() ** 2, per_degree.sum(), np.inf)
    return float(2 * stdtr(df, -abs(values[0, 0] - values[1, 0]) / variances.sum() ** 0.5))


def _are_disjoint(old: ArmEffect, new: ArmEffect) -> bool | None:
    """Return True if the two ranges or intervals do not overlap, and otherwise None (unknown)."""
    lows, highs = zip(*map(_ends, (old, new)), strict=True)
    return max(lows) > min(highs) or None


def _ends(effect: ArmEffect) -> tuple[float, float]:
    low, high = effect.ends
    return -math.inf if low is None else low, math.inf if high is None else high
