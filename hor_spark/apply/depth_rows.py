"""What a table's rows would sell without any discount, summed by segment and by any other keys."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pyarrow as pa

from hor_spark.apply.score import check_features, feature_uses
from hor_spark.checks import names
from hor_spark.engine.base import Source
from hor_spark.engine.keyed_sums import looked_up
from hor_spark.engine.keys import column_keys
from hor_spark.engine.profile import amount_values, outcome_values
from hor_spark.errors import InputError, raise_all, suggestion
from hor_spark.estimation.depth.regular_price import FURTHEST
from hor_spark.io.tables.opening import Data, open_source
from hor_spark.io.tables.request import Request, Use, Written
from hor_spark.model.amounts import LARGEST, columns_of
from hor_spark.model.tree import FittedModel
from hor_spark.model.values import floats, parts_of
from hor_spark.options import FitOptions
from hor_spark.policy.baseline import Fitted, completed, fitted_sums, row_sums
from hor_spark.policy.depth_curves import Curve, curves_of
from hor_spark.policy.offer_rule import HIGHEST_COST_SHARE
from hor_spark.stats.cells import Array, divide

SEGMENT = "\0segment"  # no column of a table starts with NUL
_DEPTHS = -1.0, 0.95  # a row whose prices imply a depth outside these has a mistyped one
_WILD_PRICE = 1_000  # so has a row whose price is this many times its segment's mean
_FEWEST_PERIODS = 5  # with fewer rows for a product, its highest price may be a discounted one
_BITS = 36  # of a sum's 53 that are kept

# Gives the keys by which to sum a chunk, from the chunk and its rows' segments and cost shares.
Keys = Callable[[pa.Table, Array, Array], dict[str, Array | pa.Array]]


@dataclass(frozen=True)
class Summed:
    """A table of keys, and then of numbers that add up, or whose maximum counts."""

    table: pa.Table
    keys: tuple[str, ...]
    how: str = "sum"

    @classmethod
    def of(cls, keys: dict[str, Array | pa.Array], values: Array, how: str = "sum") -> Self:
        table = pa.table(keys | {f"\0{index}": own for index, own in enumerate(values)})
        return cls(table, tuple(keys), how)._grouped()

    def _grouped(self) -> Self:
        by_position = self.table.rename_columns(list(map(str, range(self.table.num_columns))))
        keys, values = np.split(by_position.column_names, [len(self.keys)])
        sums = by_position.group_by(keys.tolist()).aggregate([(own, self.how) for own in values])
        sums = sums.select([*keys, *(f"{own}_{self.how}" for own in values)])
        sums = sums.sort_by([(key, "ascending") for key in keys])
        return replace(self, table=sums.rename_columns(self.table.column_names))

    def merge(self, other: Self) -> Self:
        return replace(self, table=pa.concat_tables([self.table, other.table]))._grouped()

    def __getitem__(self, key: str) -> Array:
        return self.table[key].to_numpy()

    @property
    def values(self) -> Array:
        """The numbers [value, key], rounded so that the order of summing does not show."""
        digits, exponents = np.frexp([c.to_numpy() for c in self.table.columns[len(self.keys) :]])
        return np.asarray(np.ldexp(np.rint(np.ldexp(digits, _BITS)), exponents - _BITS))


@dataclass(frozen=True)
class _Highest:
    """Each product's highest price, for a fit that was not told the regular one."""

    treatment: str
    product: tuple[str, ...]
    keys: Array
    prices: Array

    @classmethod
    def of(cls, source: Source, options: FitOptions) -> Self:
        assert options.treatment
        named = (
            e for e in options.within if any(names.is_named(n, names.PRODUCT) for n in parts_of(e))
        )
        product = parts_of(*[*named, *options.within][:1])
        _require(source.schema, {options.treatment: "the price"} | dict.fromkeys(product, "within"))
        table, columns = (
            cls(options.treatment, product, np.empty(0), np.empty(0)),
            [options.treatment, *product],
        )
        if logs := source.summarize(columns, table._log_sums):
            rows, total = logs.values
            if np.median(rows) < _FEWEST_PERIODS:
                raise InputError(
                    "This table has too few rows for each product to show its regular price. Name "
                    "the column that holds it under price."
                )
            table = replace(table, keys=logs["key"], prices=np.exp(divide(total, rows) + FURTHEST))
        highest = source.summarize(columns, table._plausible)
        return replace(table, prices=highest.table.columns[1].to_numpy()) if highest else table

    def _log_sums(self, chunk: pa.Table) -> Summed:
        price = floats(chunk[self.treatment])
        logs = np.array([price > 0, np.log(np.where(price > 0, price, 1))])
        return Summed.of({"key": column_keys(chunk, self.product)}, logs)

    def _plausible(self, chunk: pa.Table) -> Summed:
        price = floats(chunk[self.treatment])
        prices = np.where(price < self(chunk), price, 0)[None]
        return Summed.of({"key": column_keys(chunk, self.product)}, prices, "max")

    def __call__(self, chunk: pa.Table) -> Array:
        return looked_up(self.keys, self.prices, column_keys(chunk, self.product), np.nan)


