"""Move and widen an arm's estimate, together with every figure that shares its noise.

A correction is worked out for one figure, the effect or the gain, in its standard errors. Any other
figure then follows by its regression on that one. Observed rates and prices stay as they are.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hor_spark.estimation.inference import as_interval
from hor_spark.model.effects import Effect
from hor_spark.model.estimates import ArmEffect, Interval, OutcomeMeans, Response
from hor_spark.stats.cells import Array, divide
from hor_spark.stats.equation import Z_95
from hor_spark.stats.pricing import UNITS, Pricing, on_sides


class Move(NamedTuple):
    """A change to an estimate, relative to its own error."""

    shift: float = 0.0  # in standard errors
    widening: float = 0.0  # the added variance, as a share of the present one


NO_MOVE = Move()


def moved(
    effect: ArmEffect,
    estimand: Effect,
    pricing: Pricing,
    arm: int,
    of_effect: Move = NO_MOVE,
    of_gain: Move = NO_MOVE,
) -> tuple[ArmEffect, Move]:
    """Return the figures of the treated arm number `arm` after both moves, and the effect's move.

    The gain is at `pricing`.
    """
    means = effect.outcome_means
    correlation = 1.0 if estimand.is_money or pricing.gross.worth[arm + 1].sum() >= 0 else -1.0
    if means:
        gain_gradient = on_sides(pricing.worth, means.kinds)[arm].ravel()
        effect_gradient = gain_gradient if estimand.is_money else _gradient(means, estimand)
        along_effect, along_gain = (_direction(means, g) for g in (effect_gradient, gain_gradient))
        correlation = float(divide(effect_gradient @ along_gain, effect_gradient @ along_effect, 0))
        means = _moved_means(_moved_means(means, along_effect, of_effect), along_gain, of_gain)
    move = Move(
        of_effect.shift + correlation * of_gain.shift,
        of_effect.widening + correlation**2 * of_gain.widening,
    )
    variance = effect.difference_variance
    return replace(
        effect,
        interval=moved_interval(effect.interval, move, estimand.is_ratio),
        risk_ratio=effect.risk_ratio and moved_interval(effect.risk_ratio, move, True),
        risk_difference=effect.risk_difference and moved_interval(effect.risk_difference, move),
        difference_variance=variance and variance * (1 + move.widening),
        outcome_means=means,
        response=effect.response and _moved_response(effect.response, effect, estimand, move),
    ), move


def moved_interval(interval: Interval, move: Move, is_ratio: bool = False) -> Interval:
    """Return the interval after the move, on the log scale for a ratio. An open end stays open."""
    estimate, low, high = _on_scale(interval, is_ratio)
    if np.isnan(error := _error(interval, is_ratio)) or move == NO_MOVE:
        return interval
    halves = np.hypot([estimate - low, high - estimate], Z_95 * error * move.widening**0.5)
    ends = estimate + move.shift * error + np.r_[0, -halves[0], halves[1]]
    return as_interval(np.exp(np.minimum(ends, 700)) if is_ratio else ends)


def _on_scale(interval: Interval, is_ratio: bool) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(interval.values) if is_ratio else interval.values


def _error(interval: Interval, is_ratio: bool) -> float:
    """Return the standard error that the interval's shorter half implies; NaN if it has none."""
    estimate, low, high = _on_scale(interval, is_ratio)
    if not np.isfinite(estimate):
        return np.nan
    half = np.fmin(estimate - low, high - estimate)
    return float(half / Z_95) if np.isfinite(half) else np.nan


def _gradient(means: OutcomeMeans, estimand: Effect) -> Array:
    """Return the gradient in `arm_means` of the units' log ratio, or else of their difference."""
    gradient = np.outer([-1.0, 1.0], np.array(means.kinds) == UNITS).ravel()
    return divide(gradient, np.array(means.arm_means), 0.0) if estimand.is_ratio else gradient


def _direction(means: OutcomeMeans, gradient: Array) -> Array:
    """Return how the means change when the figure with this gradient rises by a standard error."""
    covariances = np.array(means.covariance) @ gradient
    return divide(covariances, np.sqrt(max(gradient @ covariances, 0.0)), 0.0)


def _moved_means(means: OutcomeMeans, direction: Array, move: Move) -> OutcomeMeans:
    covariance = means.covariance + move.widening * np.outer(direction, direction)
    return replace(
        means,
        arm_means=tuple((means.arm_means + move.shift * direction).tolist()),
        covariance=tuple(map(tuple, covariance.tolist())),
    )


def _moved_response(
    response: Response, effect: ArmEffect, estimand: Effect, move: Move
) -> Response:
    """Return the response with each band moved as far as the slope's move takes the curve."""
    slope_error = _error(effect.interval, estimand.is_ratio)
    reference = next((band.depth for band in response.bands if band.is_reference), None)
    if reference is None or np.isnan(slope_error):
        return response
    assert estimand.dose
    bands = []
    for band in response.bands:
        level, reference_level = estimand.dose.level(np.array([band.depth, reference]))
        curve_error = float(slope_error * (level - reference_level))
        share = float(divide(curve_error, np.array(_error(band.ratio, True)), 0.0))
        own_move = Move(move.shift * share, move.widening * share**2)
        curve = band.curve and band.curve * float(np.exp(move.shift * curve_error))
        bands.append(replace(band, ratio=moved_interval(band.ratio, own_move, True), curve=curve))
    return replace(response, bands=tuple(bands))
