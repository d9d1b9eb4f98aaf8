"""Adding each row's segment and effect to a table."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from hor_spark.apply.effects import SEGMENT, TEXTS, ForestColumns, Wanted, as_arrow, segment_columns
from hor_spark.errors import raise_all, suggestion
from hor_spark.model.bins import Feature
from hor_spark.model.forest import Forest
from hor_spark.model.tree import Tree
from hor_spark.model.values import kind_of
from hor_spark.options import ReadOptions
from hor_spark.report.sql import segment_sql
from hor_spark.tables import opening, polars
from hor_spark.tables.request import Request, Use, Written, respelled
from hor_spark.tables.spelled import unified

if TYPE_CHECKING:
    from pyspark.sql import DataFrame


def feature_uses(tree: Tree, features: Sequence[Feature]) -> dict[str, Use]:
    """Return how a file's text is read for each feature. What was a category stays text."""
    # Version 0.1.0, whose models have no goal, made the spaces and digits in a CSV file plain.
    was_unified = "goal" not in tree.options

    def use(feature: Feature) -> Use:
        if feature.ordered or feature.is_flag:
            return Use.ORDERED if feature.kind == "number" else Use.VALUE
        names = pa.array(feature.categories, pa.string())
        return Use.UNIFIED if was_unified and unified(names).equals(names) else Use.TEXT

    return {feature.name: use(feature) for feature in features}


@contextmanager
def scored(
    tree: Tree,
    data: opening.Data,
    engine: str,
    reading: ReadOptions,
    wanted: Wanted,
    as_text: bool = False,
) -> Iterator["pa.Table | DataFrame"]:
    """Open `data` and score it.

    A file's other columns of text get a type only if that loses nothing, and none with `as_text`.
    """
    used = tree.used_features()
    uses = feature_uses(tree, used) | {f.name: Use.TEXT for f in used if f.is_flag and as_text}
    with opening.opened(
        data, engine, Request(uses, Use.TEXT if as_text else Use.KEPT, Written.of(reading))
    ) as table:
        yield transform(tree, table, wanted)


def transform(
    tree: Tree, data: opening.Data, wanted: Wanted, reading: ReadOptions | None = None
) -> Any:
    if opening.is_path(data):
        with scored(tree, data, "auto", reading or ReadOptions(), wanted) as table:
            return table.to_pandas() if isinstance(table, pa.Table) else table
    if opening.is_polars(data) and hasattr(data, "collect"):
        return transform(tree, data.collect(), wanted).lazy()
    names = wanted.names(tree.arms)
    given = data if opening.is_spark(data) else opening.as_arrow(data)
    own = opening.column_names(given)
    table = opening.renamed(given, respelled(own, [f.name for f in tree.used_features()]))
    if opening.is_spark(data):
        table = _on_spark(tree, table, wanted)
        return opening.renamed(table, own + table.columns[len(own) :])
    _check(tree, table.schema, names)
    if isinstance(tree, Forest):
        columns = dict(zip(names, ForestColumns.of(tree, wanted)(table), strict=True))
    else:
        segments = tree.assign(table)
        by_segment = zip(names, segment_columns(tree, wanted), strict=True)
        columns = {SEGMENT: segments} | {name: own[segments] for name, own in by_segment}
    if opening.is_pandas(data):
        return data.assign(**columns)
    if opening.is_polars(data):
        added = pa.table({name: as_arrow(name, values) for name, values in columns.items()})
        return polars.with_columns(data, added)
    for name, values in columns.items():
        given = given.append_column(name, as_arrow(name, values))
    return given


def _on_spark(tree: Tree, frame: "DataFrame", wanted: Wanted) -> "DataFrame":
    """Return the scored frame. A tree becomes column expressions, so no Python worker runs."""
    from pyspark.sql import functions as F
    from pyspark.sql import types as T

    from hor_spark.spark.frames import arrow_schema

    names = wanted.names(tree.arms)
    types = [T.StringType() if name in TEXTS else T.DoubleType() for name in names]
    _check(tree, own := arrow_schema(frame), names)
    if isinstance(tree, Forest):
        # `mapInArrow` cannot resolve names with dots, so columns travel under their positions.
        placed = frame.toDF(*(f"c{i}" for i in range(len(frame.columns))))
        schema = T.StructType([*frame.schema, *map(T.StructField, names, types)])
        append = partial(ForestColumns.of(tree, wanted).append, frame.columns, names)
        return placed.mapInArrow(append, schema)
    # A cut has the column's own kind of time, or the session's zone would come between them.
    kinds = {field.name: kind_of(field.type) for field in own if pa.types.is_timestamp(field.type)}
    features = tuple(replace(f, kind=kinds.get(f.name) or f.kind) for f in tree.features)
    frame = frame.withColumn(SEGMENT, F.expr(segment_sql(replace(tree, features=features))))
    for name, dtype, values in zip(names, types, segment_columns(tree, wanted), strict=True):
        listed = (F.lit(own).cast(dtype) for own in as_arrow(name, values).to_pylist())
        frame = frame.withColumn(name, F.array(*listed)[F.col(SEGMENT)])
    return frame


def _check(tree: Tree, schema: pa.Schema, added: list[str]) -> None:
    taken = [name.lower() for name in (added if isinstance(tree, Forest) else [SEGMENT, *added])]
    problems = [
        f"The table already has a column {name!r}, which scoring would overwrite. Rename or "
        "drop it."
        for name in schema.names
        if name.lower() in taken
    ]
    raise_all(problems)
    check_features(tree.used_features(), schema)


def check_features(features: Sequence[Feature], schema: pa.Schema) -> None:
    problems = []
    for feature in features:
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
