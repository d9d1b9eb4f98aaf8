"""Features, treatments and outcomes that come apart, as scikit-learn and causalml pass them."""

import sys
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from hor_spark.errors import InputError
from hor_spark.io.tables.from_pandas import from_pandas
from hor_spark.io.tables.opening import Data, as_arrow, is_pandas, is_path, is_spark

Values = Any  # one for each row: a list, a NumPy or Arrow array, or a pandas or Polars Series


def is_matrix(data: Data) -> bool:
    return isinstance(data, np.ndarray | list) or _is_sparse(data)


def _is_sparse(data: Data) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(data)


def of_matrix(matrix: Any, features: Sequence[str]) -> pa.Table:
    """Return the table. Its columns are the `features` if they are as many, else x0, x1, ..."""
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


def given_apart(more: Sequence[Values], treatment: Values, y: Values) -> dict[str, Values]:
    """Return the arrays by the options that they stand for.

    By position, causalml passes the treatment and then `y`, and scikit-learn `y` alone.
    """
    given = {"treatment": treatment, "outcome": y}
    open_roles = [role for role, values in given.items() if values is None]
    if len(more) > len(open_roles):
        raise InputError("Give the treatment and y once each.")
    given |= zip(open_roles[len(open_roles) - len(more) :], more, strict=True)
    return {role: values for role, values in given.items() if values is not None}


def joined(
    data: Data, apart: Mapping[str, Values], names: Mapping[str, Any], features: Sequence[str]
) -> tuple[pa.Table, dict[str, str]]:
    """Return one table with the arrays as columns, and each one's name. Rows match by position.

    A column is named as its option in `names` says. One that the table has already takes its place.
    """
    import pandas

    if is_spark(data) or is_path(data):
        raise InputError(
            "Arrays go with rows in memory. For a Spark DataFrame or a path, name its columns "
            "with the options treatment and outcome."
        )
    _require_one_index({"X": data, **apart})
    in_order = features or (list(map(str, data.columns)) if is_pandas(data) else ())
    table, columns = of_matrix(data, features) if is_matrix(data) else as_arrow(data, in_order), {}
    given = set(table.column_names)
    for role, values in apart.items():
        word = "y" if role == "outcome" else role
        if np.shape(values) not in ((len(table),), (len(table), 1)):
            hint = f" To name a column, use the option {role}." if isinstance(values, str) else ""
            raise InputError(
                f"{word} must have one value for each of the {len(table):,} rows.{hint}"
            )
        own = values if isinstance(values, pandas.Series) else pandas.Series(np.ravel(values))
        column = from_pandas(own.infer_objects().to_frame())[0]
        label = getattr(values, "name", None)
        label = label if isinstance(label, str) and label else None
        if label and label != names.get(role) and label in (names.get(other) for other in apart):
            raise InputError(
                f"The Series {label!r} came as {word}. The order is treatment, then y."
            )
        name = names.get(role) or label or word
        twins = {n for n in (name, label) if n in given and _is_same(table[n], column)}
        table, given = table.drop_columns(list(twins)), given - twins
        if names.get(role) in table.column_names:
            raise InputError(f"{word} differs from the table's column {name!r}. Give one of them.")
        while name in table.column_names:
            name += "_"
        table, columns[role] = table.append_column(name, column), name
    return table, columns


def _require_one_index(given: Mapping[str, Values]) -> None:
    """Refuse pandas objects whose labels say that their rows do not match by position."""
    import pandas

    indexes = {
        "y" if role == "outcome" else role: values.index
        for role, values in given.items()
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
