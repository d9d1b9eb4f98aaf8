"""Two checks for the biases of witnesses that can be detected in a log.

Lead: if promotions sit inside wider peaks of demand, next week's reading predicts today's
purchases, beyond what it says of today's discount.

Traffic: if promotions draw extra visits, the mean reading of the visits exceeds what it would be if
the product's visits only followed the whole store's from hour to hour.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from hor_spark.designs.instrumented.absorbing import AbsorbedEffects, from_parts
from hor_spark.designs.instrumented.entries import DISCOUNTED, FULL_PRICE, Entries
from hor_spark.designs.instrumented.timeline import LATER, NOW
from hor_spark.engine.base import Parts
from hor_spark.model.estimates import Interval
from hor_spark.stats.cells import Array, divide, finite
from hor_spark.stats.equation import Z_95
from hor_spark.stats.fieller import fieller

_Z_ONE_SIDED = 1.6448536269514722  # the normal 95% quantile: only a positive lead is suspect


@dataclass(frozen=True)
class Checks:
    """The two checks' z statistics, clustered by product, and a discount's effect on daily sales.

    `per_day` is a ratio of purchases per day, so it includes the effect of any extra visits.
    """

    lead: float
    traffic: float
    per_day: Interval

    @property
    def alarms(self) -> tuple[str, ...]:
        """The names of the checks that fail at the 5% level."""
        raised = {"lead": self.lead > _Z_ONE_SIDED, "traffic": abs(self.traffic) > Z_95}
        return tuple(name for name, is_raised in raised.items() if is_raised)


def run_checks(entries: Parts, absorbed: AbsorbedEffects, ratio: float) -> Checks:
    """Compute the lead and traffic checks, at the fitted risk ratio `ratio`."""
    parts = from_parts(entries, partial(_sums, absorbed))
    totals, cross_products = (np.sum(by_part, axis=0) for by_part in zip(*parts, strict=True))

    def z(contrast: list[float]) -> float:
        return float(
            divide(
                totals @ contrast, np.sqrt(np.maximum(contrast @ cross_products @ contrast, 0)), 0.0
            )
        )

    # The lead statistic sums next week's centred reading times the purchases at full price, less
    # the part of that sum which the error in the fitted ratio explains.
    slope = totals[3] / totals[1]
    lead = z([slope, -slope / ratio, -1, 1 / ratio, 0, 0, 0])
    per_day = Interval()
    if min(totals[4:6]) > 0:
        ends = fieller(totals[5], totals[4], cross_products[None, 5:3:-1, 5:3:-1])
        per_day = Interval(float(totals[5] / totals[4]), *map(finite, ends))
    return Checks(lead, z([0, 0, 0, 0, 0, 0, 1]), per_day)


def _sums(absorbed: AbsorbedEffects, part: Entries) -> tuple[Array, Array]:
    """Return what the checks need of one part: seven totals, and their covariance by product.

    The first six are pairs (B, A), whose A/B is a risk ratio: by today's reading, by next week's
    (for the lead check), and per day instead of per visit. The last is for the traffic check: how
    much more the visits were discounted than if they had followed the whole store's traffic.
    """
    centred = absorbed.centred(part)
    usual_reading = part.usual_reading[part.group]
    against_usual = np.nan_to_num(part.instrument_sums[NOW] - part.rows[NOW] * usual_reading)
    arm_signs = -1.0 * (part.kind == FULL_PRICE), part.kind == DISCOUNTED
    # A day on which everything sells better must not count for that day's discounts.
    per_day = divide(against_usual, absorbed.at(part, absorbed.factors), 0.0)
    figures = [
        instrument * sign
        for instrument in (centred[NOW], centred[LATER], per_day)
        for sign in arm_signs
    ]
    by_product = part.by_unit(np.stack([*figures, against_usual]))
    return by_product.sum(axis=1), (by_product[:, None] * by_product).sum(axis=-1)
