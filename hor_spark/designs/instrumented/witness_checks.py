"""What a log can show of the two biases of witnesses. `checks/witnesses.py` acts on it.

Traffic: if promotions draw extra visits, the ratio per visit is below that per day.
Peaks: if promotions sit inside wider peaks of demand, the ratio is lower near the changes of a
reading. Next week's reading then also predicts today's purchases, which is the lead test.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from hor_spark.designs.instrumented.absorbing import AbsorbedEffects, from_parts
from hor_spark.designs.instrumented.entries import DISCOUNTED, FULL_PRICE, Entries
from hor_spark.designs.instrumented.timeline import LATER, NOW
from hor_spark.engine.base import Parts
from hor_spark.model.estimates import Interval
from hor_spark.model.reports import InstrumentReport
from hor_spark.stats.cells import Array, divide, finite
from hor_spark.stats.equation import Z_95
from hor_spark.stats.fieller import STRONG, fieller

# Where `_sums` has each pair (B, A), whose A/B is a risk ratio, and the traffic's sum.
_PER_DAY, _BY_LEAD, _PER_VISIT, _NEAR, _TRAFFIC = 0, 2, 4, 6, 8


def with_witness_checks(
    report: InstrumentReport, entries: Parts, absorbed: AbsorbedEffects, ratio: float
) -> InstrumentReport:
    """Return the report with three ratios and three tests, all clustered by product.

    `ratio` is the fitted risk ratio.
    """
    parts = from_parts(entries, partial(_sums, absorbed))
    totals, covariance, near_squares = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
    unit = np.eye(len(totals))

    def z(value: float, gradient: Array) -> float:
        return float(divide(value, np.sqrt(np.maximum(gradient @ covariance @ gradient, 0)), 0.0))

    def interval(pair: int) -> Interval | None:
        bottom, top = totals[pair : pair + 2]
        if min(bottom, top) <= 0:
            return None
        ends = fieller(top, bottom, covariance[np.ix_([pair + 1, pair], [pair + 1, pair])][None])
        return Interval(float(top / bottom), *map(finite, ends))

    def log_gradient(pair: int) -> Array:
        return unit[pair + 1] / totals[pair + 1] - unit[pair] / totals[pair]

    # The lead statistic sums next week's centred reading times the purchases at full price, less
    # the part of that sum which the error in the fitted ratio explains.
    today, later = (unit[pair + 1] / ratio - unit[pair] for pair in (_PER_DAY, _BY_LEAD))
    lead = later - today * totals[_BY_LEAD + 1] / totals[_PER_DAY + 1]
    per_day = interval(_PER_DAY)
    report = replace(
        report,
        lead_z=z(totals @ lead, lead),
        traffic_z=z(totals[_TRAFFIC], unit[_TRAFFIC]),
        per_day=per_day,
        per_visit=interval(_PER_VISIT),
    )
    near_sides = totals[_NEAR : _NEAR + 2]
    if not (per_day and per_day.ci_low and (near_sides > STRONG * np.sqrt(near_squares)).all()):
        return report
    # A few best-sellers show most changes. Fieller's interval by product would stay wide however
    # many they show, so this is Wald's, and at least as wide as that of independent purchases.
    gradient = log_gradient(_NEAR)
    variance = max(gradient @ covariance @ gradient, near_squares @ near_sides**-2)
    near = near_sides[1] / near_sides[0] * np.exp(Z_95 * np.sqrt(variance) * np.array([0, -1, 1]))
    gap = np.log(totals[_PER_DAY + 1] / totals[_PER_DAY] / near[0])
    usual = log_gradient(_PER_DAY)
    gap_variance = max(
        (usual - gradient) @ covariance @ (usual - gradient), variance - usual @ covariance @ usual
    )
    peak_z = float(divide(gap, np.sqrt(np.maximum(gap_variance, 0)), 0.0))
    return replace(report, near_changes=Interval(*near.tolist()), peak_z=peak_z)


def _sums(absorbed: AbsorbedEffects, part: Entries) -> tuple[Array, Array, Array]:
    """Return one part's nine totals, their covariance by product, and `_NEAR`'s Poisson variances.

    The traffic's total is how much more the visits were discounted than if they had followed the
    whole store's.
    """
    centred = absorbed.centred(part)
    per_visit = absorbed.centred(replace(part, exposures=np.ones_like(part.exposures)))
    # A day on which everything sells better must not count for that day's discounts.
    near = divide(part.near_sums, absorbed.at(part, absorbed.factors), 0.0)
    arm_signs = -1.0 * (part.kind == FULL_PRICE), part.kind == DISCOUNTED
    figures = [
        instrument * sign
        for instrument in (centred[NOW], centred[LATER], per_visit[NOW], near)
        for sign in arm_signs
    ]
    usual_readings = part.rows[NOW] * part.usual_reading[part.group]
    by_product = part.by_unit(
        np.stack([*figures, np.nan_to_num(part.instrument_sums[NOW] - usual_readings)])
    )
    near_squares = (np.square(figures[_NEAR:]) / part.rows[NOW]).sum(axis=1)
    return by_product.sum(axis=1), (by_product[:, None] * by_product).sum(axis=-1), near_squares
