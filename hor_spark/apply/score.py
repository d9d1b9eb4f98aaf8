"""Adding each row's segment and effect to a table."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from hor_spark.apply.added_columns import (
    REASON,
    SEGMENT,
    TEXTS,
    ForestColumns,
    InScope,
    RequestedColumns,
    appended_batches,
    as_arrow,
    segment_columns,
    when_withheld,
)
from hor_spark.apply.offer_columns import GROUP, OfferColumns, offer_uses, with_offers_on_spark
from hor_spark.errors import raise_all, suggestion
from hor_spark.io.tables import opening, pandas_polars
from hor_spark.io.tables.arrow_reader import FileRows
from hor_spark.io.tables.request import Request, Use, Written, respelled
from hor_spark.io.tables.spelled import unified
from hor_spark.io.tables.typed_frames import in_types
from hor_spark.model.bins import Feature
from hor_spark.model.forest import Forest
from hor_spark.model.scope import NO_OVERLAP, UNSEEN_VALUE
from hor_spark.model.tree import FittedModel
from hor_spark.model.values import kind_of
from hor_spark.options import ReadOptions
from hor_spark.report.sql import in_scope_sql, segment_sql
from hor_spark.report.wording import announce_out_of_scope
from hor_spark.stats.cells import Array

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_ORIGINAL = "_hor_original"  # prefix for a text column's copy, kept while its parsed form is scored


def feature_uses(model: FittedModel, features: Sequence[Feature]) -> dict[str, Use]:
    """Return how a reader should parse each feature's column if it is stored as text.

    A categorical feature stays text, unless it holds only true and false.
    """

    def use(feature: Feature) -> Use:
        if feature.ordered:
            return Use.ORDERED if feature.kind == "number" else Use.TIME
        if feature.is_flag:
            return Use.VALUE
        names = pa.array(feature.categories, pa.string())
        is_plain = model.reads_text_plainly and unified(names).equals(names)
        return Use.UNIFIED if is_plain else Use.TEXT

    return {feature.name: use(feature) for feature in features}


def _needed(model: FittedModel, has_reasons: bool) -> list[Feature]:
    """Return the columns that scoring reads. Actions may depend on confounders too."""
    return model.action_features() if has_reasons else model.used_features()


class _Scorer:
    """Computes the added columns for tables in memory. One instance scores many batches."""

    def __init__(
        self, model: FittedModel, wanted: RequestedColumns, read_options: ReadOptions
    ) -> None:
        self._model = model
        self._names, self._added = wanted.names(model), wanted.added(model)
        self.offers = OfferColumns(wanted.offers) if wanted.offers else None
        self._request = _request_for_routing(model, wanted, read_options)
        self._forest = ForestColumns.of(model, wanted) if isinstance(model, Forest) else None
        self._by_segment = [] if self._forest else segment_columns(model, wanted)
        self._in_scope = InScope(model.scope, model.used_features())
        self._out_of_scope: Counter[str] = Counter()

    def _columns(self, table: pa.Table) -> dict[str, Array]:
        """Return the added columns as NumPy arrays [row], by name."""
        if self._forest:
            columns = self._forest(table)
        else:
            segments = self._model.assign(table)
            by_segment = zip(self._names, self._by_segment, strict=True)
            columns = {SEGMENT: segments} | {name: own[segments] for name, own in by_segment}
        if (checked := self._in_scope(table, columns)) is not columns:
            for reason in (NO_OVERLAP, UNSEEN_VALUE):
                self._out_of_scope[reason] += int((checked[REASON] == reason).sum())
        return checked

    def arrow_columns(self, data: opening.Data) -> dict[str, pa.Array]:
        """Return the added columns as Arrow arrays with nulls for NaN, by name."""
        table = self._features(data)
        if self.offers:
            scores = self._columns(table)
            offers = self.offers(table, scores.pop(GROUP))
            columns = {name: as_arrow(name, values) for name, values in scores.items()} | offers
            return {name: columns[name] for name in (SEGMENT, *self._added) if name in columns}
        if self._forest or (REASON in self._names and self._in_scope.leaves_out_any(table)):
            return {name: as_arrow(name, values) for name, values in self._columns(table).items()}
        segments = pa.array(self._model.assign(table))
        by_segment = zip(self._names, self._by_segment, strict=True)
        return {SEGMENT: segments} | {
            name: as_arrow(name, values).take(segments) for name, values in by_segment
        }

    def rank_among(self, rows: FileRows) -> None:
        """Pass over a file's rows, so that each batch's ranks are those in the whole file."""
        assert self.offers
        self.offers.rewind()
        for batch in rows.batches(self._request.needed(rows.schema.names) or rows.schema.names[:1]):
            table = self._features(batch)
            self.offers.meet(table, self._columns(table)[GROUP])
        self.offers.rewind()
        self._out_of_scope.clear()

    def announce_out_of_scope(self) -> None:
        """Log how many of the rows so far got no action because the fit met none like them."""
        announce_out_of_scope(self._out_of_scope)

    def appended(self, table: pa.Table) -> pa.Table:
        for name, column in self.arrow_columns(table).items():
            table = table.append_column(name, column)
        return table

    def _features(self, data: opening.Data) -> pa.Table:
        table = opening.as_asked(data, self._request)
        table = opening.renamed(table, respelled(table.column_names, self._request.uses))
        _check_schema(self._model, table.schema, self._added)
        return table


def _request_for_routing(
    model: FittedModel, wanted: RequestedColumns, read_options: ReadOptions
) -> Request:
    """Return the request that reads the model's features in the types that the fit had."""
    return Request(_uses(model, wanted), Use.TEXT, Written.of(read_options))


