"""Rows to blocks: staging encodes the features, and packing turns their codes into bins.

A block gets those of these columns that the fit has a use for:

    count        int64: how many rows each one stands for
    weight       float64
    outcome      float64: a numeric outcome, less its origin
    probability  float64: a treatment that is a probability
    dose         float64: a treatment that is a number, or a price's logarithm
    exposure     float64
    amounts      float64 [amount, row]: prices, costs and quantities as the table gives them
    score        uint16: the chance that a purchase had a discount, in steps of 1/`SCORE_STEPS`
    reference    uint16: the user's own guess of that chance for an unbought row, likewise
    clusters     uint64 [column, row]: the keys of the row's clusters
    market       uint64: the key of the rows that it competes with
    key          uint64: the row's own key, for random draws
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pyarrow as pa

from hor_spark.engine.base import Summaries, Tally
from hor_spark.engine.block import Block, score_steps
from hor_spark.engine.coding import CellCoding
from hor_spark.engine.kernels import kernels
from hor_spark.engine.keys import column_keys, mix, position_keys
from hor_spark.engine.profile import RoleColumns, amount_values, dose_values, outcome_values
from hor_spark.engine.sketches import CategorySketch, NumberSketch
from hor_spark.model.bins import Feature
from hor_spark.model.values import Kind, any_missing, floats, parts_of
from hor_spark.stats.cells import Array


def lacking(role: str) -> str:
    """Return the key of the summary that counts rows missing this role's value.

    It starts with a NUL character, so that it cannot clash with a feature's name.
    """
    return f"\0{role}"


def _search(cuts: Array, values: Array, missing: Array) -> Array:
    return kernels().search_bins(cuts, values, missing)


class ColumnReader(Protocol):
    """Adds to each block the extra columns that a design needs from the table."""

    @property
    def columns(self) -> Sequence[str]: ...

    def __call__(self, chunk: pa.Table, block: Block) -> Block: ...


@dataclass(frozen=True)
class RowStager:
    """The `Stager` of a fit: drops unusable rows, codes cells, and bins or sketches features."""

    coding: CellCoding
    roles: RoleColumns
    binned: tuple[Feature, ...]  # the columns whose bins are known already
    sketched: dict[str, Kind]  # those whose bins will follow from their sketches
    key: tuple[str, ...] | None = None  # () takes the row's position, and None makes no keys
    readers: tuple[ColumnReader, ...] = ()
    market: tuple[str, ...] = ()
    yields: bool = True  # False only fills the summaries, and yields no blocks

    @property
    def columns(self) -> list[str]:
        names = [
            *(feature.name for feature in self.binned),
            *self.sketched,
            *self.roles.counted,
            *parts_of(*self.roles.cluster),
            *self.roles.row_id,
            *(self.key or ()),
            *self.market,
            *(name for reader in self.readers for name in reader.columns),
        ]
        return list(dict.fromkeys(names))

    def sketching_only(self) -> "RowStager":
        return replace(self, key=None, binned=(), readers=(), market=(), yields=False)

    def packing(self, features: tuple[Feature, ...]) -> "RowStager":
        return replace(self, sketched={}, binned=(*self.binned, *features))

    def __call__(
        self, chunks: Iterable[pa.Table], partition: int, summaries: Summaries, position: int = 0
    ) -> Iterator[Block]:
        for features in chunks:
            chunk = self.roles.repairs(features)
            block, keep = self._cells(chunk)
            block = block.with_columns(
                key=self._keys(features, partition, position),
                clusters=self._clusters(chunk, partition, position) if self.yields else None,
                market=self._markets(chunk, partition, position),
            )
            position += chunk.num_rows
            if not keep.any():
                continue
            if not keep.all():
                block, is_repaired, chunk = (
                    block.take(keep),
                    chunk is not features,
                    chunk.filter(keep),
                )
                features = features.filter(keep) if is_repaired else chunk
            counts = block.counts
            for role, absent in self._absent(chunk, block):
                summaries.setdefault(lacking(role), Tally()).total += int(counts[absent].sum())
            encoded = {}
            for name, kind in self.sketched.items():
                blank = CategorySketch() if kind == "category" else NumberSketch()
                encoded[name] = summaries.setdefault(name, blank).add(features[name], counts)
            if self.yields:
                bins = self._known_bins(features)
                yield replace(self._with_columns(chunk, block), bins=bins, encoded=encoded)

    def _cells(self, chunk: pa.Table) -> tuple[Block, Array]:
        """Return a block of cell codes and numeric role columns, and a mask of usable rows."""
        coding, roles = self.coding, self.roles
        outcome = outcome_values(chunk[roles.outcome])
        cell, keep = coding.cells(chunk, roles, outcome)
        block = Block(cell=cell, bins=np.empty((0, len(cell)), dtype=np.uint8)).with_columns(
            outcome=outcome - coding.origin if roles.numeric_outcome else None,
            probability=floats(chunk[roles.treatment]) if coding.fractional else None,
            dose=np.nan_to_num(dose_values(chunk, roles)) if roles.dose else None,
            exposure=floats(chunk[roles.exposure]) if roles.exposure else None,
            count=floats(chunk[roles.count]).astype(np.int64) if roles.count else None,
            weight=floats(chunk[roles.weight]) if roles.weight else None,
        )
        if "count" in block:
            keep &= block["count"] > 0
        for _, applies in roles.unusable(chunk):
            keep &= ~applies
        return block, keep

    def _keys(self, chunk: pa.Table, partition: int, position: int) -> Array | None:
        if self.key is None:
            return None
        if self.key:
            return column_keys(chunk, self.key)
        return position_keys(partition, position, chunk.num_rows)

    def _clusters(self, chunk: pa.Table, partition: int, position: int) -> Array | None:
        """Return the keys [column, row] of the rows' clusters. A row without one is its own."""
        clusters = []
        for names in map(parts_of, self.roles.cluster):
            keys = column_keys(chunk, names)
            if (is_blank := any_missing(chunk, names)).any():
                own = position_keys(partition, position, chunk.num_rows)
                own = column_keys(chunk, self.roles.row_id) if self.roles.row_id else own
                keys = np.where(is_blank, mix(own, keys), keys)
            clusters.append(keys)
        return np.stack(clusters) if clusters else None

    def _markets(self, chunk: pa.Table, partition: int, position: int) -> Array | None:
        """Return the keys of the rows' markets. A row that lacks a value competes with none."""
        if not self.market:
            return None
        is_blank = any_missing(chunk, self.market)
        own = position_keys(partition, position, chunk.num_rows)
        return np.where(is_blank, own, column_keys(chunk, self.market))

    def _known_bins(self, features: pa.Table) -> Array:
        bins = np.empty((len(self.binned), features.num_rows), dtype=np.uint8)
        for feature_bins, feature in zip(bins, self.binned, strict=True):
            feature_bins[:] = feature.bin(features[feature.name], _search)
        return bins

    def _absent(self, chunk: pa.Table, block: Block) -> Iterator[tuple[str, Array]]:
        """Yield each role with the rows that need its value and lack it."""
        for role, name in self.roles.probabilities.items():
            yield role, np.isnan(floats(chunk[name])) & ~block.bought
        for entry in self.roles.cluster:
            yield "cluster", any_missing(chunk, parts_of(entry))

    def _with_columns(self, chunk: pa.Table, block: Block) -> Block:
        """Return the block with any scores and amounts, and the design's own columns."""
        roles = self.roles
        steps = {
            role: score_steps(np.nan_to_num(floats(chunk[name])))
            for role, name in roles.probabilities.items()
        }
        amounts = [amount_values(chunk, amount) for amount in roles.amounts.values()]
        for reader in self.readers:
            block = reader(chunk, block)
        return block.with_columns(
            score=steps.get("score_column"),
            reference=steps.get("reference"),
            amounts=np.stack(amounts) if amounts else None,
        )


def pack(features: tuple[Feature, ...], staged: Block) -> Block:
    """Bin a staged block's encoded features, and append them to the bins that it already has."""
    known = len(staged.bins)
    bins = np.empty((known + len(features), len(staged)), dtype=np.uint8)
    bins[:known] = staged.bins
    for feature_bins, feature in zip(bins[known:], features, strict=True):
        codes, dictionary = staged.encoded[feature.name]
        feature.bin(dictionary, _search).take(codes, out=feature_bins, mode="clip")
    return replace(staged, bins=bins, encoded={})
