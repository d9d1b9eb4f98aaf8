"""Has a segment's effect changed since the fit?"""

import math

import numpy as np
from scipy.special import ndtr

from hor_spark.model.estimates import ArmEffect
from hor_spark.report.evaluation import EffectThenAndNow
from hor_spark.report.summary import EffectSummary
from hor_spark.stats.equation import Z_95

LEVEL = 0.025  # half of 5%: a split that was noise in the fit also looks like drift
# In-sample estimates were chosen for standing out, so they fall back even when nothing changes.
_SELECTED = 2.0


def drifts(
    pairs: list[tuple[ArmEffect, ArmEffect]], is_ratio: bool, selected: bool, stated_ranges: bool
) -> list[EffectThenAndNow]:
    """Return a verdict for each (fitted, new) pair, by Holm's rule.

    Where either is a range there is no test, and only ranges that do not meet count as drift.
    That takes `stated_ranges`: without a reference, a range's low end is itself an assumption.
    """
    p_values = [_p_value(old, new, is_ratio, _SELECTED if selected else 1.0) for old, new in pairs]
    order = sorted((p, i) for i, p in enumerate(p_values) if p is not None)
    stepped = np.maximum.accumulate([p * (len(order) - k) for k, (p, _) in enumerate(order)])
    adjusted = {i: min(float(p), 1.0) for p, (_, i) in zip(stepped, order, strict=True)}
    found = []
    for i, (old, new) in enumerate(pairs):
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


def _p_value(old: ArmEffect, new: ArmEffect, is_ratio: bool, old_factor: float) -> float | None:
    figures = np.array([list(vars(effect.interval).values()) for effect in (old, new)], dtype=float)
    value, low, high = (np.log(np.maximum(figures, 1e-300)) if is_ratio else figures).T
    variance = ((high - low) / (2 * Z_95)) ** 2 @ [old_factor, 1]
    return float(2 * ndtr(-abs(value[0] - value[1]) / variance**0.5)) if variance > 0 else None


def _apart(old: ArmEffect, new: ArmEffect) -> bool | None:
    """Return True if the two cannot both hold, and else None: nothing is known then."""
    lows, highs = zip(*map(_ends, (old, new)), strict=True)
    return max(lows) > min(highs) or None


def _ends(effect: ArmEffect) -> tuple[float, float]:
    low, high = effect.ends
    return -math.inf if low is None else low, math.inf if high is None else high
