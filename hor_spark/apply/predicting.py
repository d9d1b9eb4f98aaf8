"""scikit-learn's `predict` and `score` for a fitted model: an array of effects, and a Qini area."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from hor_spark.apply.added_columns import RequestedColumns
from hor_spark.apply.new_data import open_new_table
from hor_spark.apply.score import transform
from hor_spark.apply.targeting import curves_alone
from hor_spark.errors import InputError
from hor_spark.io.tables import arrays, opening
from hor_spark.model.tree import FittedModel
from hor_spark.stats.cells import Array


def predict(model: FittedModel, data: opening.Data, all_arms: bool) -> Array:
    """Return each row's effect, or with `all_arms` a column for each treated arm."""
    wanted = RequestedColumns(all_arms=all_arms)
    if arrays.is_matrix(data):
        data = arrays.of_matrix(data, features := model.options["features"])
        is_unnamed = list(features) == [f"x{n}" for n in range(len(features))]
        if is_unnamed and data.num_columns != len(features):
            raise InputError(f"X has {data.num_columns} columns, and the fit had {len(features)}.")
    scored = None if opening.needs_spark(data) else transform(model, data, wanted)
    if scored is None or opening.is_spark(scored):
        raise InputError("predict would bring every row's effect to the driver. Use transform.")
    best, *by_arm = (
        column.to_numpy() for column in opening.as_arrow(scored).select(wanted.names(model))
    )
    return np.column_stack(by_arm) if all_arms else best


def qini_score(
    model: FittedModel, data: opening.Data, separate_columns: Mapping[str, arrays.Values]
) -> float:
    """Return the Qini area on these rows, as the mean over the treated arms.

    `separate_columns` holds the treatment and the outcome, if they were passed beside `data`.
    """
    if separate_columns or arrays.is_matrix(data):
        data, _ = arrays.joined(data, separate_columns, model.options, model.options["features"])
        if model.options["treatment"] not in data.column_names:
            raise InputError(
                "score needs the treatment. A search passes it on only after "
                "sklearn.set_config(enable_metadata_routing=True); or search on one table."
            )
    with open_new_table(model, data, {}, {}) as new_table:
        result = new_table.on_rows(partial(curves_alone, model))
    areas = [curve.area.estimate for curve in result.qini or ()]
    if not areas or None in areas:
        reason = result.left_out.get("qini", "these rows are too few")
        raise InputError(f"There is no score, as {reason}. Use evaluate.")
    return float(np.mean(np.array(areas, dtype=float)))
