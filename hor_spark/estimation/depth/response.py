"""A node's response by depth: each band's own ratio beside the fitted curve's."""

import math
from typing import NamedTuple

import numpy as np

from hor_spark.estimation.depth.band_sums import BandSums
from hor_spark.estimation.depth.bands import Bands
from hor_spark.model.estimates import Band, Interval, Margin, Response
from hor_spark.stats.cells import Array, divide, finite
from hor_spark.stats.equation import Estimate
from hor_spark.stats.pvalues import log_chi2_tail

_FEWEST_PURCHASES = 10  # in a node's band, for the data to hold that depth
# Bands and curve disagree if chance rarely parts them so far, and by enough to matter.
_LEVEL, _LEAST_GAP = 0.01, math.log(1.05)


class BandRatios(NamedTuple):
    """The other bands against the reference band."""

    log_ratios: Array  # [other band]; NaN where there is no estimate
    covariance: Array

    @classmethod
    def unknown(cls, bands: Bands) -> "BandRatios":
        size = len(bands.others)
        return cls(np.full(size, np.nan), np.zeros((size, size)))

    @classmethod
    def of_rates(cls, bands: Bands, band_sums: BandSums) -> "BandRatios":
        """Return the ratios of the bands' plain rates, for rows that are not compared in groups."""
        rate = divide(band_sums.outcome, band_sums.size)
        scatter = band_sums.outcome_squares - rate * (
            2 * band_sums.mixed - rate * band_sums.size_squares
        )
        variance = np.nan_to_num(divide(np.maximum(scatter, 0), band_sums.outcome**2))
        level = np.log(np.where(rate > 0, rate, np.nan))
        return cls(
            level[bands.others] - level[bands.reference],
            np.diag(variance[bands.others]) + variance[bands.reference],
        )


def response(
    bands: Bands, band_sums: BandSums, ratios: BandRatios, slope: float, design_effect: float
) -> Response:
    """Return the response. `slope` is the node's ψ, or NaN, and clusters had that effect on it."""
    held = band_sums.purchases >= _FEWEST_PURCHASES
    mean = divide(band_sums.level, band_sums.outcome, 0.0)
    # Purchases crowd at a band's keener end. This is the x at which the curve has the band's rate.
    spread = np.maximum(divide(band_sums.level_squares, band_sums.outcome, 0.0) - mean**2, 0)
    level = mean - np.nan_to_num(slope) * spread / 2
    steps = level - level[bands.reference]
    value = np.where(held[bands.others] & held[bands.reference], ratios.log_ratios, np.nan)
    covariance = ratios.covariance * design_effect
    ends = np.exp(np.clip([value, *Estimate(value, np.diag(covariance)).interval()], -700, 700))
    intervals = [Interval(*map(finite, own)) for own in ends.T]
    intervals.insert(bands.reference, Interval(1.0, 1.0, 1.0))
    curve = np.exp(np.minimum(slope * steps, 700) if held[bands.reference] else steps * np.nan)
    lows, highs = (np.round(bands.grid[points], 12) for points in (bands.firsts, bands.lasts))
    depths = np.clip(bands.scale.depth(level), lows, highs)
    cost_shares = np.round(divide(band_sums.cost, band_sums.regular), 6)
    p_value, gap = _test(value, covariance, steps[bands.others])
    return Response(
        bands=tuple(
            Band(
                depth=float(depths[band]),
                depth_low=float(lows[band]) + 0.0,
                depth_high=float(highs[band]) + 0.0,
                purchases=round(band_sums.purchases[band]),
                is_reference=band == bands.reference,
                ratio=intervals[band],
                curve=finite(curve[band]),
                cost_share=finite(cost_shares[band]),
            )
            for band in np.flatnonzero(held).tolist()
        ),
        p_value=p_value,
        disagrees=p_value is not None and p_value < _LEVEL and gap > _LEAST_GAP,
        margin=_margin(band_sums, np.exp(np.clip(-np.nan_to_num(slope) * steps, -300, 300))),
    )


def _test(value: Array, covariance: Array, steps: Array) -> tuple[float | None, float]:
    """Return Wald's p that some curve passes through all bands, and the best one's widest miss."""
    known = ~np.isnan(value) & (np.diag(covariance) > 0)
    if known.sum() < 2:
        return None, 0.0
    value, steps = value[known], steps[known]
    precision = np.linalg.pinv(covariance[known][:, known], hermitian=True)
    missed = value - steps * (steps @ precision @ value) / (steps @ precision @ steps)
    log_p = log_chi2_tail(np.maximum(missed @ precision @ missed, 0), len(value) - 1)
    return float(np.exp(log_p)), float(np.abs(missed).max())


def _margin(band_sums: BandSums, at_reference: Array) -> Margin | None:
    """Return the mean price and cost of what would have sold at the reference depth."""
    size = band_sums.costed @ at_reference
    if not size > 0:
        return None
    regular, cost = (
        float(f"{own @ at_reference / size:.7g}") for own in (band_sums.regular, band_sums.cost)
    )
    return Margin(regular, cost)