@dataclass(frozen=True)
class BaselineReader:
    """Reads each row's segment, price, cost and sales without a discount.

    Sales at another depth are brought to the regular price along the segment's curve. A row that
    shows none sells as much as the segment's rows did in the fit.
    """

    model: FittedModel
    options: FitOptions  # with the new table's columns and prices
    columns: tuple[str, ...]  # those to read
    curves: Sequence[Curve]
    usual: Array  # [3, segment]: see `_usual`
    highest: _Highest | None

    @property
    def has_sales(self) -> bool:
        return self.options.outcome in self.columns

    def summed(self, keys: Keys, chunk: pa.Table) -> Summed:
        """Return the sums of the chunk's `row_sums`."""
        model, options = self.model, self.options
        outside = model.scope.outside(model.used_features(), chunk)
        is_outside = np.any([np.zeros(chunk.num_rows, bool), *outside.values()], axis=0)
        segment = np.where(is_outside, len(self.curves) - 1, model.assign(chunk))
        usual_units, usual_sold, usual_price = self.usual[:, segment]

        price = self.highest(chunk) if self.highest else amount_values(chunk, options.price or 1.0)
        depth = self._depths(chunk, price)
        is_mistyped = (depth < _DEPTHS[0]) | (depth > _DEPTHS[1])
        is_price = (price > 0) & (price < np.nan_to_num(_WILD_PRICE * usual_price, nan=LARGEST))
        share = np.full(chunk.num_rows, 1 - (options.margin or 1))
        if options.unit_cost is not None:
            share = divide(amount_values(chunk, options.unit_cost), price)
        share = np.where((share >= 0) & (share <= HIGHEST_COST_SHARE), share, np.nan)
        price = np.where(is_price & ~is_mistyped, price, np.nan)

        sold = outcome_values(chunk[options.outcome]) if self.has_sales else price * np.nan
        exposure = np.nan_to_num(self._numbers(options.exposure, chunk)).clip(0)
        units, is_shown = np.tile(usual_units * exposure, (3, 1)), sold >= 0
        for index, curve in enumerate(self.curves):
            rows = is_shown & (segment == index)
            units[:, rows] = sold[rows] / curve.sales(np.nan_to_num(depth * ~is_mistyped)[rows])
        sold = np.where(is_shown, sold, usual_sold * exposure)
        if not ((counts := self._numbers(options.count, chunk)) >= 0).all():
            raise InputError(f"count column {options.count!r} must hold whole numbers from 0 up.")
        by = keys(chunk, segment, share) | {SEGMENT: segment}
        return Summed.of(by, row_sums(counts, units, sold, price, share))

    def _numbers(self, name: str | None, chunk: pa.Table) -> Array:
        """Return a column that the table may lack, or else ones."""
        return floats(chunk[name]) if name in self.columns else np.ones(chunk.num_rows)

    def _depths(self, chunk: pa.Table, price: Array) -> Array:
        """Return the share off at which each row sold. Without a column for that, it is 0."""
        options, scale = self.options, self.curves[0].scale
        if options.depth in self.columns:
            return scale.depth(-floats(chunk[options.depth]))
        shown = options.paid_price if options.unbought and scale.of_price else options.treatment
        if shown not in self.columns:
            return np.zeros(chunk.num_rows)
        return 1 - divide(floats(chunk[shown]), price) if scale.of_price else floats(chunk[shown])


