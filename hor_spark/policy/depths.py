"""What a larger dose is worth in a node, and which depth of discount earns most.

At a depth d, a unit earns regular·(1 − d) − cost, and sales change by the fitted curve. Where the
bands disagree with that curve, their own ratios stand in. No depth outside the bands is considered.

What sells in a deep band may have other margins: because those products respond more, or only
because they were the ones discounted. Gains are then reckoned both ways: the interval holds both.
"""

from dataclasses import replace

import numpy as np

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
from hor_spark.stats.cells import Array
from hor_spark.stats.equation import Z_95

_POINTS = 401  # depths to choose from along a curve
_OPEN = 1e3  # a θ that stands for an open end
_LOSS = np.full((3, 1), -1.0)  # the margins of an action that cannot pay


def depth_values(model: FittedModel, node: Node) -> ActionValues:
    """Return the values of the deeper discounts, or without costs that of a larger dose as such.

    Without costs a price is judged by revenue, which a cut raises if the elasticity is below −1.
    A harm has no revenue.
    """
    (effect,), scale, sign = node.effects, model.effect.dose, model.sign
    assert scale
    slopes = model.effect.compared(effect.interval.values)
    if effect.interval.estimate is not None:
        slopes = np.where(np.isnan(slopes), [0, -_OPEN, _OPEN], slopes)
    if model.options["unit_cost"] is not None:
        return _for_profit(effect, slopes, scale, model.effect)
    if scale.of_price and sign > 0:
        basis, break_even, gains = REVENUE, -1.0, -1 - slopes
    else:
        basis, break_even = OUTCOME, float(model.effect.neutral)
        gains = slopes * (-sign if scale.of_price else sign)
    margins = np.array([[gains[0]], [gains[1:].min()], [gains[1:].max()]])
    return ActionValues([Decision(CANNOT_TELL, effect.arm, basis, break_even)], margins)


def _for_profit(
    effect: ArmEffect, slopes: Array, scale: DoseScale, estimand: Effect
) -> ActionValues:
    """Return each deeper discount's gain over the usual depth. `slopes` are θ and its ends."""
    response, unknown = effect.response, Interval()
    decision = Decision(
        CANNOT_TELL, effect.arm, PROFIT, None, best_depth=unknown, profit_gain=unknown
    )
    bands = response.bands if response else ()
    usual = next((band.depth for band in bands if band.is_reference), None)
    if not (response and response.margin) or np.isnan(slopes[0]) or usual is None or len(bands) < 2:
        return ActionValues([decision], np.full((3, 1), np.nan))
    margin = response.margin
    if margin.at(usual) <= 0:
        return ActionValues([decision], _LOSS)
    depths, sales = _sales(response, usual, slopes, scale)
    profits = [sales * margin.at(depths) / margin.at(usual)]
    if response.mixes_margins:
        profits += _at_own_margins(response, depths, sales)
    gains = np.array(profits) - 1  # [way of counting margins, estimate and ends, depth]
    lows, highs = gains[:, 1:].min(axis=(0, 1)), gains[:, 1:].max(axis=(0, 1))
    cautious = gains[:, 0].min(axis=0)
    best = int(cautious.argmax())
    # The depths that would be best somewhere within the interval.
    rivals = depths[
        highs >= lows.max() if response.disagrees else np.append(gains.argmax(axis=-1), best)
    ]
    # At the margin, θ must make up for what the next step of depth takes off a unit's earnings.
    price = margin.regular * (1 - usual if scale.of_price else 1)
    needed = price / margin.at(usual) * (-1 if scale.of_price else 1)
    decision = replace(
        decision,
        break_even=float(estimand.natural(np.array(needed))),
        best_depth=Interval(float(depths[best]), float(rivals.min()), float(rivals.max())),
        profit_gain=Interval(float(cautious[best]), float(lows[best]), float(highs[best])),
    )
    deeper = np.array([cautious, lows, highs])[:, depths > usual]
    margins = deeper if deeper.size else _LOSS
    return ActionValues([decision] * margins.shape[1], margins)


def _at_own_margins(response: Response, depths: Array, sales: Array) -> list[Array]:
    """Return profits over the usual depth's from each band's own sales and costs, if it has any."""
    held, shares, purchases, is_usual = np.array(
        [
            (band.depth, band.cost_share, band.purchases, band.is_reference)
            for band in response.bands
        ]
    ).T
    earned, usual = 1 - held - shares, is_usual.argmax()
    if earned[usual] <= 0:
        return []
    ratios = np.array([list(vars(band.ratio).values()) for band in response.bands], dtype=float).T
    if (ratios > 0).all():
        sales = np.exp([np.interp(depths, held, np.log(own)) for own in ratios])
    # A cost's share of the price has a standard deviation of at most a half.
    error = Z_95 / 2 * np.sqrt(1 / purchases + 1 / purchases[usual]) * (1 - is_usual)
    margins = np.array([np.interp(depths, held, earned + side * error) for side in (0, -1, 1)])
    return [np.vstack([sales[:1], np.sort(sales[1:], axis=0)]) * margins / earned[usual]]


def _sales(
    response: Response, usual: float, slopes: Array, scale: DoseScale
) -> tuple[Array, Array]:
    """Return the depths to choose from, and their sales over the usual depth's: [3, depth]."""
    if response.disagrees:
        bands = [band for band in response.bands if band.ratio.estimate is not None]
        ratios = [list(vars(band.ratio).values()) for band in bands]
        return np.array([band.depth for band in bands]), np.array(ratios, dtype=float).T
    held = [band.depth for band in response.bands]
    depths = np.union1d(np.linspace(held[0], held[-1], _POINTS), [usual])
    steps = scale.level(depths) - scale.level(np.array(usual))
    return depths, np.exp(np.minimum(np.outer(slopes, steps), 50))