def _uses(model: FittedModel, wanted: RequestedColumns) -> dict[str, Use]:
    of_offers = offer_uses(wanted.offers) if wanted.offers else {}
    return of_offers | feature_uses(model, _needed(model, wanted.has_reasons))


@dataclass(frozen=True)
class ScoredRows:
    """The rows of files, read and scored one batch at a time."""

    rows: FileRows
    scorer: _Scorer
    schema: pa.Schema

    def batches(self) -> Iterator[pa.Table]:
        if self.scorer.offers:
            self.scorer.rank_among(self.rows)
        yield from map(self.scorer.appended, self.rows.batches())
        self.scorer.announce_out_of_scope()


@contextmanager
def scored(
    model: FittedModel,
    path: opening.Data,
    engine: str,
    reading: ReadOptions,
    wanted: RequestedColumns,
    streams: bool = False,
    as_text: bool = False,
) -> Iterator["pa.Table | ScoredRows | DataFrame"]:
    """Open the table at `path`, and yield it with its scores added.

    With `streams`, files that are read in process come as `ScoredRows`. Text columns that are not
    features are parsed only if that loses nothing, and with `as_text` never.
    """
    used = _needed(model, wanted.has_reasons)
    # These features are written out as the text that they came as. Durations and flags can be
    # parsed in only one way, so each batch can be parsed by itself.
    kept_as_text = [f.name for f in used if f.kind == "duration" or (f.is_flag and as_text)]
    uses = _uses(model, wanted) | dict.fromkeys(kept_as_text, Use.TEXT)
    request = Request(
        uses, Use.TEXT if as_text else Use.KEPT, Written.of(reading), passes_all_on=True
    )
    with opening.opened(path, engine, request, streams) as table:
        if isinstance(table, FileRows):
            scorer = _Scorer(model, wanted, reading)
            schema = scorer.appended(pa.Table.from_batches([], table.schema)).schema
            yield ScoredRows(table, scorer, schema)
        else:
            yield transform(model, table, wanted, reading)


def transform(
    model: FittedModel,
    data: opening.Data,
    wanted: RequestedColumns,
    read_options: ReadOptions | None = None,
) -> Any:
    """Return `data` with the added columns, as the same kind of table.

    A path gives a pandas DataFrame, or a Spark one if Spark reads it.
    """
    read_options = read_options or ReadOptions()
    if opening.is_path(data):
        with scored(model, data, "auto", read_options, wanted) as table:
            return table.to_pandas() if isinstance(table, pa.Table) else table
    if opening.is_spark(data):
        return _on_spark(model, data, wanted, _request_for_routing(model, wanted, read_options))
    if opening.is_polars(data) and hasattr(data, "collect"):
        return transform(model, data.collect(), wanted, read_options).lazy()
    scorer = _Scorer(model, wanted, read_options)
    if opening.is_pandas(data):
        added = scorer.arrow_columns(data)  # so that a column of text is text even if all null
        result = data.assign(**{name: column.to_pandas().array for name, column in added.items()})
    elif opening.is_polars(data):
        result = pandas_polars.with_columns(data, pa.table(scorer.arrow_columns(data)))
    else:
        result = scorer.appended(opening.as_arrow(data))
    scorer.announce_out_of_scope()
    return result


