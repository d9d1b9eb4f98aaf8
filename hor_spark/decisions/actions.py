"""What to do in a segment, and what that is worth.

A discount from p₀ to p₁ pays when the risk ratio exceeds (p₀ − c)/(p₁ − c), with a unit cost c of 0
for revenue. This describes the discounts in the data. It is not a demand curve.
"""

import math
from collections.abc import Callable
from typing import Any

from hor_spark.model.tree import ArmEffect, Interval, Node, Prices

TREAT, DO_NOT_TREAT, CANNOT_TELL = "treat", "do not treat", "cannot tell"


def margins(prices: Prices | None) -> tuple[float, float]:
    """What a purchase brings without and with the treatment; 1 where prices are unknown."""
    if prices is None:
        return 1.0, 1.0
    cost = prices.cost or 0.0
    mix = prices.untreated / prices.regular if prices.untreated and prices.regular else 1.0
    return (prices.regular - cost) * mix, min(prices.paid, prices.regular) - cost


def basis(effect: ArmEffect) -> str:
    if effect.prices is None:
        return "purchases" if effect.risk_ratio else "outcome"
    return "revenue" if effect.prices.cost is None else "profit"


def break_even(effect: ArmEffect) -> float:
    """The risk ratio, or the difference, above which the treatment pays."""
    if effect.risk_ratio is None:
        return 0.0
    regular, treated = margins(effect.prices)
    return regular / treated if treated > 0 else math.inf


def threshold(effect: ArmEffect, name: str) -> float:
    """Break-even on the scale of `hor_effect`; for an odds ratio, at the node's untreated rate."""
    needed, rate = break_even(effect), effect.control_rate or 0.0
    if name != "odds-ratio":
        return needed
    return needed * (1 - rate) / (1 - needed * rate) if needed * rate < 1 else math.inf


def _judged(effect: ArmEffect) -> Interval:
    if effect.risk_ratio:
        return effect.risk_ratio
    return (
        Interval(None, effect.range.range_low, effect.range.range_high)
        if effect.range
        else effect.interval
    )


def _action(effect: ArmEffect) -> str:
    judged, needed = _judged(effect), break_even(effect)
    if judged.ci_low is not None and judged.ci_low > needed:
        return TREAT
    below = needed == math.inf or (judged.ci_high is not None and judged.ci_high < needed)
    return DO_NOT_TREAT if below else CANNOT_TELL


def _promise(effect: ArmEffect) -> tuple[int, float]:
    """Arms are ranked by their verdict, then by how far they are estimated above break-even."""
    rank = [DO_NOT_TREAT, CANNOT_TELL, TREAT].index(_action(effect))
    estimate = _judged(effect).estimate
    if estimate is None:
        return rank, -math.inf
    return rank, estimate / break_even(effect) if effect.risk_ratio else estimate


def decide(node: Node, is_ratio: bool) -> dict[str, Any]:
    effect = max(node.effects, key=_promise)
    ratio, needed = effect.risk_ratio or Interval(), break_even(effect)
    # A model of a ratio that was stored without risk ratios has nothing to decide by.
    decidable = effect.risk_ratio is not None or not is_ratio
    difference = effect.risk_difference or (Interval() if is_ratio else _judged(effect))
    prices = effect.prices if effect.prices and effect.prices.regular > 0 else Prices(1.0, 1.0)
    full_margin, untreated = prices.regular - (prices.cost or 0.0), margins(prices)[0]

    def largest_discount(value: float) -> float:
        return max(full_margin - untreated / value, 0) / prices.regular if full_margin > 0 else 0.0

    return {
        "action": _action(effect) if decidable else CANNOT_TELL,
        "arm": effect.arm,
        "basis": basis(effect),
        "break_even": needed if needed < math.inf and decidable else None,
        "prices": effect.prices and vars(effect.prices).copy(),
        "risk_ratio": _each(ratio, float),
        "largest_discount": _each(ratio, largest_discount),
        "extra_purchases": _each(difference, lambda value: value * node.rows),
        "e_value": _e_values(ratio),
    }


def _each(interval: Interval, convert: Callable[[float], float]) -> dict[str, float | None]:
    return {key: value and convert(value) for key, value in vars(interval).items()}


def _e_values(ratio: Interval) -> dict[str, float | None]:
    """VanderWeele and Ding's: how strong a confounder must be to explain the effect away."""

    def e_value(value: float) -> float:
        value = max(value, 1 / value)
        return value + math.sqrt(value) * math.sqrt(value - 1)

    nearest = ratio.ci_low and min(max(1.0, ratio.ci_low), ratio.ci_high or math.inf)
    return {
        "estimate": ratio.estimate and e_value(ratio.estimate),
        "limit": nearest and e_value(nearest),
    }
