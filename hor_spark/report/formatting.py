"""Numbers as text."""

import math
from collections.abc import Callable

from hor_spark.model.estimates import Interval
from hor_spark.report.summary import EffectSummary

_NARROW = 0.02  # an interval that two decimals would blur, as they do a slope per cent or euro


def number(value: float | None) -> str:
    if value is None:
        return "n/a"
    if value and not 0.01 <= abs(value) < 1e6:
        return f"{value:.2g}"
    if abs(value) < 0.1 and value:
        return f"{value:.3f}"
    return f"{value:,.0f}" if abs(value) >= 1_000 else f"{value:.2f}"


def amount(value: float | None) -> str:
    """Return a total: whole from 100 up, and below that with the digits that it needs."""
    if value is None or (abs(value) < 10 and value % 1):
        return number(value)
    return f"{value + 0.0:,.0f}" if abs(value) >= 100 or value % 1 == 0 else f"{value:.1f}"


def share_text(share: float) -> str:
    """Return a share in whole per cent, which are never 0 or 100 unless it is."""
    return "<1%" if 0 < share < 0.005 else ">99%" if 0.995 <= share < 1 else f"{share:.0%}"


def percent(share: float | None) -> str:
    """Return the share as a percentage with three significant digits."""
    if share is None:
        return "n/a"
    digits = min(max(-math.floor(math.log10(abs(share))), 0), 5) if share else 0
    return f"{share:.{digits}%}"


def p_text(p: float | None) -> str:
    return "n/a" if p is None else "<1e-300" if p < 1e-300 else f"{p:.2g}"


def interval_text(interval: Interval) -> str:
    """Return an estimate with its interval in brackets."""
    if interval.estimate is None:
        return "not estimable"
    low, high = interval.ci_low, interval.ci_high
    if low and high and 0 < high - low < _NARROW < min(abs(low), abs(high)) / 10:
        digits = min(1 - math.floor(math.log10(high - low)), 12)  # two of the width's
        return f"{interval.estimate:,.{digits}f} ({low:,.{digits}f} to {high:,.{digits}f})"
    span = (
        "no interval" if interval.ci_low is None else range_text(interval.ci_low, interval.ci_high)
    )
    return f"{number(interval.estimate)} ({span})"


def spanned(figure: Interval, shown: Callable[[float], str] = number) -> str:
    """Return a decision's figure: an estimate with its interval, or a range."""
    estimate, low, high = figure.estimate, figure.ci_low, figure.ci_high
    if low is None:
        return "n/a" if estimate is None else shown(estimate)
    ends = f"{shown(low)} or more" if high is None else f"{shown(low)} to {shown(high)}"
    return ends if estimate is None else f"{shown(estimate)} ({ends})"


def total_text(figure: Interval) -> str:
    """Return a total with its interval, in whole numbers if any of them reaches 100."""
    is_large = any(abs(own or 0) >= 100 for own in vars(figure).values())
    return spanned(figure, lambda value: amount(round(value) if is_large else value))


def range_text(low: float | None, high: float | None) -> str:
    if low is None and high is None:
        return "not estimable"
    return f"{number(low)} to {'no upper bound' if high is None else number(high)}"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def few_clusters_mark(effect: EffectSummary) -> str:
    """Return the dagger that follows an interval which was widened for few clusters."""
    return " †" if effect.few_clusters else ""


def estimate_text(effect: EffectSummary) -> str:
    """Return an effect's estimate and interval, with any dagger."""
    text = interval_text(effect.interval)
    return text if effect.interval.estimate is None else text + few_clusters_mark(effect)


def effect_text(effect: EffectSummary) -> str:
    """Return an effect's range if it has one, and else its estimate and interval."""
    return range_text(*effect.ends) if effect.range else estimate_text(effect)
