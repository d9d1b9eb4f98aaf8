"""What a discount returns for each unit of markdown: gross, switched, borrowed and net."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from hor_spark.estimation.inference import as_interval
from hor_spark.estimation.money.returns import returns_in
from hor_spark.model.amounts import COSTS, DOSE_AMOUNTS, has_cost, pricing_under
from hor_spark.model.estimates import Interval, MarketReturns
from hor_spark.model.tree import FittedModel, Node
from hor_spark.policy.offers import Offers, outcome_means_of
from hor_spark.stats.cells import Array, divide
from hor_spark.stats.equation import Estimate
from hor_spark.stats.pricing import SOLD, contrast, of_kinds

_CLEAR_LIFT = 2.5  # standard errors: of a smaller lift, the share that is switched has no bounds


@dataclass(frozen=True)
class Returns:
    """Extra sales at regular prices, for each unit of markdown. None is not measured."""

    gross: Interval  # of the discounted product itself
    switched: Interval | None  # the part of that which its siblings lose
    borrowed: Interval | None  # the part which later weeks lose
    net: Interval | None


@dataclass(frozen=True)
class Steps:
    """The way from the lift to the gain, for each unit of markdown. The markdown itself is −1."""

    lift: float
    switched: float
    borrowed: float
    goods: float  # the cost of the goods that are sold on top, less that of those not sold
    contacts: float
    gain: Interval
    markdown: float | None  # what the discounts that were given took off, in all
    is_profit: bool


def _sales_and_costs(model: FittedModel) -> Array:
    """Return the coefficients [2, kind] of sales at regular prices, and of their cost.

    A dose's returns always have the sales at regular prices, whatever the option `price` says.
    """
    costs = {name: model.options.get(name) for name in COSTS}
    pricing = (
        pricing_under(DOSE_AMOUNTS | costs, model.arms) if model.effect.dose else model.pricing
    )
    return of_kinds(np.array([pricing.regular[0], pricing.cost[0]]), SOLD)


def _measured(model: FittedModel, node: Node, arm: int) -> MarketReturns | None:
    """Return the returns of the treated arm number `arm`, or None unless it is a discount."""
    effect, money = node.effects[arm], model.reports.money
    if effect.returns or model.is_netted_by_returns:
        return effect.returns if effect.returns and effect.returns.markdown else None
    if not (effect.outcome_means and money):
        return None
    return returns_in(effect.outcome_means, model.pricing, arm, money.markdown)


def _interval(estimate: Estimate, df: float | None) -> Interval:
    return as_interval(np.r_[estimate.value, *estimate.interval(np.array(df or np.inf))])


def returns_of(model: FittedModel, node: Node, arm: str) -> Returns | None:
    """Return the arm's returns in the node, or None if it has no markdown."""
    index = model.arms.index(arm) - 1
    if not (returns := _measured(model, node, index)):
        return None
    sales, stage = _sales_and_costs(model)[0], np.eye(returns.stages)

    def interval(stages: Array) -> Interval:
        return _interval(returns.figure(np.outer(stages, sales)), returns.df)

    lost = [interval(before - after) for before, after in pairwise(stage)]
    switched, borrowed = [*lost, None, None][:2]
    return Returns(interval(stage[0]), switched, borrowed, interval(stage[-1]) if lost else None)


