"""Rows to blocks: staging encodes the features, and packing turns their codes into bins.

A packed block holds, with rows on the last axis:

    bins      uint8 [feature, row]; confounders follow the features
    cell      uint16, the row's place in stratum × arm × outcome
    count     int64, if rows stand for several
    weight    float64, if rows have weights
    value     float64, a numeric outcome less its origin
    treated   float64, if the treatment is a probability
    score     uint16, the discount score in 1/`SCORE_STEPS`, in a robust fit
    reference uint16, likewise, if a column is the reference
    amounts   float32 [amount, row]: the price, the paid price and any cost
    clusters  uint64 [column, row], the keys of the row's clusters
    key       uint64, the row's own key, if the fit makes random choices
    search, held   integers, the rows that it adds to each part of a holdout
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from hor_spark.engine.base import Block, Tally
from hor_spark.engine.census import RoleColumns, amount_values, labelled, outcome_values
from hor_spark.engine.kernels import kernels
from hor_spark.engine.keys import column_keys, position_keys
from hor_spark.engine.sketches import CategorySketch, NumberSketch
from hor_spark.fit.design import Design
from hor_spark.model.bins import Feature
from hor_spark.model.values import Kind, floats, plain
from hor_spark.stats.cells import Array

SCORE_STEPS = 65_535


def lacking(role: str) -> str:
    """The name of the summary that counts rows without this value. No feature has it."""
    return f"\0{role}"


def score_steps(scores: Array) -> Array:
    """Scores as uint16. Rounding down keeps every scenario under its true cap."""
    return np.floor(scores * SCORE_STEPS).astype(np.uint16)


def _search(cuts: Array, values: Array, missing: Array) -> Array:
    return kernels().search_bins(cuts, values, missing)


def bought(block: Block) -> Array:
    return (block["cell"] & 1).astype(bool)


@dataclass(frozen=True)
class RowStager:
    design: Design
    roles: RoleColumns
    features: dict[str, Kind]
    key: tuple[str, ...] | None = None  # () takes the row's position, and None makes no keys
    fixed: tuple[Feature, ...] = ()  # binned at once, since no sketch of these rows has their cuts
    yields: bool = True

    @property
    def columns(self) -> list[str]:
        names = [
            *(f.name for f in self.fixed),
            *self.features,
            *self.roles.counted,
            *self.roles.cluster,
            *(self.key or ()),
        ]
        return list(dict.fromkeys(names))

    def surveying(self) -> "RowStager":
        return replace(self, key=None, fixed=(), yields=False)

    def packing(self, features: tuple[Feature, ...]) -> "RowStager":
        return replace(self, features={}, fixed=(*self.fixed, *features))

    def __call__(
        self, chunks: Iterable[pa.Table], partition: int, summaries: dict[str, Any]
    ) -> Iterator[Block]:
        position = 0
        for chunk in chunks:
            block, keep = self._cells(chunk)
            if self.key:
                block["key"] = column_keys(chunk, self.key)
            elif self.key is not None:
                block["key"] = position_keys(partition, position, chunk.num_rows)
            position += chunk.num_rows
            if not keep.any():
                continue
            if not keep.all():
                block, chunk = {k: v[keep] for k, v in block.items()}, chunk.filter(keep)
            counts = block.get("count", np.ones(chunk.num_rows, dtype=np.int64))
            for role, absent in self._add_optional(chunk, block):
                summaries.setdefault(lacking(role), Tally()).total += int(counts[absent].sum())
            block["staged"] = {}
            block["bins"] = [feature.bin(chunk[feature.name], _search) for feature in self.fixed]
            for name, kind in self.features.items():
                blank = CategorySketch() if kind == "category" else NumberSketch()
                block["staged"][name] = summaries.setdefault(name, blank).add(chunk[name], counts)
            if self.yields:
                yield block

    def _cells(self, chunk: pa.Table) -> tuple[Block, Array]:
        """The arrays that say what each row adds to which cell, and the rows to keep."""
        design, roles = self.design, self.roles
        block: Block = {}
        values = outcome_values(chunk[roles.outcome])
        if roles.numeric_outcome:
            block["value"] = values - design.origin
        codes, labels = labelled(chunk[roles.treatment])
        arm = np.array([design.arm_of.get(label, -1) for label in labels], np.int32)[codes]
        if design.unbought == "audit":
            arm[(values == 0) & (arm < 0)] = len(design.arms)
        elif design.unbought:
            arm[values == 0] = 0
        keep = (arm >= 0) & ~np.isnan(values)
        if roles.strata:
            arm += design.strata.searchsorted(column_keys(chunk, roles.strata)) * design.arm_places
        block["cell"] = (arm * 2 + (values != 0)).astype(np.uint16)
        if design.fractional:
            block["treated"] = floats(chunk[roles.treatment])
        if roles.count:
            block["count"] = floats(chunk[roles.count]).astype(np.int64)
            keep &= block["count"] > 0
        if roles.weight:
            block["weight"] = floats(chunk[roles.weight])
            keep &= block["weight"] > 0
        return block, keep

    def _add_optional(self, chunk: pa.Table, block: Block) -> Iterator[tuple[str, Array]]:
        """Add scores, amounts and clusters. Yields each role with the rows that lack its value."""
        for role, name in self.roles.probabilities.items():
            values = floats(chunk[name])
            block[role.removesuffix("_column")] = score_steps(np.nan_to_num(values))
            yield role, np.isnan(values) & ~bought(block)
        if amounts := self.roles.amounts.values():
            block["amounts"] = np.stack(
                [amount_values(chunk, a) for a in amounts], dtype=np.float32
            )
        if self.roles.cluster:
            block["clusters"] = np.stack([column_keys(chunk, [c]) for c in self.roles.cluster])
        for name in self.roles.cluster:
            absent = plain(chunk[name]).is_null(nan_is_null=True)
            yield "cluster", absent.to_numpy(zero_copy_only=False)


def pack(features: tuple[Feature, ...], staged: Block) -> Block:
    """The sketched features' bins follow the fixed ones'."""
    block = {name: array for name, array in staged.items() if name != "staged"}
    fixed = len(staged["bins"])
    block["bins"] = np.empty((fixed + len(features), len(block["cell"])), dtype=np.uint8)
    for bins, own in zip(block["bins"], staged["bins"], strict=False):
        bins[:] = own
    for bins, feature in zip(block["bins"][fixed:], features, strict=True):
        codes, dictionary = staged["staged"][feature.name]
        feature.bin(dictionary, _search).take(codes, out=bins, mode="clip")
    return block
