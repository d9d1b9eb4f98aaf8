"""Checks for doses that are possible, but more likely a mistake in the data."""

import numpy as np

from hor_spark.errors import InputError
from hor_spark.estimation.depth.bands import Bands
from hor_spark.estimation.rows import PackedRows
from hor_spark.model.diagnostics import Diagnostics
from hor_spark.options import FitOptions

_WIDE_PRICES = 3.0  # prices that differ by this factor are unlikely to be one product's
_STRAY_DEPTH = 0.85  # a deeper discount is more likely a mistyped price
_STRAY_SHARE = 0.02  # if more than this share of the rows have stray prices, they count as real
_FEW_INFORMATIVE = 10  # with fewer informative purchases, single rows decide the slope
_MANY_PURCHASES = 200  # with at least this many purchases, so few informative ones are suspect


def refuse_filled_in(bands: Bands, rows: PackedRows, options: FitOptions) -> None:
    """Raise `InputError` if all unbought rows have one depth while purchases have others.

    That one depth is then probably a placeholder for "unknown". Only yes/no outcomes are checked.
    """
    unbought = bands.rows[:, 0]
    is_yes_no = rows.extremes["outcome"][1] == 1
    if _shows_on_purchases_only(bands) and unbought.max() == unbought.sum() and is_yes_no:
        raise InputError(
            f"{options.treatment!r} has one depth on every unbought row, and others on purchases. "
            "If that stands for unknown, as a regular price may, the estimate is wrong: use "
            "RobustHORTree with witnesses or an instrument."
        )


def check_doses(
    bands: Bands,
    rows: PackedRows,
    options: FitOptions,
    informative: float,
    diagnostics: Diagnostics,
) -> None:
    """Add a diagnostic for each sign that the doses are not what the user meant.

    `informative` is the effective number of purchases behind the slope: see `Poisson.informative`.
    """
    treatment = options.treatment
    of_price = bands.scale.of_price
    notes_before = len(diagnostics.noted)
    low, high = np.exp(rows.extremes["dose"]).tolist() if of_price else rows.extremes["dose"]
    by_depth = bands.rows.sum(axis=1)
    if _shows_on_purchases_only(bands):
        diagnostics.add("depths_on_purchases_only", treatment=treatment)
    # In groups that mix products, many rows seem to be deep below their regular price.
    mixes_products = not options.within or 4 * by_depth[bands.grid > 0.5].sum() > by_depth.sum()
    if of_price and np.ptp(rows.extremes["dose"]) >= np.log(_WIDE_PRICES) and mixes_products:
        diagnostics.add("several_products", low=low, high=high)
    if informative < _FEW_INFORMATIVE and rows.purchases >= _MANY_PURCHASES:
        diagnostics.add("far_doses", treatment=treatment, low=low, high=high)
    is_explained = len(diagnostics.noted) > notes_before  # each cause above gives stray prices too
    stray_rows = round(by_depth[(bands.grid < -0.999) | (bands.grid > _STRAY_DEPTH)].sum())
    if of_price and not is_explained and 0 < stray_rows <= max(_STRAY_SHARE * by_depth.sum(), 1):
        diagnostics.add(
            "stray_prices", rows=stray_rows, treatment=treatment, share=1 - _STRAY_DEPTH
        )


def _shows_on_purchases_only(bands: Bands) -> bool:
    """Return whether one depth holds over 99% of unbought rows, but under 80% of purchases."""
    unbought, bought = bands.rows.T
    commonest = unbought.argmax()
    return bool(
        unbought[commonest] > 0.99 * unbought.sum() > 100 and bought[commonest] < 0.8 * bought.sum()
    )