def steps_of(model: FittedModel, node: Node, arm: str) -> Steps | None:
    """Return the steps from the arm's lift to its gain in the node, or None without a markdown."""
    index = model.arms.index(arm) - 1
    if not (returns := _measured(model, node, index)):
        return None
    sales, costs = _sales_and_costs(model)
    gross, unswitched, net = np.pad(
        returns.values @ sales, (0, 3 - returns.stages), "edge"
    ).tolist()
    earned, variance = returns.figure(np.outer(np.eye(returns.stages)[-1], sales - costs))
    pricing, means = model.pricing, node.effects[index].outcome_means
    contacts, per_row = 0.0, None
    if means:
        by_side = np.reshape(means.arm_means, (2, -1))
        per_row = float(contrast(pricing.markdown, by_side, means.kinds)[index])
        contact = contrast(pricing.contact, by_side, means.kinds) + pricing.extra_contact
        contacts = float(contact[index] / per_row) if per_row > 0 else 0.0
    gain = _interval(Estimate(earned - 1 - contacts, variance), returns.df)
    if per_row and not model.is_netted_by_returns:  # that interval has the checks' allowances too
        gain = Offers.of(outcome_means_of(model, node), pricing).interval(index).scaled(1 / per_row)
    return Steps(
        lift=gross,
        switched=gross - unswitched,
        borrowed=unswitched - net,
        goods=float(returns.values[-1] @ costs),
        contacts=contacts,
        gain=gain,
        markdown=returns.markdown,
        is_profit=has_cost(model.options),
    )


def markdown_in(model: FittedModel, segment: int) -> float | None:
    """Return what the discounts that were given took off in one segment, if that is known."""
    effect, money = model.nodes[list(model.segment_ids())[segment]].effects[0], model.reports.money
    if effect.returns or model.is_netted_by_returns:
        return effect.returns.markdown if effect.returns else None
    return money.markdown_by_segment[segment] if money and money.markdown_by_segment else None


def siblings_loss(model: FittedModel, node: Node, sales: Array) -> tuple[Array, Array]:
    """Return what other products earn less, and its 95% margin, where a dose multiplies `sales`.

    Both are for each 1 of the product's own usual sales, and 0 if nothing was measured.

    The data shows the share of the lift that is switched at the depths that were given. It may be
    the same at every depth. Or switching and new purchases may multiply, each with its own part of
    the elasticity, so that a shallow discount has a larger share. The loss lies midway between the
    two, and its margin reaches both.
    """
    lost, error = lost_by_siblings(model, node) or (0.0, 0.0)
    extra = multiplied = sales - 1
    share, usual = switched_share(model, node), _usual_lift(node)
    if 0 < share < 1 and usual > 1:
        multiplied = (sales ** (np.log1p(share * (usual - 1)) / np.log(usual)) - 1) / share
    middle = (extra + multiplied) / 2
    return lost * middle, np.hypot(error * middle, lost * (extra - middle))


def switched_share(model: FittedModel, node: Node) -> float:
    """Return the share of a dose's extra sales that other products lose, or 0 if unmeasured."""
    in_sales = replace(model, options=model.options | {"unit_cost": None, "margin": None})
    return (lost_by_siblings(in_sales, node) or (0.0,))[0]


def _usual_lift(node: Node) -> float:
    """Return the factor by which the discounts that were given raised their rows' sales."""
    response = node.effects[0].response
    bands = [
        (band.sold[0] if band.sold else band.purchases, band.curve)
        for band in (response.bands if response else ())
        if band.curve and band.curve > 1
    ]
    units, lifts = np.reshape(bands, (-1, 2)).T
    return float(divide(units.sum(), (units / lifts).sum(), 1.0))


def lost_by_siblings(model: FittedModel, node: Node) -> tuple[float, float] | None:
    """Return what other sales earn less for each 1 of a dose's extra sales, and its 95% margin.

    It is None if that was not measured, or if the market's totals show no clear lift.
    """
    returns = node.effects[0].returns
    if not returns or returns.stages < 2:
        return None
    sales, costs = _sales_and_costs(model)
    first, last = np.eye(returns.stages)[[0, -1]]
    of_lift, of_loss = np.outer(first, sales), np.outer(first - last, sales - costs)
    lift = returns.figure(of_lift)
    if lift.value <= _CLEAR_LIFT * lift.variance**0.5:
        return None
    share = returns.figure(of_loss).value / lift.value
    variance = returns.figure((of_loss - share * of_lift) / lift.value).variance
    high = Estimate(share, variance).interval(np.array(returns.df or np.inf))[1]
    return float(share), float(high - share)
