"""Numbers as text."""

import math

from hor_spark.report.summary import Record


def number(value: float | None) -> str:
    if value is None:
        return "n/a"
    if value and not 0.01 <= abs(value) < 1e6:
        return f"{value:.2g}"
    if abs(value) < 0.1 and value:
        return f"{value:.3f}"
    return f"{value:,.0f}" if abs(value) >= 1_000 else f"{value:.2f}"


def percent(share: float | None) -> str:
    """With three significant digits."""
    if share is None:
        return "n/a"
    digits = min(max(-math.floor(math.log10(abs(share))), 0), 5) if share else 0
    return f"{share:.{digits}%}"


def p_text(p: float | None) -> str:
    return "n/a" if p is None else "<1e-300" if p < 1e-300 else f"{p:.2g}"


def interval_text(effect: Record) -> str:
    if effect["estimate"] is None:
        return "not estimable"
    span = "no interval" if effect["ci_low"] is None else range_text(*ends(effect))
    return f"{number(effect['estimate'])} ({span}){' †' if effect.get('few_clusters') else ''}"


def range_text(low: float | None, high: float | None) -> str:
    if low is None and high is None:
        return "not estimable"
    return f"{number(low)} to {'no upper bound' if high is None else number(high)}"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def effect_name(summary: Record) -> str:
    return str(summary["effect"]).replace("-", " ")


def no_effect(summary: Record) -> int:
    return int(summary["effect"] != "difference")


def effect_text(effect: Record) -> str:
    """Its range if it has one, and else its estimate and interval."""
    if "range_low" in effect:
        return range_text(*ends(effect))
    return interval_text(effect)


def ends(effect: Record) -> tuple[float | None, float | None]:
    """Those of its range if it has one, and else of its interval."""
    kind = "range" if "range_low" in effect else "ci"
    return effect[f"{kind}_low"], effect[f"{kind}_high"]
