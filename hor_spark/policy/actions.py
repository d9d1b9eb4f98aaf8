"""What to do in a segment, and what that is worth.

Where money was counted from rows, an arm is judged by the interval of its gain. Otherwise its risk
ratio, difference or range is set against break-even, which is no effect unless prices raise it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hor_spark.model.amounts import pricing_under
from hor_spark.model.estimates import ArmEffect, Interval, MeanPrices, OutcomeMeans
from hor_spark.model.records import optional
from hor_spark.model.tree import FittedModel, Node
from hor_spark.policy.values import (
    Offers,
    decision_pricing,
    extra_outcomes,
    is_priced,
    outcome_means_of,
)
from hor_spark.stats.pricing import of_kinds

TREAT, DO_NOT_TREAT, CANNOT_TELL = "treat", "do not treat", "cannot tell"
VERDICTS = (DO_NOT_TREAT, CANNOT_TELL, TREAT)  # from the worst to the best
PROFIT, REVENUE, PURCHASES, OUTCOME = "profit", "revenue", "purchases", "outcome"  # the bases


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
    basis: str
    break_even: float | None
    prices: MeanPrices | None
    risk_ratio: Interval
    largest_discount: Interval  # that pays, as a share of the regular price; at most the one seen
    extra_purchases: Interval  # from treating all its rows instead of none
    e_value: EValues
    # Where the treatment is a depth or a price, and costs are known.
    best_depth: Interval | None = optional()
    profit_gain: Interval | None = optional()  # there, as a share of that at the reference depth
    # Where it has arms. Both are per row, in the units of `basis`; for a harm, what is avoided.
    gain: Interval | None = optional()
    cost: float | None = None  # discounts given and contacts


def action_by(lowest_gain: float | None, highest_gain: float | None) -> str:
    """Return the action for an interval of the gain. None is an open end."""
    if lowest_gain is not None and lowest_gain > 0:
        return TREAT
    return DO_NOT_TREAT if highest_gain is not None and highest_gain < 0 else CANNOT_TELL


def basis(model: FittedModel) -> str:
    """Return what the decisions about arms raise."""
    if not is_priced(model) or model.options["price"] is None:
        return PURCHASES if model.nodes[0].effects[0].risk_ratio else OUTCOME
    money, prices = model.reports.money, [own.prices for own in model.nodes[0].effects]
    costed = money.has_unit_cost if money else any(p and p.cost is not None for p in prices)
    return PROFIT if costed or model.effect.is_money else REVENUE


def decide(model: FittedModel, node: Node) -> Decision:
    """Return the decision for the node, by its most promising arm."""
    pairs = zip(by_arm(model, node), node.effects, strict=True)
    return max(pairs, key=lambda pair: _promise(model, *pair))[0]


def by_arm(model: FittedModel, node: Node) -> list[Decision]:
    """Return the decision that each treated arm would get if it were the only one."""
    by_arm_means, found = outcome_means_of(model, node), []
    offers = Offers.of(by_arm_means, decision_pricing(model))
    for arm, (effect, outcome_means) in enumerate(zip(node.effects, by_arm_means, strict=True)):
        ratio, extra = (
            effect.risk_ratio or Interval(),
            extra_outcomes(effect, model.effect.is_ratio),
        )
        gain = offers.interval(arm) if is_priced(model) else scaled(extra, model.sign)
        if model.effect.is_money:
            gain, extra = effect.interval, _extra_units(outcome_means)
        if _by_rows(model):
            action, needed = (
                action_by(gain.ci_low, gain.ci_high),
                _needed(model, arm, effect, outcome_means),
            )
        else:
            action, needed = _by_break_even(model, effect)
        found.append(
            Decision(
                action=action,
                arm=effect.arm,
                basis=basis(model),
                break_even=needed if needed is not None and needed < math.inf else None,
                prices=effect.prices,
                risk_ratio=_each(ratio, float),
                largest_discount=_largest_discount(effect.prices, ratio, needed),
                extra_purchases=scaled(extra, node.rows),
                e_value=_e_values(ratio),
                gain=gain,
                cost=None if np.isnan(offers.cost[arm]) else float(offers.cost[arm]),
            )
        )
    return found


def thresholds(model: FittedModel, node: Node) -> list[float]:
    """Return each arm's break-even on the scale of `hor_effect`, at the node's untreated rate."""
    return [
        model.effect.at_break_even(
            math.inf if own.break_even is None else own.break_even, effect.control_rate or 0.0
        )
        for own, effect in zip(by_arm(model, node), node.effects, strict=True)
    ]


def margins(prices: MeanPrices | None) -> tuple[float, float]:
    """Return what a purchase brings without and with the treatment; 1 where prices are unknown."""
    if prices is None:
        return 1.0, 1.0
    cost = prices.cost or 0.0
    mix = prices.untreated / prices.regular if prices.untreated and prices.regular else 1.0
    untreated = prices.untreated_margin or (prices.regular - cost) * mix
    return untreated, min(prices.paid, prices.regular) - cost


def _by_rows(model: FittedModel) -> bool:
    return model.prices_by_row


def _promise(model: FittedModel, decision: Decision, effect: ArmEffect) -> tuple[int, float]:
    """Return a key that ranks arms by their verdict, and then by their estimate."""
    rank = VERDICTS.index(decision.action)
    estimate = (decision.gain or Interval()).estimate
    if effect.risk_ratio and not _by_rows(model):
        ratio = effect.risk_ratio.estimate
        estimate = ratio and model.sign * ratio / (decision.break_even or math.inf)
    return rank, -math.inf if estimate is None else estimate


def _needed(
    model: FittedModel, arm: int, effect: ArmEffect, outcome_means: OutcomeMeans | None
) -> float | None:
    """Return the risk ratio or difference at which the arm's own purchases would just pay."""
    if model.effect.is_money or outcome_means is None:
        return 0.0 if model.effect.is_money else None
    pricing, arm_means = model.pricing, np.reshape(outcome_means.arm_means, (2, -1))
    of_sales = of_kinds(pricing.paid - pricing.cost, outcome_means.kinds)[[0, arm + 1]]
    untreated, treated = (of_sales * arm_means).sum(axis=1)
    contacts = treated - untreated - pricing.gain(arm_means, outcome_means.kinds)[arm]
    if not model.effect.is_ratio:
        return float(f"{model.sign * contacts:.10g}")
    if not (effect.control_rate and effect.treated_rate):
        return None
    ratio = effect.treated_rate / effect.control_rate
    return float(f"{ratio * (untreated + contacts) / treated:.10g}") if treated > 0 else math.inf


