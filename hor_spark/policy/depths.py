"""What a larger dose is worth in a node, and which depth of discount earns most.

At a depth d, a unit earns regular·(1 − d) − cost, and sales follow the fitted curve. Where the
bands disagree with that curve, their observed ratios are used instead. No depth outside the bands
is considered.

Products sold at deep discounts may have different margins, either because those products respond
more or only because they were the ones discounted. Gains are then computed under both explanations,
and the interval covers both.

With a market, each extra unit costs its siblings the share of their earnings that was measured.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from hor_spark.model.amounts import has_cost
from hor_spark.model.effects import DoseScale, Effect
from hor_spark.model.estimates import ArmEffect, Interval, Response
from hor_spark.model.tree import FittedModel, Node
from hor_spark.policy.actions import (
    CANNOT_TELL,
    OUTCOME,
    PROFIT,
    REVENUE,
    ActionValues,
    Decision,
)
from hor_spark.policy.returns import lost_by_siblings, siblings_loss
from hor_spark.stats.cells import Array, divide, finite
from hor_spark.stats.equation import Z_95

_POINTS = 401  # depths to choose from along a curve
_OPEN = 1e3  # a θ that stands for an open end
_SMALL_LIFT = 1e-6  # stands for the next step of depth
_LOSS = np.full((3, 1), -1.0)  # the margins of an action that cannot pay


def depth_values(model: FittedModel, node: Node) -> ActionValues:
    """Return the value of each deeper discount or, without unit costs, of raising the dose at all.

    Without costs, a price is decided on revenue, which a price cut raises if the elasticity is
    below −1. Other doses, and harmful outcomes (which have no revenue), are decided on the sign of
    the effect.
    """
    (effect,) = node.effects
    scale = model.effect.dose
    sign = model.sign
    assert scale
    slopes = model.effect.compared(effect.interval.values)
    if effect.interval.estimate is not None:
        slopes = np.where(np.isnan(slopes), [0, -_OPEN, _OPEN], slopes)
    lost, lost_error = lost_by_siblings(model, node) or (0.0, 0.0)
    if has_cost(model.options):
        values = _profit_by_depth(
            effect, slopes, scale, model.effect, partial(siblings_loss, model, node)
        )
        if node.withheld:  # a depth is advice too
            unknown = replace(values.figures[0], best_depth=Interval(), profit_gain=Interval())
            return values._replace(figures=[unknown] * len(values.figures))
        return values
    gains = slopes * (-sign if scale.of_price else sign) * (1 - lost)
    basis, break_even = OUTCOME, finite(model.effect.neutral)
    if scale.of_price and sign > 0:
        basis, break_even, gains = REVENUE, (-1 / (1 - lost) if lost < 1 else None), gains - 1
    ends = _widened(gains[0], gains[1:].min(), gains[1:].max(), slopes[0] * lost_error)
    margins = np.array([gains[0], *ends])[:, None]
    return ActionValues([Decision(CANNOT_TELL, effect.arm, basis, break_even)], margins)


def _widened(estimate: Array, low: Array, high: Array, error: Array) -> tuple[Array, Array]:
    """Return an interval's ends with an independent margin of error added."""
    if not np.any(error):
        return low, high
    return estimate - np.hypot(estimate - low, error), estimate + np.hypot(high - estimate, error)


