"""Adding each row's segment and effect to a table."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from hor_spark.errors import raise_all, suggestion
from hor_spark.io import tables
from hor_spark.model.bins import Feature
from hor_spark.model.tree import Tree
from hor_spark.model.values import kind_of
from hor_spark.report.sql import segment_sql

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

SEGMENT, EFFECT = "hor_segment", "hor_effect"


@contextmanager
def scored(tree: Tree, data: tables.Data, engine: str) -> Iterator["pa.Table | DataFrame"]:
    """Open `data` and score it. A file's columns that were categories in the fit stay text."""
    flags = {"false", "true"}
    text = [f.name for f in tree.features if not f.ordered and not set(f.categories) <= flags]
    with tables.opened(data, engine, keep_text=text) as table:
        yield transform(tree, table)


def transform(tree: Tree, data: tables.Data) -> Any:
    if tables.is_path(data):
        with scored(tree, data, "auto") as table:
            return table.to_pandas() if isinstance(table, pa.Table) else table
    if tables.is_spark(data):
        return _on_spark(tree, data)
    table = tables.as_arrow(data)
    _check(tree, table.schema)
    segments = tree.assign(table)
    effects = np.array(tree.segment_effects(), dtype=float)[segments]
    if tables.is_pandas(data):
        return data.assign(**{SEGMENT: segments, EFFECT: effects})
    table = table.append_column(SEGMENT, pa.array(segments))
    return table.append_column(EFFECT, pa.array(effects, from_pandas=True))


def _on_spark(tree: Tree, frame: "DataFrame") -> "DataFrame":
    """Column expressions only, so no Python worker runs."""
    from pyspark.sql import functions as F

    from hor_spark.frames import arrow_schema

    _check(tree, arrow_schema(frame))
    effects = F.array(*(F.lit(effect).cast("double") for effect in tree.segment_effects()))
    segmented = frame.withColumn(SEGMENT, F.expr(segment_sql(tree)))
    return segmented.withColumn(EFFECT, effects[F.col(SEGMENT)])


def _check(tree: Tree, schema: pa.Schema) -> None:
    problems = [
        f"The table already has a column {name!r}, which scoring would overwrite. Rename or "
        "drop it."
        for name in schema.names
        if name.lower() in (SEGMENT, EFFECT)
    ]
    for feature in tree.used_features():
        name, occurrences = feature.name, schema.names.count(feature.name)
        if occurrences == 0:
            problems.append(
                f"The model needs the column {name!r}. {suggestion(name, schema.names)}"
            )
        elif occurrences > 1:
            problems.append(f"The table has {occurrences} columns named {name!r}.")
        elif not _fits(feature, schema.field(name).type):
            problems.append(
                f"Column {name!r} has type {schema.field(name).type}, but was a "
                f"{feature.kind} in the fit."
            )
    raise_all(problems)


def _fits(feature: Feature, dtype: pa.DataType) -> bool:
    if pa.types.is_dictionary(dtype):
        dtype = dtype.value_type
    kind = kind_of(dtype)
    if pa.types.is_null(dtype) or kind == feature.kind:
        return True
    if feature.kind == "category":
        return pa.types.is_integer(dtype) and all(
            name.lstrip("-").isdigit() for name in feature.categories
        )
    return feature.kind.endswith("timestamp") and str(kind).endswith("timestamp")
