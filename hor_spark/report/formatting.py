"""Numbers as text."""

import math
from collections.abc import Callable

from hor_spark.model.estimates import Interval
from hor_spark.report.summary import EffectSummary

# Two decimals would hide the width of a narrower interval, such as that of a slope per euro.
_NARROW = 0.02


def number(value: float | None) -> str:
    """Format a number for a report: 0.053, 1.25, 12,345 or 1.2e+06. None becomes "n/a"."""
    if value is None:
        return "n/a"
    if value and not 0.01 <= abs(value) < 1e6:
        return f"{value:.2g}"
    if abs(value) < 0.1 and value:
        return f"{value:.3f}"
    return f"{value:,.0f}" if abs(value) >= 1_000 else f"{value:.2f}"


def in_currency(text: str, currency: str | None) -> str:
    """Return a number's text with a currency: a sign goes before it, and a code after it."""
    if not currency or text == "n/a":
        return text
    if currency[-1].isalpha():
        return f"{text} {currency}"
    return "-" * text.startswith("-") + currency + text.removeprefix("-")


def amount(value: float | None, currency: str | None = None) -> str:
    """Format a total: no decimals if it is whole or at least 100, one from 10, else as `number`."""
    if currency:
        has_cents = value is not None and 1 <= abs(value) < 100 and value % 1
        return in_currency(f"{value:.2f}" if has_cents else amount(value), currency)
    if value is None or (abs(value) < 10 and value % 1):
        return number(value)
    return f"{value + 0.0:,.0f}" if abs(value) >= 100 or value % 1 == 0 else f"{value:.1f}"


def rounded(value: float, currency: str | None = None) -> str:
    """Format a total to three significant digits, as a manager would quote it: $394,000."""
    value = float(f"{value:.3g}")
    if abs(value) >= 1e6:
        size, word = (1e9, "billion") if abs(value) >= 1e9 else (1e6, "million")
        return in_currency(f"{value / size:,.12g} {word}", currency)
    return amount(round(value) if abs(value) >= 10 and not currency else value, currency)


def change_text(change: float) -> str:
    """Format a relative change as a signed, whole percentage, such as "+12%"."""
    return f"{round(change, 2) + 0.0:+,.0%}"


def factor_text(factor: float) -> str:
    """Format a factor as the change that it makes: 1.12 is "+12%"."""
    return change_text(factor - 1)


def share_text(share: float) -> str:
    """Format a share as a whole percentage. Nearly none is "<1%", and nearly all is ">99%"."""
    return "<1%" if 0 < share < 0.005 else ">99%" if 0.995 <= share < 1 else f"{share:.0%}"


def percent(share: float | None) -> str:
    """Return the share as a percentage with three significant digits."""
    if share is None:
        return "n/a"
    digits = min(max(-math.floor(math.log10(abs(share))), 0), 5) if share else 0
    return f"{share:.{digits}%}"


def p_text(p: float | None) -> str:
    """Format a p-value with two significant digits. None becomes "n/a"."""
    return "n/a" if p is None else "<1e-300" if p < 1e-300 else f"{p:.2g}"


def interval_text(interval: Interval) -> str:
    """Return an estimate with its interval in brackets."""
    if interval.estimate is None:
        return "not estimable"
    low, high = interval.ci_low, interval.ci_high
    if low and high and 0 < high - low < _NARROW < min(abs(low), abs(high)) / 10:
        digits = min(1 - math.floor(math.log10(high - low)), 12)  # show the width to two digits
        return f"{interval.estimate:,.{digits}f} ({low:,.{digits}f} to {high:,.{digits}f})"
    span = (
        "no interval" if interval.ci_low is None else range_text(interval.ci_low, interval.ci_high)
    )
    return f"{number(interval.estimate)} ({span})"


def spanned(figure: Interval, format_value: Callable[[float], str] = number) -> str:
    """Format an estimate with its interval, as "1.50 (1.20 to 1.80)", or a range as its ends."""
    estimate, low, high = figure.estimate, figure.ci_low, figure.ci_high
    if low is None:
        return "n/a" if estimate is None else format_value(estimate)
    ends = (
        f"{format_value(low)} or more"
        if high is None
        else f"{format_value(low)} to {format_value(high)}"
    )
    return ends if estimate is None else f"{format_value(estimate)} ({ends})"


def total_text(figure: Interval, currency: str | None = None) -> str:
    """Return a total with its interval, in whole numbers if any of them reaches 100."""
    is_large = any(abs(part or 0) >= 100 for part in vars(figure).values())
    return spanned(figure, lambda value: amount(round(value) if is_large else value, currency))


def range_text(low: float | None, high: float | None) -> str:
    """Format two ends as "1.20 to 1.80". If only `high` is None, there is no upper bound."""
    if low is None and high is None:
        return "not estimable"
    return f"{number(low)} to {'no upper bound' if high is None else number(high)}"


def plural(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 split" or "3 splits"."""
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
