"""Joining X, treatment and y, as scikit-learn and causalml pass them, into one table."""

import sys
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from hor_spark.errors import InputError
from hor_spark.io.tables.opening import Data, as_arrow, is_pandas, is_path, is_spark
from hor_spark.io.tables.pandas_polars import from_pandas

Values = Any  # one for each row: a list, a NumPy or Arrow array, or a pandas or Polars Series


def is_matrix(data: Data) -> bool:
    return isinstance(data, np.ndarray | list) or _is_sparse(data)


def _is_sparse(data: Data) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(data)


def of_matrix(matrix: Any, features: Sequence[str]) -> pa.Table:
    """Return a matrix as a table. Columns are named by `features` if they fit, else x0, x1, ..."""
    import pandas

    if np.ndim(matrix) != 2:
        raise InputError(
            "X must have two dimensions: a row for each unit, a column for each feature."
        )
    frame = pandas.DataFrame(matrix.toarray() if _is_sparse(matrix) else matrix).infer_objects()
    names = (
        features if len(features) == frame.shape[1] else [f"x{n}" for n in range(frame.shape[1])]
    )
    return from_pandas(frame.set_axis(list(names), axis=1))


def given_apart(positional: Sequence[Values], treatment: Values, y: Values) -> dict[str, Values]:
    """Return the arrays that were passed, under the keys "treatment" and "outcome".

    `positional` holds those that came without a keyword: causalml passes the treatment and then
    `y`, and scikit-learn passes `y` alone.
    """
    by_role = {"treatment": treatment, "outcome": y}
    open_roles = [role for role, values in by_role.items() if values is None]
    if len(positional) > len(open_roles):
        raise InputError("Give the treatment and y once each.")
    by_role |= zip(open_roles[len(open_roles) - len(positional) :], positional, strict=True)
    return {role: values for role, values in by_role.items() if values is not None}


def joined(
    data: Data, arrays: Mapping[str, Values], names: Mapping[str, Any], features: Sequence[str]
) -> tuple[pa.Table, dict[str, str]]:
    """Append the `arrays` to the data as columns. Return the table, and each role's column name.

    Rows match by position. `names` gives the column name for a role. An array replaces an identical
    column that the table already has.
    """
    import pandas

    if is_spark(data) or is_path(data):
        raise InputError(
            "Arrays go with rows in memory. For a Spark DataFrame or a path, name its columns "
            "with the options treatment and outcome."
        )
    _require_one_index({"X": data, **arrays})
    in_order = features or (list(map(str, data.columns)) if is_pandas(data) else ())
    table, columns = of_matrix(data, features) if is_matrix(data) else as_arrow(data, in_order), {}
    original_names = set(table.column_names)
    for role, values in arrays.items():
        argument = "y" if role == "outcome" else role
        if np.shape(values) not in ((len(table),), (len(table), 1)):
            hint = f" To name a column, use the option {role}." if isinstance(values, str) else ""
            raise InputError(
                f"{argument} must have one value for each of the {len(table):,} rows.{hint}"
            )
        series = values if isinstance(values, pandas.Series) else pandas.Series(np.ravel(values))
        column = from_pandas(series.infer_objects().to_frame())[0]
        label = getattr(values, "name", None)
        label = label if isinstance(label, str) and label else None
        if label and label != names.get(role) and label in (names.get(other) for other in arrays):
            raise InputError(
                f"The Series {label!r} came as {argument}. The order is treatment, then y."
            )
        name = names.get(role) or label or argument
        duplicates = {
            n for n in (name, label) if n in original_names and _is_same(table[n], column)
        }
        table, original_names = table.drop_columns(list(duplicates)), original_names - duplicates
        if names.get(role) in table.column_names:
            raise InputError(
                f"{argument} differs from the table's column {name!r}. Give one of them."
            )
        while name in table.column_names:
            name += "_"
        table, columns[role] = table.append_column(name, column), name
    return table, columns


def _require_one_index(by_role: Mapping[str, Values]) -> None:
    """Refuse pandas objects whose indexes show that their rows do not match by position."""
    import pandas

    indexes = {
        "y" if role == "outcome" else role: values.index
        for role, values in by_role.items()
        if isinstance(values, pandas.Series | pandas.DataFrame)
    }
    for (first, index), (second, other) in pairwise(indexes.items()):
        if len(index) == len(other) and not index.equals(other):
            raise InputError(
                f"The index of {second} differs from that of {first}, so their rows may not "
                f"match. To match them by label, give {second}.loc[{first}.index]; by position, "
                f"{second}.to_numpy()."
            )


def _is_same(one: pa.ChunkedArray, other: pa.ChunkedArray) -> bool:
    return bool(one.equals(other) or np.array_equal(one.to_numpy(), other.to_numpy()))
