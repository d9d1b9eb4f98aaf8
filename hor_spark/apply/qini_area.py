"""The Qini area of rows that already have a prediction, from any model."""

from typing import Any

import numpy as np

from hor_spark.errors import InputError
from hor_spark.fit.rows import prepared
from hor_spark.model.bins import MOST_BINS
from hor_spark.model.router import ROOT_ONLY
from hor_spark.options import FitOptions
from hor_spark.stats.uplift import qini_area
from hor_spark.tables.opening import Data, open_source


def scored_qini_area(data: Data, prediction: str, columns: dict[str, Any]) -> float:
    """Rows are grouped by quantiles of the prediction, with ties together and nulls last."""
    given = {"features": [prediction], "max_bins": MOST_BINS, "effect": "difference"}
    with (
        open_source(data, "auto") as source,
        prepared(source, FitOptions.parse(columns | given), False) as fit,
    ):
        if not fit.features:
            if any("always missing" in note for note in fit.notes):
                raise InputError(f"{prediction} is null on every row, so it ranks nothing.")
            return 0.0
        (cells,) = fit.all_rows.histograms(ROOT_ONLY, [0], np.zeros((1, 1), dtype=np.int32))
    sums = fit.rule.effect.sums(cells[0, 0, ::-1])
    pooled = np.stack([sums[:, :, 0], sums[:, :, 1:].sum(axis=2)], axis=2)
    return float(qini_area(fit.rule.effect, 1, pooled)[0])
