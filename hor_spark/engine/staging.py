"""Rows to blocks: staging encodes the features, and packing turns their codes into bins.

A packed block holds, with rows on the last axis:

    bins     uint8 [feature, row]
    cell     uint16, the row's place in stratum × arm × outcome
    count    int64, if rows stand for several
    treated  float64, if the treatment is a probability
    score    uint16, the discount score in 1/`SCORE_STEPS`, in a robust fit
    key      uint64, if the fit makes random choices
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from hor_spark.engine.base import Block, Tally
from hor_spark.engine.census import labelled
from hor_spark.engine.design import Design
from hor_spark.engine.keys import column_keys, position_keys
from hor_spark.engine.sketches import CategorySketch, NumberSketch
from hor_spark.model.bins import Feature
from hor_spark.model.values import Kind, floats
from hor_spark.spellings import as_flag
from hor_spark.stats.cells import Array

SCORE_STEPS = 65_535
UNSCORED = "\0unscored"  # the summary of unbought rows without a score; no feature has this name


def score_steps(scores: Array) -> Array:
    """Scores as uint16. Rounding down keeps every scenario under its true cap."""
    return np.floor(scores * SCORE_STEPS).astype(np.uint16)


def bought(block: Block) -> Array:
    return (block["cell"] & 1).astype(bool)


@dataclass(frozen=True)
class RowStager:
    design: Design
    treatment: str
    outcome: str
    features: dict[str, Kind]
    count: str | None = None
    score: str | None = None
    key: tuple[str, ...] | None = None  # () takes the row's position, and None makes no keys

    @property
    def columns(self) -> list[str]:
        roles = (self.treatment, self.outcome, self.count, self.score, *(self.key or ()))
        return list(dict.fromkeys([*self.features, *filter(None, roles)]))

    def __call__(
        self, chunks: Iterable[pa.Table], partition: int, summaries: dict[str, Any]
    ) -> Iterator[Block]:
        position = 0
        for chunk in chunks:
            block, keep = self._roles(chunk)
            if self.key:
                block["key"] = column_keys(chunk, self.key)
            elif self.key is not None:
                block["key"] = position_keys(partition, position, chunk.num_rows)
            position += chunk.num_rows
            if not keep.any():
                continue
            if not keep.all():
                block, chunk = {k: v[keep] for k, v in block.items()}, chunk.filter(keep)
            if self.score:
                scores = floats(chunk[self.score])
                unscored = np.isnan(scores) & ~bought(block)
                summaries.setdefault(UNSCORED, Tally()).total += int(unscored.sum())
                block["score"] = score_steps(np.nan_to_num(scores))
            counts = block.get("count", np.ones(chunk.num_rows, dtype=np.int64))
            block["staged"] = {}
            for name, kind in self.features.items():
                blank = CategorySketch() if kind == "category" else NumberSketch()
                block["staged"][name] = summaries.setdefault(name, blank).add(chunk[name], counts)
            yield block

    def _roles(self, chunk: pa.Table) -> tuple[Block, Array]:
        """The block's arrays that come from the treatment, outcome and count; the rows to keep."""
        codes, labels = labelled(chunk[self.outcome])
        flags = [None if label is None else as_flag(label) for label in labels]
        outcome = np.array([-1 if flag is None else flag for flag in flags], dtype=np.int16)[codes]
        codes, labels = labelled(chunk[self.treatment])
        arm = np.array([self.design.arm_of.get(label, -1) for label in labels], np.int16)[codes]
        if self.design.ambiguous:
            arm[outcome == 0] = 0
        keep = (arm >= 0) & (outcome >= 0)
        block: Block = {"cell": (arm * 2 + outcome).astype(np.uint16)}
        if self.design.fractional:
            block["treated"] = floats(chunk[self.treatment])
        if self.count:
            block["count"] = floats(chunk[self.count]).astype(np.int64)
            keep &= block["count"] > 0
        return block, keep


def pack(features: tuple[Feature, ...], staged: Block) -> Block:
    block = {name: array for name, array in staged.items() if name != "staged"}
    block["bins"] = np.empty((len(features), len(block["cell"])), dtype=np.uint8)
    for bins, feature in zip(block["bins"], features, strict=True):
        codes, dictionary = staged["staged"][feature.name]
        feature.bin(dictionary).take(codes, out=bins, mode="clip")
    return block
