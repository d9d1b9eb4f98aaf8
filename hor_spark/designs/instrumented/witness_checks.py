"""Two checks of a witness's readings, for the ways of misleading that a log can show.

Lead: if promotions sit inside wider peaks of demand, next week's reading predicts today's
purchases, beyond what it says of today's discount.

Traffic: if promotions draw extra visits, the mean reading of the visits exceeds what it would be if
the product's visits only followed the whole store's from hour to hour.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from hor_spark.designs.instrumented.absorbing import Centring, from_parts
from hor_spark.designs.instrumented.entries import DISCOUNTED, FULL_PRICE, Entries
from hor_spark.designs.instrumented.timeline import LATER, NOW
from hor_spark.engine.base import Parts
from hor_spark.model.estimates import Interval
from hor_spark.stats.cells import Array, divide, finite
from hor_spark.stats.equation import Z_95
from hor_spark.stats.fieller import fieller

_Z_ONE_SIDED = 1.6448536269514722


@dataclass(frozen=True)
class Checks:
    """Each check as a z, clustered by product, and the ratio of purchases per day."""

    lead: float
    traffic: float
    per_day: Interval

    @property
    def alarms(self) -> tuple[str, ...]:
        raised = {"lead": self.lead > _Z_ONE_SIDED, "traffic": abs(self.traffic) > Z_95}
        return tuple(name for name, is_raised in raised.items() if is_raised)


def run_checks(entries: Parts, centring: Centring, ratio: float) -> Checks:
    """Return both checks, at the fitted risk ratio."""
    parts = from_parts(entries, partial(_sums, centring))
    totals, products = (np.sum(own, axis=0) for own in zip(*parts, strict=True))

    def z(mix: list[float]) -> float:
        return float(divide(totals @ mix, np.sqrt(np.maximum(mix @ products @ mix, 0)), 0.0))

    # Σw′H, less what the error in R itself adds to it.
    slope = totals[3] / totals[1]
    lead = z([slope, -slope / ratio, -1, 1 / ratio, 0, 0, 0])
    per_day = Interval()
    if min(totals[4:6]) > 0:
        ends = fieller(totals[5], totals[4], products[None, 5:3:-1, 5:3:-1])
        per_day = Interval(float(totals[5] / totals[4]), *map(finite, ends))
    return Checks(lead, z([0, 0, 0, 0, 0, 0, 1]), per_day)


def _sums(centring: Centring, part: Entries) -> tuple[Array, Array]:
    """Return the sum over products of seven figures, and that of their products.

    They are B and A of the reading, of next week's, and of the reading less its usual one; and
    then the sum of that last one over all visits.
    """
    centred, usual_reading = centring.centred(part), part.usual_reading[part.group]
    against_usual = np.nan_to_num(part.readings[NOW] - part.rows[NOW] * usual_reading)
    sides = -1.0 * (part.kind == FULL_PRICE), part.kind == DISCOUNTED
    # A day on which everything sells better must not count for that day's discounts.
    per_day = divide(against_usual, centring.at(part, centring.factors), 0.0)
    figures = [own * side for own in (centred[NOW], centred[LATER], per_day) for side in sides]
    by_product = part.by_unit(np.stack([*figures, against_usual]))
    return by_product.sum(axis=1), (by_product[:, None] * by_product).sum(axis=-1)
