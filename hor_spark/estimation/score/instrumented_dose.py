"""The effect of a dose from an instrument, for which the dose is needed on purchases only.

H = Y·exp(−ψD) is what a visit would have bought without its dose D, and Σ(w − c)H = 0 gives ψ. Rows
are counted at a provisional ψ₀. With A and B as for the ratio, but of H, and J = Σ(w − c)DH,

    ψ = ψ₀ + (A/J)·log(A/B)

That is exact if all discounts have one depth, and else close enough to take few passes.
"""

from dataclasses import dataclass

import numpy as np

from hor_spark.estimation.score.instrumented import Instrumented
from hor_spark.stats.cells import Array, Cells, Moment, divide, product

BASELINE, CENTRED, UNDOSED, DOSE, START = range(5)  # the terms: μ, w, H, D and the value at ψ₀
_LINEAR = (
    *(product(), product(CENTRED), product(BASELINE), product(BASELINE, CENTRED)),
    *(product(UNDOSED), product(UNDOSED, CENTRED)),
    *(product(UNDOSED, DOSE), product(UNDOSED, DOSE, CENTRED), product(START)),
)
_SQUARES = (
    product(CENTRED, CENTRED),
    *(product(UNDOSED, UNDOSED, *[CENTRED] * power) for power in range(3)),
)


@dataclass(frozen=True)
class InstrumentedDose(Instrumented):
    """Its value is `sign` × ψ: a discount's depth rises as the price falls."""

    sign: float = 1.0

    purchase_sums = (4, 5)
    purchase_squares = (10, 11, 12)

    @property
    def moments(self) -> tuple[Moment, ...]:
        return (*_LINEAR, *_SQUARES)

    @property
    def linear(self) -> tuple[Moment, ...]:
        return _LINEAR

    def completed(self, sums: Array) -> Array:
        return sums

    def point(self, sums: Array) -> Array:
        return self.value_and_slope(sums)[0]

    def value_and_slope(self, sums: Array) -> tuple[Array, Array]:
        sides = self.sides(sums)
        total = np.einsum("...ayl->l...", sums[..., 0, :, :, :])
        rows, (doses, weighted, start) = total[0], total[6:9]
        slope = self.sign * divide(sides.sums[..., 1], weighted - sides.centre * doses)
        return (divide(start, rows) + slope * np.log(sides.ratio))[..., None], slope[..., None]

    def interval_from(self, cells: Cells, ratios: Array) -> Array:
        (value,), (slope,) = self.value_and_slope(cells)
        with np.errstate(divide="ignore"):  # an end of 0 is an open one
            values = np.r_[value, np.sort(value + slope * np.log(ratios[1:] / ratios[0]))]
        return np.where(np.isinf(values), np.nan, self.natural(values))
