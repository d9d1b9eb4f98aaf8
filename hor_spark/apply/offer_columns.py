"""Adding a policy's offers and ranks to rows whose segments are known, on either engine."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.errors import raise_all, suggestion
from hor_spark.io.tables.request import Use
from hor_spark.model.values import floats, kind_of, plain
from hor_spark.policy.offer_rule import ORDER_DIGITS, Draws, OfferRule
from hor_spark.report.offer_sql import RANK, OfferSql
from hor_spark.report.sql import DIALECTS
from hor_spark.stats.cells import Array

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

GROUP = "_hor_group"  # a row's segment or band, as a double that is null if it is withheld
_POSITION, _PRIORITY, _ORDER, _RANGE, _BEFORE = (f"_hor_{i}" for i in range(5))
_RANGE_DIGITS = 2  # Spark ranks each group's rows in 256 ranges, so that no task gets all
_UNRANKED = np.iinfo(np.int64).max


def draws_for(draws: Draws, choices: Sequence[tuple[str, ...]], schema: pa.Schema) -> Draws:
    """Return the draws by the first of the `choices` of id whose columns the table has.

    Times are no part of an id here, since engines write them differently.
    """
    _require(schema, choices[0] if draws.is_stated else ())
    present = (ids for ids in choices if ids and set(ids) <= set(schema.names))
    types = {name: schema.field(name).type for name in next(present, ())}
    ids = [
        name for name, dtype in types.items() if kind_of(dtype) in ("number", "category", "date")
    ]
    floating = frozenset(name for name in ids if pa.types.is_floating(types[name]))
    return replace(draws, ids=tuple(ids), floating=floating)


def _require(schema: pa.Schema, names: Sequence[str]) -> None:
    missing = (name for name in names if name not in schema.names)
    raise_all(
        [f"The policy needs the column {n!r}. {suggestion(n, schema.names)}" for n in missing]
    )


def offer_uses(rule: OfferRule) -> dict[str, Use]:
    """Return how a reader should parse the columns that the rule may read."""
    ids = {name: Use.KEPT for choice in rule.id_choices for name in choice}
    return ids | dict.fromkeys(rule.amount_columns, Use.NUMBER)


def _for_table(rule: OfferRule, schema: pa.Schema) -> OfferRule:
    """Return the rule with the table's ids, or else its positions. Raise if it lacks an amount."""
    _require(schema, rule.amount_columns)
    draws = draws_for(rule.draws, rule.id_choices, schema)
    return replace(rule, draws=draws if draws.ids else replace(draws, ids=(_POSITION,)))


class OfferColumns:
    """Computes the columns for tables in memory, which may be the batches of one file.

    A rank depends on all rows. So pass each batch to `meet` first, and then to the instance.
    """

    def __init__(self, rule: OfferRule) -> None:
        self._rule = rule
        self._met: list[Array] = []
        self._in_order = np.empty(0, np.int64)
        self._position = 0

    def meet(self, table: pa.Table, group: Array) -> None:
        self._met.append(_keys(self._computed(table, group, with_offers=False)))

    def rewind(self) -> None:
        """Start at the first row, and rank among the rows that were met."""
        self._position = 0
        if self._met:
            self._in_order, self._met = np.sort(np.concatenate(self._met)), []

    def __call__(self, table: pa.Table, group: Array) -> dict[str, pa.Array]:
        computed = self._computed(table, group, with_offers=True)
        keys = _keys(computed)
        in_order = self._in_order if len(self._in_order) else np.sort(keys)
        ranks = pa.array(in_order.searchsorted(keys) + 1, mask=keys == _UNRANKED)
        names = computed.column_names[2:]
        return {name: ranks if name == RANK else plain(computed[name]) for name in names}

    def _computed(self, table: pa.Table, group: Array, with_offers: bool) -> pa.Table:
        import duckdb

        rule, dialect = _for_table(self._rule, table.schema), DIALECTS["duckdb"]
        sql = OfferSql(rule, dialect, GROUP)
        expressions = {_PRIORITY: sql.priority(), _ORDER: f"CAST('0x' || {sql.order()} AS BIGINT)"}
        expressions |= sql.columns() | {RANK: "NULL"} if with_offers else {}
        columns = {name: plain(table[name]) for name in rule.draws.ids if name != _POSITION}
        columns |= {name: floats(table[name]) for name in rule.amount_columns}
        columns |= {GROUP: group, _POSITION: self._position + np.arange(len(group))}
        self._position += len(group)
        rows = pa.table({name: pa.array(own, from_pandas=True) for name, own in columns.items()})
        selected = ", ".join(f"{own} AS {dialect.name(name)}" for name, own in expressions.items())
        with duckdb.connect() as connection:
            return pa.table(connection.from_arrow(rows).project(selected))


def _keys(computed: pa.Table) -> Array:
    """Return the integers in whose order rows are ranked."""
    groups = pc.shift_left(computed[_PRIORITY].cast(pa.int64()), 4 * ORDER_DIGITS)
    return np.asarray(pc.fill_null(pc.add(groups, computed[_ORDER]), _UNRANKED))


def with_offers_on_spark(frame: "DataFrame", rule: OfferRule, schema: pa.Schema) -> "DataFrame":
    """Add the columns to a frame that has `GROUP`. A streaming one gets no ranks."""
    from pyspark.sql import Window
    from pyspark.sql import functions as F

    sql = OfferSql(rule := _for_table(rule, schema), DIALECTS["spark"], GROUP)
    if _POSITION in rule.draws.ids:
        frame = frame.withColumn(_POSITION, F.monotonically_increasing_id())
    expressions = sql.columns() | {RANK: "CAST(NULL AS BIGINT)"}
    expressions |= {_PRIORITY: sql.priority(), _ORDER: sql.order()}
    frame = frame.withColumns({name: F.expr(own) for name, own in expressions.items()})
    if not frame.isStreaming:
        frame = frame.withColumn(_RANGE, F.substring(_ORDER, 1, _RANGE_DIGITS))
        ranges, sizes = [_PRIORITY, _RANGE], F.col("count")
        so_far = F.sum(sizes).over(Window.partitionBy(_ORDER).orderBy(*ranges))
        starts = frame.where(F.col(_PRIORITY).isNotNull()).groupBy(*ranges).count()
        starts = starts.withColumn(_ORDER, F.length(_RANGE))  # one value, so one small partition
        starts = starts.select(*ranges, (so_far - sizes).alias(_BEFORE))
        in_range = F.rank().over(Window.partitionBy(*ranges).orderBy(_ORDER))
        frame = frame.join(F.broadcast(starts), ranges, "left")
        frame = frame.withColumn(RANK, F.col(_BEFORE) + in_range)
    return frame.drop(GROUP, _POSITION, _PRIORITY, _ORDER, _RANGE, _BEFORE)
