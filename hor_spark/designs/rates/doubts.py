"""Doses that are possible, but more likely a mistake."""

import numpy as np

from hor_spark.designs.rates.bands import Bands
from hor_spark.errors import InputError
from hor_spark.estimation.rows import PackedRows
from hor_spark.options import FitOptions

_WIDE_PRICES = 3.0  # highest over lowest, from which they are hardly one product's
_STRAY_DEPTH, _STRAY_SHARE = 0.85, 0.02  # more rows than that share are no strays
_FEW, _MANY = 10, 200  # purchases: those that tell of the slope, and all


def filled_in(bands: Bands, rows: PackedRows, options: FitOptions) -> list[str]:
    """Return a note if discounts show on purchases only. Stop if nothing else explains that."""
    unbought, bought = bands.rows.T
    usual = unbought.argmax()
    if not (unbought[usual] > 0.99 * unbought.sum() > 100 and bought[usual] < 0.8 * bought.sum()):
        return []
    said = (
        f"{options.treatment!r} has one depth on nearly every unbought row, and others on "
        "purchases. If that stands for unknown, as a regular price may, the estimate is wrong: "
        "use RobustHORTree with witnesses or an instrument."
    )
    if unbought[usual] == unbought.sum() and rows.extremes["outcome"][1] == 1:
        raise InputError(said.replace("nearly ", ""))
    return [said]


def far_doses(bands: Bands, rows: PackedRows, options: FitOptions, informative: float) -> list[str]:
    """Return a note if a few rows decide the slope, as one mistyped price does."""
    if informative >= _FEW or rows.purchases < _MANY:
        return []
    low, high = np.exp(rows.extremes["dose"]) if bands.scale.of_price else rows.extremes["dose"]
    return [
        f"The estimate rests on the few rows with the furthest values of {options.treatment!r}, "
        f"which runs from {low:.3g} to {high:.3g}. Check those: one mistake there decides it."
    ]


def stray_prices(bands: Bands, options: FitOptions) -> list[str]:
    """Return a note if a few prices lie far from their regular one."""
    rows = bands.rows.sum(axis=1)
    stray = round(rows[(bands.grid < -0.999) | (bands.grid > _STRAY_DEPTH)].sum())
    if not bands.scale.of_price or not 0 < stray <= max(_STRAY_SHARE * rows.sum(), 1):
        return []
    return [
        f"On {stray:,} of the rows, {options.treatment!r} is under {1 - _STRAY_DEPTH:.0%} of the "
        "regular price, or at least twice it. Check those: one mistake can halve an elasticity."
    ]


def several_products(bands: Bands, rows: PackedRows, options: FitOptions) -> list[str]:
    """Return a note if prices that are hardly one product's are compared with each other."""
    low, high = rows.extremes["dose"]
    if not bands.scale.of_price or high - low < np.log(_WIDE_PRICES):
        return []
    # In groups that mix products, many rows seem to be deep below their regular price.
    if options.within and 4 * bands.rows[bands.grid > 0.5].sum() <= bands.rows.sum():
        return []
    return [
        f"Prices run from {np.exp(low):.3g} to {np.exp(high):.3g}. If they are of several "
        "products, name the product under within: otherwise the estimate compares dear products "
        "with cheap ones, and is not what a change of price would do."
    ]