def _on_spark(
    model: FittedModel, frame: "DataFrame", wanted: RequestedColumns, request: Request
) -> "DataFrame":
    """Score a Spark DataFrame. Its existing columns keep their names, types and values."""
    from hor_spark.spark.frames import arrow_schema, named

    original_names, names = frame.columns, respelled(frame.columns, request.uses)
    frame = opening.renamed(frame, names)
    text_columns = [n for n, dtype in frame.dtypes if dtype == "string" and names.count(n) == 1]
    to_type = [
        name for name in text_columns if name in request.uses and request.uses[name].needs_a_type
    ]
    copies = {name: f"{_ORIGINAL}{index}" for index, name in enumerate(to_type)}
    if copies:
        frame = in_types(frame.withColumns({o: named(n) for n, o in copies.items()}), request)
    schema = arrow_schema(frame)
    _check_schema(model, schema, wanted.added(model))
    frame = _with_scores(model, frame, wanted, schema)
    if wanted.offers:
        frame = with_offers_on_spark(frame, wanted.offers, schema)
        frame = frame.withColumnRenamed(REASON, GROUP).withColumn(REASON, named(GROUP)).drop(GROUP)
    for name, copy in copies.items():
        frame = frame.withColumn(name, named(copy)).drop(copy)
    return opening.renamed(frame, original_names + frame.columns[len(original_names) :])


def _with_scores(
    model: FittedModel, frame: "DataFrame", wanted: RequestedColumns, input_schema: pa.Schema
) -> "DataFrame":
    """Add the score columns to a Spark DataFrame whose features have the right types.

    A tree becomes SQL expressions, so no Python worker runs. A forest runs in `mapInArrow`.
    """
    from pyspark.sql import functions as F
    from pyspark.sql import types as T

    names = wanted.names(model)
    types = [T.StringType() if name in TEXTS else T.DoubleType() for name in names]
    if isinstance(model, Forest):
        # `mapInArrow` cannot resolve names with dots, so columns travel under their positions.
        by_position = frame.toDF(*(f"c{i}" for i in range(len(frame.columns))))
        schema = T.StructType([*frame.schema, *map(T.StructField, names, types)])
        in_scope = InScope(model.scope, model.used_features())
        append = partial(appended_batches, ForestColumns.of(model, wanted), in_scope, frame.columns)
        return by_position.mapInArrow(append, schema)
    # Write each cut as the column's own type of timestamp, with or without a zone. Otherwise Spark
    # would convert between the two by the session's time zone.
    kinds = {
        field.name: kind_of(field.type)
        for field in input_schema
        if pa.types.is_timestamp(field.type)
    }

    def as_given(feature: Feature) -> Feature:
        return replace(feature, kind=kinds.get(feature.name) or feature.kind)

    boxes = tuple(
        tuple(replace(bound, feature=as_given(bound.feature)) for bound in box)
        for box in model.scope.no_overlap
    )
    scope = replace(model.scope, no_overlap=boxes)
    model = replace(model, features=tuple(map(as_given, model.features)), scope=scope)
    frame = frame.withColumn(SEGMENT, F.expr(segment_sql(model)))
    reasons = {reason: reason for reason in (NO_OVERLAP, UNSEEN_VALUE)}
    outside = F.expr(in_scope_sql(model, "spark", "CAST(NULL AS STRING)", reasons, is_text=True))
    added = {}
    for name, dtype, values in zip(names, types, segment_columns(model, wanted), strict=True):
        literals = (F.lit(value).cast(dtype) for value in as_arrow(name, values).to_pylist())
        added[name] = F.array(*literals)[F.col(SEGMENT)]
        if name == REASON:
            added[name] = F.coalesce(outside, added[name])
        elif blank := when_withheld(name):
            value = F.lit(blank["value"]).cast(dtype)
            added[name] = F.when(outside.isNull(), added[name]).otherwise(value)
    return frame.withColumns(added)


def _check_schema(model: FittedModel, schema: pa.Schema, added: list[str]) -> None:
    """Raise an `InputError` if scoring would overwrite a column, or cannot read a feature."""
    added_names = [
        name.lower() for name in (added if isinstance(model, Forest) else [SEGMENT, *added])
    ]
    problems = [
        f"The table already has a column {name!r}, which scoring would overwrite. Rename or "
        "drop it."
        for name in schema.names
        if name.lower() in added_names
    ]
    raise_all(problems)
    check_features(_needed(model, REASON in added), schema)


def check_features(features: Sequence[Feature], schema: pa.Schema) -> None:
    """Raise an `InputError` that lists each feature that is absent, repeated or of a wrong type."""
    problems = []
    for feature in features:
        name, occurrences = feature.name, schema.names.count(feature.name)
        if occurrences == 0:
            problems.append(
                f"The model needs the column {name!r}. {suggestion(name, schema.names)}"
            )
        elif occurrences > 1:
            problems.append(f"The table has {occurrences} columns named {name!r}.")
        elif not _accepts_type(feature, schema.field(name).type):
            problems.append(
                f"Column {name!r} has type {schema.field(name).type}, but was a "
                f"{feature.kind} in the fit."
            )
    raise_all(problems)


def _accepts_type(feature: Feature, dtype: pa.DataType) -> bool:
    """Return whether a column of this type can be read as the fitted feature."""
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
