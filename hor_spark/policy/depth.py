"""What to do where the treatment is a dose, and which depth of discount earns most.

At a depth d, a unit earns regular·(1 − d) − cost, and sales change by the fitted curve. Where the
bands disagree with that curve, their own ratios stand in. No depth outside the bands is considered.

What sells in a deep band may have other margins: because those products respond more, or only
because they were the ones discounted. Gains are then reckoned both ways: the interval holds both.
"""

from dataclasses import replace

import numpy as np

from hor_spark.model.effects import DoseScale, Effect
from hor_spark.model.estimates import ArmEffect, Interval, Margin, Response
from hor_spark.policy.actions import (
    CANNOT_TELL,
    DO_NOT_TREAT,
    OUTCOME,
    PROFIT,
    REVENUE,
    Decision,
    EValues,
    action_by,
)
from hor_spark.stats.cells import Array
from hor_spark.stats.equation import Z_95

_POINTS = 401
_OPEN = 1e3  # a ψ that stands for an open end


def decide_dose(effect: ArmEffect, scale: Effect, has_costs: bool, sign: int) -> Decision:
    """Return whether a deeper discount, or a larger dose, pays.

    Without costs a price is judged by revenue, which a cut raises if the elasticity is below −1.
    `sign` is −1 for a harm, which has no revenue.
    """
    nothing, slopes = Interval(), _slopes(effect.interval, scale)
    for_revenue = _dose(scale).of_price and sign > 0
    gains = (
        -1 - slopes[1:] if for_revenue else slopes[1:] * (-sign if _dose(scale).of_price else sign)
    )
    decision = Decision(
        action=action_by(gains.min(), gains.max()),
        arm=effect.arm,
        basis=REVENUE if for_revenue else OUTCOME,
        break_even=-1.0 if for_revenue else float(scale.neutral),
        prices=None,
        risk_ratio=nothing,
        largest_discount=nothing,
        extra_purchases=nothing,
        e_value=EValues(None, None),
    )
    if not has_costs:
        return decision
    decision = replace(decision, action=CANNOT_TELL, basis=PROFIT, break_even=None)
    decision = replace(decision, best_depth=nothing, profit_gain=nothing)
    shown = effect.response
    if not (shown and shown.margin) or np.isnan(slopes[0]):
        return decision
    return _for_profit(decision, shown, shown.margin, slopes, scale)


def _slopes(interval: Interval, scale: Effect) -> Array:
    """Return ψ and the ends of its interval."""
    values = np.array(list(vars(interval).values()), dtype=float)
    values = np.log(np.maximum(values, 1e-300)) if scale.is_ratio else values
    return (
        values
        if interval.estimate is None
        else np.where(np.isnan(values), [0, -_OPEN, _OPEN], values)
    )


def _for_profit(
    decision: Decision, shown: Response, margin: Margin, slopes: Array, scale: Effect
) -> Decision:
    usual = next((band.depth for band in shown.bands if band.is_reference), None)
    if usual is None or len(shown.bands) < 2:
        return decision
    if margin.at(usual) <= 0:
        return replace(decision, action=DO_NOT_TREAT)
    depths, sales = _sales(shown, usual, slopes, scale)
    reckonings = [sales * margin.at(depths) / margin.at(usual)]
    if shown.mixes_margins:
        reckonings += _at_own_margins(shown, depths, sales)
    gains = np.array(reckonings) - 1  # [reckoning, estimate and ends, depth]
    lows, highs = gains[:, 1:].min(axis=(0, 1)), gains[:, 1:].max(axis=(0, 1))
    cautious, deeper = gains[:, 0].min(axis=0), depths > usual
    best = int(cautious.argmax())
    # The depths that would be best somewhere within the interval.
    rivals = (
        depths[highs >= lows.max()]
        if shown.disagrees
        else depths[np.append(gains.argmax(axis=-1), best)]
    )
    # At the margin, ψ must make up for what the next step of depth takes off a unit's earnings.
    price = margin.regular * (1 - usual if _dose(scale).of_price else 1)
    needed = price / margin.at(usual) * (-1 if _dose(scale).of_price else 1)
    return replace(
        decision,
        action=action_by(lows[deeper].max(initial=-1), highs[deeper].max(initial=-1)),
        break_even=float(scale.natural(np.array(needed))),
        best_depth=Interval(float(depths[best]), float(rivals.min()), float(rivals.max())),
        profit_gain=Interval(float(cautious[best]), float(lows[best]), float(highs[best])),
    )


def _at_own_margins(shown: Response, depths: Array, sales: Array) -> list[Array]:
    """Return profits over the usual depth's from each band's own sales and costs, if it has any."""
    held, shares, purchases, is_usual = np.array(
        [(band.depth, band.cost_share, band.purchases, band.is_reference) for band in shown.bands]
    ).T
    earned, usual = 1 - held - shares, is_usual.argmax()
    if earned[usual] <= 0:
        return []
    ratios = np.array([list(vars(band.ratio).values()) for band in shown.bands], dtype=float).T
    if (ratios > 0).all():
        sales = np.exp([np.interp(depths, held, np.log(own)) for own in ratios])
    # A cost's share of the price has a standard deviation of at most a half.
    error = Z_95 / 2 * np.sqrt(1 / purchases + 1 / purchases[usual]) * (1 - is_usual)
    margins = np.array([np.interp(depths, held, earned + side * error) for side in (0, -1, 1)])
    return [np.vstack([sales[:1], np.sort(sales[1:], axis=0)]) * margins / earned[usual]]


def _sales(shown: Response, usual: float, slopes: Array, scale: Effect) -> tuple[Array, Array]:
    """Return the depths to choose from, and their sales over the usual depth's: [3, depth]."""
    if shown.disagrees:
        bands = [band for band in shown.bands if band.ratio.estimate is not None]
        ratios = [list(vars(band.ratio).values()) for band in bands]
        return np.array([band.depth for band in bands]), np.array(ratios, dtype=float).T
    held = [band.depth for band in shown.bands]
    depths = np.union1d(np.linspace(held[0], held[-1], _POINTS), [usual])
    steps = _dose(scale).level(depths) - _dose(scale).level(np.array(usual))
    return depths, np.exp(np.minimum(np.outer(slopes, steps), 50))


def _dose(effect: Effect) -> DoseScale:
    assert effect.dose
    return effect.dose
