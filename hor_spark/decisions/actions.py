"""What to do in a segment, and what that is worth.

A discount from p₀ to p₁ pays when the risk ratio exceeds (p₀ − c)/(p₁ − c), with a unit cost c of 0
for revenue. This describes the discounts in the data. It is not a demand curve.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from hor_spark.model.estimates import ArmEffect, Interval, Prices
from hor_spark.model.records import optional
from hor_spark.model.tree import Node
from hor_spark.stats.effects.named import NamedEffect

TREAT, DO_NOT_TREAT, CANNOT_TELL = "treat", "do not treat", "cannot tell"


@dataclass(frozen=True)
class EValues:
    """How strong a confounder must be to explain away the estimate, and its interval's limit."""

    estimate: float | None
    limit: float | None


@dataclass(frozen=True)
class Decision:
    """What to do with one node's rows, and the figures of the arm that it was judged by."""

    action: str
    arm: str
    basis: str  # what it raises: "profit", "revenue", "purchases" or "outcome"
    break_even: float | None
    prices: Prices | None
    risk_ratio: Interval
    largest_discount: Interval  # that pays, as a share of the regular price
    extra_purchases: Interval  # from treating all its rows instead of none
    e_value: EValues
    # Where the treatment is a depth or a price, and costs are known.
    best_depth: Interval | None = optional()
    profit_gain: Interval | None = optional()  # there, as a share of that at the reference depth


def margins(prices: Prices | None) -> tuple[float, float]:
    """Return what a purchase brings without and with the treatment; 1 where prices are unknown."""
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
    """Return the risk ratio, or the difference, above which the treatment pays."""
    if effect.risk_ratio is None:
        return 0.0
    regular, treated = margins(effect.prices)
    return regular / treated if treated > 0 else math.inf


def threshold(effect: ArmEffect, scale: NamedEffect) -> float:
    """Return break-even on the scale of `hor_effect`, at the node's untreated rate."""
    return scale.at_break_even(break_even(effect), effect.control_rate or 0.0)


def _judged(effect: ArmEffect) -> Interval:
    if effect.risk_ratio:
        return effect.risk_ratio
    return Interval(None, *effect.ends) if effect.range else effect.interval


def _action(effect: ArmEffect) -> str:
    judged, needed = _judged(effect), break_even(effect)
    if judged.ci_low is not None and judged.ci_low > needed:
        return TREAT
    below = needed == math.inf or (judged.ci_high is not None and judged.ci_high < needed)
    return DO_NOT_TREAT if below else CANNOT_TELL


def _promise(effect: ArmEffect) -> tuple[int, float]:
    """Return a key that ranks arms by their verdict, then by their estimate over break-even."""
    rank = [DO_NOT_TREAT, CANNOT_TELL, TREAT].index(_action(effect))
    estimate = _judged(effect).estimate
    if estimate is None:
        return rank, -math.inf
    return rank, estimate / break_even(effect) if effect.risk_ratio else estimate


def decide(node: Node, is_ratio: bool) -> Decision:
    """Return the decision for the node, by its most promising arm."""
    effect = max(node.effects, key=_promise)
    ratio, needed = effect.risk_ratio or Interval(), break_even(effect)
    # A model of a ratio that was stored without risk ratios has nothing to decide by.
    decidable = effect.risk_ratio is not None or not is_ratio
    difference = effect.risk_difference or (Interval() if is_ratio else _judged(effect))
    prices = effect.prices if effect.prices and effect.prices.regular > 0 else Prices(1.0, 1.0)
    full_margin, untreated = prices.regular - (prices.cost or 0.0), margins(prices)[0]

    def largest_discount(value: float) -> float:
        return max(full_margin - untreated / value, 0) / prices.regular if full_margin > 0 else 0.0

    return Decision(
        action=_action(effect) if decidable else CANNOT_TELL,
        arm=effect.arm,
        basis=basis(effect),
        break_even=needed if needed < math.inf and decidable else None,
        prices=effect.prices,
        risk_ratio=_each(ratio, float),
        largest_discount=_each(ratio, largest_discount),
        extra_purchases=_each(difference, lambda value: value * node.rows),
        e_value=_e_values(ratio),
    )


def _each(interval: Interval, convert: Callable[[float], float]) -> Interval:
    return Interval(*(value and convert(value) for value in vars(interval).values()))


def _e_values(ratio: Interval) -> EValues:
    """Return VanderWeele and Ding's E-values of a risk ratio."""

    def e_value(value: float) -> float:
        value = max(value, 1 / value)
        return value + math.sqrt(value) * math.sqrt(value - 1)

    nearest = ratio.ci_low and min(max(1.0, ratio.ci_low), ratio.ci_high or math.inf)
    return EValues(ratio.estimate and e_value(ratio.estimate), nearest and e_value(nearest))
