"""Doses that are possible, but more likely a mistake."""

import numpy as np

from hor_spark.errors import InputError
from hor_spark.estimation.depth.bands import Bands
from hor_spark.estimation.rows import PackedRows
from hor_spark.model.diagnostics import Diagnostics
from hor_spark.options import FitOptions

_WIDE_PRICES = 3.0  # highest over lowest, from which they are hardly one product's
_STRAY_DEPTH = 0.85  # a deeper discount is more likely a mistyped price,
_STRAY_SHARE = 0.02  # unless more than this share of the rows have one
_FEW_INFORMATIVE = 10  # purchases that tell of the slope, below which single rows decide it
_MANY_PURCHASES = 200  # from which so few informative ones are a surprise


def refuse_filled_in(bands: Bands, rows: PackedRows, options: FitOptions) -> None:
    """Stop if all unbought rows have one depth, which then stands for "unknown"."""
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
    """Note doubtful doses. `informative` is the number of purchases that tell of the slope."""
    treatment, of_price, noted = options.treatment, bands.scale.of_price, len(diagnostics.noted)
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
    is_explained = len(diagnostics.noted) > noted  # each cause above gives stray prices too
    stray = round(by_depth[(bands.grid < -0.999) | (bands.grid > _STRAY_DEPTH)].sum())
    if of_price and not is_explained and 0 < stray <= max(_STRAY_SHARE * by_depth.sum(), 1):
        diagnostics.add("stray_prices", rows=stray, treatment=treatment, share=1 - _STRAY_DEPTH)


def _shows_on_purchases_only(bands: Bands) -> bool:
    unbought, bought = bands.rows.T
    usual = unbought.argmax()
    return bool(
        unbought[usual] > 0.99 * unbought.sum() > 100 and bought[usual] < 0.8 * bought.sum()
    )
