"""A node's response by depth: each band's observed rate ratio, beside the fitted curve's."""

import math
from typing import NamedTuple

import numpy as np

from hor_spark.estimation.depth.band_sums import BandSums
from hor_spark.estimation.depth.bands import Bands
from hor_spark.model.estimates import Band, Interval, Margin, Response
from hor_spark.stats.cells import Array, divide, finite
from hor_spark.stats.equation import Estimate
from hor_spark.stats.pvalues import log_chi2_tail

_FEWEST_PURCHASES = 10  # a band with fewer purchases in a node is left out of its response
# The bands disagree with the curve only if the misfit is both significant and large.
_LEVEL = 0.01  # the significance level of the lack-of-fit test
_LEAST_GAP = math.log(1.05)  # a misfit of under 5% in every band is too small to matter


class BandRatios(NamedTuple):
    """The log rate ratios of the non-reference bands against the reference band."""

    log_ratios: Array  # [other band]; NaN where there is no estimate
    covariance: Array  # [other band, other band]

    @classmethod
    def unknown(cls, bands: Bands) -> "BandRatios":
        """Return ratios that are all NaN, for a node whose bands cannot be compared."""
        size = len(bands.others)
        return cls(np.full(size, np.nan), np.zeros((size, size)))

    @classmethod
    def of_rates(cls, bands: Bands, band_sums: BandSums) -> "BandRatios":
        """Return the ratios of the bands' raw rates Σy/ΣE, for a fit without fixed effects."""
        rate = divide(band_sums.outcome, band_sums.size)
        squared_residuals = band_sums.outcome_squares - rate * (
            2 * band_sums.mixed - rate * band_sums.size_squares
        )
        variance = np.nan_to_num(divide(np.maximum(squared_residuals, 0), band_sums.outcome**2))
        log_rate = np.log(np.where(rate > 0, rate, np.nan))
        return cls(
            log_rate[bands.others] - log_rate[bands.reference],
            np.diag(variance[bands.others]) + variance[bands.reference],
        )


def response(
    bands: Bands,
    band_sums: BandSums,
    ratios: BandRatios,
    slope: float,
    design_effect: float,
    has_cost: bool,
) -> Response:
    """Return a node's `Response`: each band's ratio, the curve's, and a test that they agree.

    `slope` is the node's θ in the curve exp(θx), or NaN if unknown. `design_effect` is the factor
    by which clusters raise the variance of θ. It is applied to the bands' ratios too.
    """
    is_shown = band_sums.purchases >= _FEWEST_PURCHASES
    mean_level = divide(band_sums.level, band_sums.outcome, 0.0)
    # Purchases crowd at the end of a band where the rate is higher, so their mean x is shifted.
    # `level` is the x at which the curve equals the band's mean rate.
    level_variance = np.maximum(
        divide(band_sums.level_squares, band_sums.outcome, 0.0) - mean_level**2, 0
    )
    level = mean_level - np.nan_to_num(slope) * level_variance / 2
    level_gaps = level - level[bands.reference]
    log_ratios = np.where(
        is_shown[bands.others] & is_shown[bands.reference], ratios.log_ratios, np.nan
    )
    covariance = ratios.covariance * design_effect
    ends = np.exp(
        np.clip([log_ratios, *Estimate(log_ratios, np.diag(covariance)).interval()], -700, 700)
    )
    intervals = [Interval(*map(finite, band_ends)) for band_ends in ends.T]
    intervals.insert(bands.reference, Interval(1.0, 1.0, 1.0))
    curve = np.exp(
        np.minimum(slope * level_gaps, 700) if is_shown[bands.reference] else level_gaps * np.nan
    )
    lows, highs = (np.round(bands.grid[points], 12) for points in (bands.firsts, bands.lasts))
    depths = np.clip(bands.scale.depth(level), lows, highs)
    cost_shares = np.round(divide(band_sums.cost, band_sums.regular), 6)
    p_value, largest_misfit = _lack_of_fit_test(log_ratios, covariance, level_gaps[bands.others])
    at_reference = np.exp(np.clip(-np.nan_to_num(slope) * level_gaps, -300, 300))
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
                cost_share=finite(cost_shares[band]) if has_cost else None,
                sold=_sold(band_sums, band),
            )
            for band in np.flatnonzero(is_shown).tolist()
        ),
        p_value=p_value,
        disagrees=p_value is not None and p_value < _LEVEL and largest_misfit > _LEAST_GAP,
        margin=_margin(band_sums, at_reference) if has_cost else None,
    )


def _sold(band_sums: BandSums, band: int) -> tuple[float, ...]:
    """Return a band's `sold`. Its price and cost are 0 if the fit had none."""
    means = divide(np.array([band_sums.regular, band_sums.cost]), band_sums.costed, 0.0)[:, band]
    return tuple(
        float(f"{own:.7g}") for own in (band_sums.outcome[band], *means, band_sums.size[band])
    )


def _lack_of_fit_test(
    log_ratios: Array, covariance: Array, level_gaps: Array
) -> tuple[float | None, float]:
    """Test whether the bands' log ratios lie on a line through 0 in `level_gaps`.

    Return the Wald test's p-value, and the largest absolute residual from the generalized least
    squares line. With fewer than two known ratios, return (None, 0).
    """
    known = ~np.isnan(log_ratios) & (np.diag(covariance) > 0)
    if known.sum() < 2:
        return None, 0.0
    log_ratios, level_gaps = log_ratios[known], level_gaps[known]
    precision = np.linalg.pinv(covariance[known][:, known], hermitian=True)
    residuals = log_ratios - level_gaps * (level_gaps @ precision @ log_ratios) / (
        level_gaps @ precision @ level_gaps
    )
    log_p = log_chi2_tail(np.maximum(residuals @ precision @ residuals, 0), len(log_ratios) - 1)
    return float(np.exp(log_p)), float(np.abs(residuals).max())


def _margin(band_sums: BandSums, at_reference: Array) -> Margin | None:
    """Return the mean regular price and unit cost of what would sell at the reference depth.

    `at_reference` [band] holds the factors that scale each band's sales to that depth.
    """
    units = band_sums.costed @ at_reference
    if not units > 0:
        return None
    regular, cost = (
        float(f"{sums @ at_reference / units:.7g}") for sums in (band_sums.regular, band_sums.cost)
    )
    return Margin(regular, cost)
