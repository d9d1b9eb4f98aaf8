"""What each treated arm is worth in a node.

Where money was counted from rows, an arm is judged by the interval of its gain. Otherwise its risk
ratio, difference or range is set against break-even, which is no effect unless prices raise it.
"""

import math

import numpy as np

from hor_spark.estimation.inference import as_interval
from hor_spark.model.amounts import pricing_under
from hor_spark.model.estimates import ArmEffect, Interval, MeanPrices, OutcomeMeans
from hor_spark.model.tree import FittedModel, Node
from hor_spark.policy.actions import (
    CANNOT_TELL,
    OUTCOME,
    PROFIT,
    PURCHASES,
    REVENUE,
    ActionValues,
    Decision,
    EValues,
)
from hor_spark.policy.offers import Offers, decision_pricing, outcome_means_of
from hor_spark.stats.cells import finite
from hor_spark.stats.pricing import of_kinds


def arm_values(model: FittedModel, node: Node) -> ActionValues:
    """Return the values of the arms, where their effects are on the outcome."""
    by_arm = outcome_means_of(model, node)
    offers, figures, margins = Offers.of(by_arm, decision_pricing(model)), [], []
    for arm, (effect, means) in enumerate(zip(node.effects, by_arm, strict=True)):
        ratio, extra = effect.risk_ratio or Interval(), effect.extra_outcomes
        gain = offers.interval(arm) if model.reports.money else extra.scaled(model.sign)
        if model.prices_by_row:
            margin, needed = gain, _break_even(model, arm, effect, means)
        else:
            margin, needed = _beyond_break_even(effect, model.sign)
        margins.append(margin.values)
        figures.append(
            Decision(
                action=CANNOT_TELL,
                arm=effect.arm,
                basis=_basis(model),
                break_even=None if needed is None else finite(needed),
                prices=effect.prices,
                risk_ratio=ratio,
                largest_discount=_largest_discount(effect.prices, ratio, needed),
                extra_purchases=extra.scaled(node.rows),
                e_value=_e_values(ratio),
                gain=gain,
                cost=finite(offers.cost[arm]),
            )
        )
    return ActionValues(figures, np.array(margins).T)


def profit_values(model: FittedModel, node: Node) -> ActionValues:
    """Return the values of the arms, where their effects are gains per row already."""
    by_arm = outcome_means_of(model, node)
    costs = Offers.of(by_arm, model.pricing).cost
    in_units = Offers.of(by_arm, pricing_under({}, model.arms))
    figures = [
        Decision(
            action=CANNOT_TELL,
            arm=effect.arm,
            basis=PROFIT,
            break_even=0.0,
            prices=effect.prices,
            extra_purchases=in_units.interval(arm).scaled(node.rows),
            gain=effect.interval,
            cost=finite(costs[arm]),
        )
        for arm, effect in enumerate(node.effects)
    ]
    return ActionValues(figures, np.array([effect.interval.values for effect in node.effects]).T)


def margins_per_purchase(prices: MeanPrices | None) -> tuple[float, float]:
    """Return what a purchase brings without and with the treatment; 1 where prices are unknown."""
    if prices is None:
        return 1.0, 1.0
    cost = prices.cost or 0.0
    mix = prices.untreated / prices.regular if prices.untreated and prices.regular else 1.0
    untreated = prices.untreated_margin or (prices.regular - cost) * mix
    return untreated, min(prices.paid, prices.regular) - cost


def _basis(model: FittedModel) -> str:
    """Return what the decisions raise."""
    if not (money := model.reports.money) or model.options["price"] is None:
        return PURCHASES if model.nodes[0].effects[0].risk_ratio else OUTCOME
    return PROFIT if money.has_unit_cost else REVENUE


def _break_even(
    model: FittedModel, arm: int, effect: ArmEffect, means: OutcomeMeans | None
) -> float | None:
    """Return the risk ratio or difference at which the arm's own purchases would just pay."""
    if means is None:
        return None
    pricing, by_side = model.pricing, np.reshape(means.arm_means, (2, -1))
    of_sales = of_kinds(pricing.paid - pricing.cost, means.kinds)[[0, arm + 1]]
    untreated, treated = (of_sales * by_side).sum(axis=1)
    contacts = treated - untreated - pricing.gain(by_side, means.kinds)[arm]
    if effect.risk_ratio is None:
        return float(f"{model.sign * contacts:.10g}")
    if not (effect.control_rate and effect.treated_rate):
        return None
    ratio = effect.treated_rate / effect.control_rate
    return float(f"{ratio * (untreated + contacts) / treated:.10g}") if treated > 0 else math.inf


def _beyond_break_even(effect: ArmEffect, sign: int) -> tuple[Interval, float]:
    """Return how far the arm lies beyond break-even at mean prices, and that break-even."""
    if effect.risk_ratio is None:
        return effect.extra_outcomes.scaled(sign), 0.0
    untreated, treated = margins_per_purchase(effect.prices)
    estimate, low, high = effect.risk_ratio.values
    if treated <= 0:
        return Interval(-1.0, -1.0, -1.0), math.inf  # each purchase loses
    least = untreated / treated
    most = least + ((effect.prices and effect.prices.contact) or 0.0) / treated
    beyond = [(estimate / most if most else 0.0) - 1, low - most, high - least]
    return as_interval(beyond).scaled(sign), most


def _largest_discount(prices: MeanPrices | None, ratio: Interval, needed: float | None) -> Interval:
    """Return the depth at which this response would just pay, as far as the data's depth goes."""
    if not (prices and prices.paid < prices.regular and needed is not None):
        return Interval()
    full, margin = prices.regular - (prices.cost or 0.0), prices.paid - (prices.cost or 0.0)
    can_pay = margin > 0 and needed < math.inf
    to_make_up = needed * margin if can_pay else margins_per_purchase(prices)[0]

    def depth(value: float) -> float:
        return min(max(full - to_make_up / value, 0), prices.regular - prices.paid) / prices.regular

    return ratio.mapped(depth)


def _e_values(ratio: Interval) -> EValues:
    """Return VanderWeele and Ding's E-values of a risk ratio."""

    def e_value(value: float) -> float:
        value = max(value, 1 / value)
        return value + math.sqrt(value) * math.sqrt(value - 1)

    nearest = ratio.ci_low and min(max(1.0, ratio.ci_low), ratio.ci_high or math.inf)
    return EValues(ratio.estimate and e_value(ratio.estimate), nearest and e_value(nearest))