@dataclass(frozen=True)
class DepthRows:
    """An open table that a policy of depths can value."""

    source: Source
    reader: BaselineReader

    def summed(self, keys: Keys, columns: Sequence[str]) -> Summed:
        """Return the sums by segment and by `keys`, which read these `columns`."""
        read = list(dict.fromkeys([*self.reader.columns, *columns])) or self.source.schema.names[:1]
        if not (summed := self.source.summarize(read, partial(self.reader.summed, keys))):
            raise InputError("The table has no rows.")
        return summed


def _require(schema: pa.Schema, roles: dict[str, str]) -> None:
    raise_all(
        [
            f"The table has no column {name!r} ({role}). {suggestion(name, schema.names)}"
            for name, role in roles.items()
            if name not in schema.names
        ]
    )


@contextmanager
def open_depth_rows(
    model: FittedModel, data: Data, options: FitOptions, keys: Sequence[str], by: Sequence[str] = ()
) -> Iterator[DepthRows]:
    """Open a table with the model's features and the options' prices and costs.

    It must have the columns `by`, and may have those of `keys`.
    """
    amounts = {
        name: role for role in ("price", "unit_cost") for name in columns_of(getattr(options, role))
    }
    is_hidden_price = options.unbought and options.estimand.dose and options.estimand.dose.of_price
    depths = (
        [options.depth, *columns_of(options.paid_price)] if is_hidden_price else [options.treatment]
    )
    numbers = [*amounts, *filter(None, [*depths, options.count, options.exposure])]
    uses = (
        dict.fromkeys([*keys, *by, *parts_of(*options.within)], Use.KEPT)
        | {str(options.outcome): Use.VALUE}
        | dict.fromkeys(numbers, Use.ORDERED)
        | feature_uses(model, model.action_features())
    )
    request = Request(uses, Use.TEXT, Written.of(options))
    with open_source(data, options.engine, request, holds="nothing") as source:
        check_features(model.action_features(), source.schema)
        _require(source.schema, amounts | dict.fromkeys(by, "by"))
        highest = None if options.price is not None else _Highest.of(source, options)
        wanted = [feature.name for feature in model.action_features()]
        wanted += [*numbers, str(options.outcome), *(highest.product if highest else ())]
        columns = tuple(name for name in dict.fromkeys(wanted) if name in source.schema.names)
        usual = _usual(fitted_sums(model, vars(options)), options.exposure in columns)
        if np.isnan(usual[0]).any():
            _require(source.schema, {str(options.outcome): "the units sold"})
        usual[:2] = np.nan_to_num(usual[:2])
        reader = BaselineReader(model, options, columns, curves_of(model), usual, highest)
        yield DepthRows(source, reader)


def _usual(fitted: Fitted, per_exposure: bool) -> Array:
    """Return a row's mean units without a discount, units sold and regular price in the fit.

    They are [3, segment], and NaN if unknown. A last segment has all rows' means, for the rows out
    of scope.
    """
    sums, size = (np.c_[own, own.sum(axis=1)] for own in (fitted.sums, fitted.exposure[None]))
    baseline, _ = completed(sums, np.arange(sums.shape[1]))
    size = size[0] if per_exposure else baseline.rows
    units, price = divide(baseline.units, size, 0.0), divide(baseline.regular[0], baseline.units)
    sold = units * (1 + divide(baseline.lifted, baseline.regular[0], 0.0))
    return np.array([units, sold, np.where(price > 0, price, np.nan)])
