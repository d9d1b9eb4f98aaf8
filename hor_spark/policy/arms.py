"""What each treated arm is worth in a node.

If money was summed from the rows, an arm's verdict comes from the interval of its gain. Otherwise
its risk ratio, difference or range is compared with break-even. Break-even is "no effect", unless
prices raise it.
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
    verdict_of,
)
from hor_spark.policy.offers import Offers, decision_pricing, outcome_means_of
from hor_spark.stats.cells import finite
from hor_spark.stats.pricing import of_kinds


def arm_values(model: FittedModel, node: Node) -> ActionValues:
    """Return each treated arm's figures in the node, for a model of effects on the outcome."""
    by_arm = outcome_means_of(model, node.as_found())  # for what no search flatters
    costs = Offers.of(by_arm, decision_pricing(model)).cost
    offers = Offers.of(outcome_means_of(model, node), decision_pricing(model))
    figures = []
    margins = []
    for arm, (effect, means) in enumerate(zip(node.effects, by_arm, strict=True)):
        ratio = effect.risk_ratio or Interval()
        extra = effect.extra_outcomes
        is_counted = model.reports.money or model.prices_by_row
        gain = offers.interval(arm) if is_counted else extra.scaled(model.sign)
        if model.prices_by_row:
            margin = gain
            break_even = _break_even(model, arm, effect, means)
        else:
            margin, break_even = _beyond_break_even(effect, model.sign)
            if not model.reports.money and verdict_of(margin) != verdict_of(gain):
                extra = _extra_by_ratio(effect)
                gain = extra.scaled(model.sign)
        margins.append(margin.values)
        figures.append(
            Decision(
                action=CANNOT_TELL,
                arm=effect.arm,
                basis=_basis(model),
                break_even=None if break_even is None else finite(break_even),
                prices=effect.prices,
                risk_ratio=ratio,
                largest_discount=_largest_discount(effect.prices, ratio, break_even),
                extra_purchases=extra.scaled(node.rows),
                e_value=_e_values(ratio),
                gain=gain,
                cost=finite(costs[arm]),
            )
        )
    return ActionValues(figures, np.array(margins).T)


def _extra_by_ratio(effect: ArmEffect) -> Interval:
    """Return the extra outcomes with the ends that the risk ratio's interval implies.

    Near break-even the two intervals can fall on different sides, and the ratio's decides.
    """
    extra, ratio = effect.extra_outcomes, effect.risk_ratio
    if not (ratio and ratio.estimate and extra.estimate and ratio.estimate != 1):
        return Interval(extra.estimate)
    untreated = abs(extra.estimate / (ratio.estimate - 1))
    return as_interval([extra.estimate, *(untreated * (ratio.values[1:] - 1))])


def profit_values(model: FittedModel, node: Node) -> ActionValues:
    """Return each treated arm's figures in the node, for a model whose effect is gain per row."""
    costs = Offers.of(outcome_means_of(model, node.as_found()), model.pricing).cost
    in_units = Offers.of(outcome_means_of(model, node), pricing_under({}, model.arms).gross)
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
    """Return a purchase's margin without and with the treatment; (1, 1) if prices are unknown."""
    if prices is None:
        return 1.0, 1.0
    cost = prices.cost or 0.0
    price_ratio = prices.untreated / prices.regular if prices.untreated and prices.regular else 1.0
    untreated = prices.untreated_margin or (prices.regular - cost) * price_ratio
    return untreated, min(prices.paid, prices.regular) - cost


def _basis(model: FittedModel) -> str:
    """Return the quantity that decisions aim at: profit, revenue, purchases or the outcome."""
    if not (money := model.reports.money) or model.options["price"] is None:
        return PURCHASES if model.nodes[0].effects[0].risk_ratio else OUTCOME
    return PROFIT if money.has_unit_cost else REVENUE


def _break_even(
    model: FittedModel, arm: int, effect: ArmEffect, means: OutcomeMeans | None
) -> float | None:
    """Return the risk ratio (or difference) at which the arm would gain exactly nothing.

    It uses the money in `means`. `arm` counts treated arms from 0. The result is None if unknown,
    and a ratio is infinite if treated sales earn nothing.
    """
    if means is None:
        return None
    pricing = model.pricing
    by_side = np.reshape(means.arm_means, (2, -1))
    sales_coefficients = of_kinds(pricing.paid - pricing.cost, means.kinds)[[0, arm + 1]]
    untreated, treated = (sales_coefficients * by_side).sum(axis=1)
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
    lowest_break_even = untreated / treated
    highest_break_even = (
        lowest_break_even + ((effect.prices and effect.prices.contact) or 0.0) / treated
    )
    beyond = [
        (estimate / highest_break_even if highest_break_even else 0.0) - 1,
        low - highest_break_even,
        high - lowest_break_even,
    ]
    return as_interval(beyond).scaled(sign), highest_break_even


def _largest_discount(
    prices: MeanPrices | None, ratio: Interval, break_even: float | None
) -> Interval:
    """Return the discount at which this risk ratio would just pay, as a share of the price.

    It is capped at the observed discount, since the data say nothing about deeper ones.
    """
    if not (prices and prices.paid < prices.regular and break_even is not None):
        return Interval()
    full_margin = prices.regular - (prices.cost or 0.0)
    margin = prices.paid - (prices.cost or 0.0)
    can_pay = margin > 0 and break_even < math.inf
    untreated_margin = break_even * margin if can_pay else margins_per_purchase(prices)[0]

    def depth(risk_ratio: float) -> float:
        return (
            min(max(full_margin - untreated_margin / risk_ratio, 0), prices.regular - prices.paid)
            / prices.regular
        )

    return ratio.mapped(depth)


def _e_values(ratio: Interval) -> EValues:
    """Return VanderWeele and Ding's E-values of a risk ratio."""

    def e_value(value: float) -> float:
        value = max(value, 1 / value)
        return value + math.sqrt(value) * math.sqrt(value - 1)

    nearest = ratio.ci_low and min(max(1.0, ratio.ci_low), ratio.ci_high or math.inf)
    return EValues(ratio.estimate and e_value(ratio.estimate), nearest and e_value(nearest))