def _by_break_even(model: FittedModel, effect: ArmEffect) -> tuple[str, float | None]:
    """Return the action, and the risk ratio or difference at which the treatment pays."""
    if effect.risk_ratio is None:
        if model.effect.is_ratio:  # it was stored without risk ratios
            return CANNOT_TELL, None
        gain = scaled(extra_outcomes(effect, is_ratio=False), model.sign)
        return action_by(gain.ci_low, gain.ci_high), 0.0
    untreated, treated = margins(effect.prices)
    if treated <= 0:
        return DO_NOT_TREAT, math.inf
    least, low, high = untreated / treated, effect.risk_ratio.ci_low, effect.risk_ratio.ci_high
    most = least + ((effect.prices and effect.prices.contact) or 0.0) / treated
    beyond = Interval(
        None, None if low is None else low - most, None if high is None else high - least
    )
    gain = scaled(beyond, model.sign)
    return action_by(gain.ci_low, gain.ci_high), most


def _largest_discount(prices: MeanPrices | None, ratio: Interval, needed: float | None) -> Interval:
    """Return the depth at which this response would just pay, as far as the data's depth goes."""
    if not (prices and prices.paid < prices.regular and needed is not None):
        return Interval()
    full, margin = prices.regular - (prices.cost or 0.0), prices.paid - (prices.cost or 0.0)
    to_make_up = needed * margin if margin > 0 and needed < math.inf else margins(prices)[0]

    def depth(value: float) -> float:
        return min(max(full - to_make_up / value, 0), prices.regular - prices.paid) / prices.regular

    return _each(ratio, depth)


def _extra_units(outcome_means: OutcomeMeans | None) -> Interval:
    """Return the extra units per row."""
    plain = pricing_under({}, ("untreated", "treated"))
    return Offers.of([outcome_means], plain).interval(0)


def _each(interval: Interval, convert: Callable[[float], float]) -> Interval:
    return Interval(*(value and convert(value) for value in vars(interval).values()))


def scaled(interval: Interval, factor: float) -> Interval:
    """Return the interval times a factor. A negative one turns it round."""
    found = _each(interval, lambda value: value * factor)
    return found if factor >= 0 else replace(found, ci_low=found.ci_high, ci_high=found.ci_low)


def _e_values(ratio: Interval) -> EValues:
    """Return VanderWeele and Ding's E-values of a risk ratio."""

    def e_value(value: float) -> float:
        value = max(value, 1 / value)
        return value + math.sqrt(value) * math.sqrt(value - 1)

    nearest = ratio.ci_low and min(max(1.0, ratio.ci_low), ratio.ci_high or math.inf)
    return EValues(ratio.estimate and e_value(ratio.estimate), nearest and e_value(nearest))
