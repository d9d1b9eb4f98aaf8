"""Reading the weekly purchases of receipts, and shuffling them into whole categories."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from hor_spark.engine.base import Summaries
from hor_spark.engine.block import Block
from hor_spark.engine.keys import Purpose, column_keys, uniform
from hor_spark.engine.ranges import in_ranges
from hor_spark.estimation.market.category import FOLDS, Category
from hor_spark.model.bins import Feature
from hor_spark.model.values import floats, is_missing
from hor_spark.stats.cells import Array

_AMOUNTS = ("_regular", "_paid", "_units", "_cost")
_STAND_IN_CATEGORIES = 64  # without categories, products are dealt into this many groups


@dataclass(frozen=True)
class WeeklyStager:
    """The `Stager` of the table that `clickstream/receipts/tables.py` writes."""

    features: tuple[Feature, ...]
    present: tuple[str, ...]  # those of them that the table has. The others get bin 0.
    category: str | None
    seed: int
    yields: bool = True

    @property
    def columns(self) -> list[str]:
        keys = "user_id", "item_id", "_store", "_week", "_trips", "_discounted"
        return list(
            dict.fromkeys([*keys, *_AMOUNTS, *self.present, *filter(None, [self.category])])
        )

    def sketching_only(self) -> "WeeklyStager":
        return replace(self, yields=False)

    def packing(self, features: tuple[Feature, ...]) -> "WeeklyStager":
        return self

    def __call__(
        self, chunks: Iterable[pa.Table], partition: int, summaries: Summaries, position: int = 0
    ) -> Iterator[Block]:
        for chunk in chunks if self.yields else ():
            if self.category:
                chunk = chunk.filter(~is_missing(chunk[self.category]))
            if chunk.num_rows:
                yield self._block(chunk)

    def _block(self, chunk: pa.Table) -> Block:
        bins = np.zeros((len(self.features), chunk.num_rows), dtype=np.uint8)
        for feature_bins, feature in zip(bins, self.features, strict=True):
            if feature.name in self.present:
                feature_bins[:] = feature.bin(chunk[feature.name])
        user, product = column_keys(chunk, ["user_id"]), column_keys(chunk, ["item_id", "_store"])
        regular, paid, units, cost = (floats(chunk[name]) for name in _AMOUNTS)
        return Block(cell=np.zeros(chunk.num_rows, dtype=np.uint16), bins=bins).with_columns(
            category=self._categories(chunk, product),
            user=user,
            fold=(uniform(user, self.seed, Purpose.WITNESS) * FOLDS).astype(np.uint8),
            product=product,
            week=floats(chunk["_week"]).astype(np.int32),
            trips=floats(chunk["_trips"]).astype(np.float32),
            discounted=floats(chunk["_discounted"]).astype(np.float32),
            amounts=np.array([regular - paid, units, regular, cost]),
        )

    def _categories(self, chunk: pa.Table, product: Array) -> Array:
        if self.category:
            return column_keys(chunk, [self.category])
        return product % np.uint64(_STAND_IN_CATEGORIES)


@dataclass(frozen=True)
class Categories:
    """The rows of one range of categories, in an order that depends on the data alone.

    Their floating-point sums are therefore the same however the table was partitioned.
    """

    number: int
    rows: Block
    weeks: int

    def __iter__(self) -> Iterator[Category]:
        keys = self.rows["category"]
        starts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]])
        for start, stop in zip(starts, [*starts[1:], len(keys)], strict=True):
            yield Category(self.rows.take(slice(start, stop)), self.weeks)


@dataclass(frozen=True)
class ByCategory:
    """The shuffle (a `Regrouping`) that gives each range its `Categories`."""

    ranges: int
    weeks: int

    def scatter(self, blocks: Iterable[Block]) -> Iterator[tuple[int, int, Any]]:
        return ((number, 0, block) for number, block in in_ranges(blocks, "category", self.ranges))

    def receive(self, number: int, parcels: Iterator[tuple[int, Any]]) -> Iterator[Categories]:
        rows = Block.joined([block for _, block in parcels])
        order = np.lexsort([rows[name] for name in ("week", "product", "user", "category")])
        yield Categories(number, rows.take(order), self.weeks)