def _profit_by_depth(
    effect: ArmEffect,
    slopes: Array,
    scale: DoseScale,
    estimand: Effect,
    loss_at: Callable[[Array], tuple[Array, Array]],
) -> ActionValues:
    """Return each deeper discount's relative profit gain over the reference band's depth.

    `slopes` [3] is θ and the ends of its interval. `loss_at` is the node's `siblings_loss`.
    """
    response, unknown = effect.response, Interval()
    decision = Decision(
        CANNOT_TELL, effect.arm, PROFIT, None, best_depth=unknown, profit_gain=unknown
    )
    bands = response.bands if response else ()
    reference_depth = next((band.depth for band in bands if band.is_reference), None)
    if (
        not (response and response.margin)
        or np.isnan(slopes[0])
        or reference_depth is None
        or len(bands) < 2
    ):
        return ActionValues([decision], np.full((3, 1), np.nan))
    margin = response.margin
    if margin.at(reference_depth) <= 0:
        return ActionValues([decision], _LOSS)
    depths, sales = _relative_sales(response, reference_depth, slopes, scale)
    profits = [sales * margin.at(depths) / margin.at(reference_depth)]
    if response.mixes_margins:
        profits += _at_band_margins(response, depths, sales)
    per_profit = margin.regular / margin.at(reference_depth)
    # [way of counting margins, estimate and ends, depth]
    gains = np.array(profits) - 1 - np.nan_to_num(loss_at(sales)[0]) * per_profit
    lowest_estimates, error = gains[:, 0].min(axis=0), loss_at(sales[0])[1] * per_profit
    ends = gains[:, 1:].min(axis=(0, 1)), gains[:, 1:].max(axis=(0, 1))
    lows, highs = _widened(lowest_estimates, *ends, error)
    best = int(lowest_estimates.argmax())
    others = [(lowest_estimates + side * error).argmax() for side in (-1, 0, 1)]
    # The depths that would be best somewhere within the interval.
    plausible_depths = depths[
        highs >= lows.max() if response.disagrees else np.append(gains.argmax(axis=-1), others)
    ]
    # At the margin, θ must make up for what the next step of depth takes off a unit's earnings.
    price = margin.regular * (1 - reference_depth if scale.of_price else 1)
    lost = float(loss_at(np.array(1 + _SMALL_LIFT))[0]) / _SMALL_LIFT
    break_even_slope = divide(price, np.array(margin.at(reference_depth) - lost * margin.regular))
    break_even_slope = break_even_slope * (-1 if scale.of_price else 1)
    decision = replace(
        decision,
        break_even=finite(float(estimand.natural(break_even_slope))),
        best_depth=Interval(
            float(depths[best]), float(plausible_depths.min()), float(plausible_depths.max())
        ),
        profit_gain=Interval(float(lowest_estimates[best]), float(lows[best]), float(highs[best])),
    )
    deeper = np.array([lowest_estimates, lows, highs])[:, depths > reference_depth]
    margins = deeper if deeper.size else _LOSS
    return ActionValues([decision] * margins.shape[1], margins)


def _at_band_margins(response: Response, depths: Array, sales: Array) -> list[Array]:
    """Return profit relative to the reference depth's, using each band's observed sales and costs.

    The result is a list of one array [3, depth], with the estimate and its interval's ends. The
    list is empty if the reference band earns nothing.
    """
    band_depths, cost_shares, purchases, is_reference = np.array(
        [
            (band.depth, band.cost_share, band.purchases, band.is_reference)
            for band in response.bands
        ]
    ).T
    margin_shares = 1 - band_depths - cost_shares
    reference = is_reference.argmax()
    if margin_shares[reference] <= 0:
        return []
    ratios = np.array([list(vars(band.ratio).values()) for band in response.bands], dtype=float).T
    if (ratios > 0).all():
        sales = np.exp(
            [np.interp(depths, band_depths, np.log(band_ratios)) for band_ratios in ratios]
        )
    # A cost's share of the price has a standard deviation of at most a half.
    error = Z_95 / 2 * np.sqrt(1 / purchases + 1 / purchases[reference]) * (1 - is_reference)
    margins = np.array(
        [np.interp(depths, band_depths, margin_shares + side * error) for side in (0, -1, 1)]
    )
    return [np.vstack([sales[:1], np.sort(sales[1:], axis=0)]) * margins / margin_shares[reference]]


def _relative_sales(
    response: Response, reference_depth: float, slopes: Array, scale: DoseScale
) -> tuple[Array, Array]:
    """Return the candidate depths, and sales at each relative to the reference depth.

    The sales are [3, depth]: the estimate, and the values at the two ends of the interval.
    """
    if response.disagrees:
        bands = [band for band in response.bands if band.ratio.estimate is not None]
        ratios = [list(vars(band.ratio).values()) for band in bands]
        return np.array([band.depth for band in bands]), np.array(ratios, dtype=float).T
    band_depths = [band.depth for band in response.bands]
    depths = np.union1d(np.linspace(band_depths[0], band_depths[-1], _POINTS), [reference_depth])
    level_gaps = scale.level(depths) - scale.level(np.array(reference_depth))
    return depths, np.exp(np.minimum(np.outer(slopes, level_gaps), 50))
