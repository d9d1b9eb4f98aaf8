"""Has a segment's effect changed since the fit?"""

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
# In-sample estimates were chosen for standing out, so they fall back even when nothing changes.
_SELECTED = 2.0


class Dated(NamedTuple):
    """One arm's effect in one segment, at the time of the fit or in new rows."""

    effect: ArmEffect
    variance: float  # on the scale of comparison


def drifts(
    pairs: list[tuple[Dated, Dated]], estimand: Effect, selected: bool, stated_ranges: bool
) -> list[EffectThenAndNow]:
    """Return a verdict for each (fitted, new) pair, by Holm's rule.

    Where either is a range there is no test, and only ranges that do not meet count as drift.
    That takes `stated_ranges`: without a reference, a range's low end is itself an assumption.
    """
    p_values = [_p_value(old, new, estimand, _SELECTED if selected else 1.0) for old, new in pairs]
    order = sorted((p, i) for i, p in enumerate(p_values) if p is not None)
    stepped = np.maximum.accumulate([p * (len(order) - k) for k, (p, _) in enumerate(order)])
    adjusted = {i: min(float(p), 1.0) for p, (_, i) in zip(stepped, order, strict=True)}
    found = []
    for i, ((old, _), (new, _)) in enumerate(pairs):
        drift: bool | None = None
        if i in adjusted:
            drift = adjusted[i] <= LEVEL
        elif stated_ranges:
            drift = _apart(old, new)
        now, fitted = EffectSummary.of(new), EffectSummary.of(old)
        found.append(
            EffectThenAndNow(
                now=now, fitted=fitted, p_value=p_values[i], p_adjusted=adjusted.get(i), drift=drift
            )
        )
    return found


def _p_value(old: Dated, new: Dated, estimand: Effect, old_factor: float) -> float | None:
    """Return Welch's test of the two effects. An open interval allows none."""
    values = estimand.compared([old.effect.interval.values, new.effect.interval.values])
    variances = np.array([old.variance * old_factor, new.variance])
    if np.isnan(values).any() or not variances.sum() > 0:
        return None
    per_degree = variances**2 / [dated.effect.df or np.inf for dated in (old, new)]
    df = divide(variances.sum() ** 2, per_degree.sum(), np.inf)
    return float(2 * stdtr(df, -abs(values[0, 0] - values[1, 0]) / variances.sum() ** 0.5))


def _apart(old: ArmEffect, new: ArmEffect) -> bool | None:
    """Return True if the two cannot both hold, and else None: nothing is known then."""
    lows, highs = zip(*map(_ends, (old, new)), strict=True)
    return max(lows) > min(highs) or None


def _ends(effect: ArmEffect) -> tuple[float, float]:
    low, high = effect.ends
    return -math.inf if low is None else low, math.inf if high is None else high
