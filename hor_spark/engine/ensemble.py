"""A forest's effects for rows: sum the leaves' cell shares, then take the effect of the sums.

Averaging the trees' ratios would be wrong, because ratios are not collapsible.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pyarrow as pa

from hor_spark.engine.block import Block, present
from hor_spark.engine.draws import Part
from hor_spark.engine.kernels import kernels, leaves
from hor_spark.model.bins import Feature
from hor_spark.model.forest import Forest
from hor_spark.model.router import Router
from hor_spark.stats.cells import Array
from hor_spark.stats.effects.base import Effect

_CELLS_AT_ONCE = 1 << 20


@dataclass(frozen=True)
class Ensemble:
    """A fitted forest in the form that executors apply."""

    router: Router
    shares: Array
    effect: Effect
    features: tuple[Feature, ...]

    @classmethod
    def of(cls, forest: Forest) -> Self:
        return cls(*forest.flat(), forest.effect, forest.features)

    def values(self, bins: Array, heard: Callable[[slice, int], Array] | None = None) -> Array:
        """Return the effects [row, treated arm], on the scale where they are compared.

        `heard` tells which of some rows a tree may speak for. Without it all trees speak.
        """
        step = max(1, _CELLS_AT_ONCE // self.shares[0].size)
        flat = self.shares.reshape(len(self.shares), -1)
        found = np.empty((bins.shape[1], self.shares.shape[2] - 1))
        for first in range(0, len(found), step):
            rows = slice(first, first + step)
            some = np.ascontiguousarray(bins[:, rows])
            total = np.zeros((some.shape[1], flat.shape[1]))
            for tree in range(len(self.router.roots)):
                leaf = leaves(self.router, some, tree)
                if heard:
                    leaf[~heard(rows, tree)] = -1
                kernels().add_rows(flat, leaf, total)
            found[rows] = self.effect.point(total.reshape(-1, *self.shares.shape[1:]))
        return found

    def edges(self, count: int) -> Array:
        """Return [treated arm, edge]: quantiles of the leaves' values, which span the rows'."""
        at_leaves = self.effect.point(self.shares).T
        known = [own[~np.isnan(own)] for own in at_leaves]
        return np.array(
            [np.quantile(own if len(own) else [0], np.linspace(0, 1, count)) for own in known]
        )

    def effects(self, table: pa.Table) -> Array:
        """Return [row, treated arm] on the natural scale. The table needs only used features."""
        bins = np.zeros((len(self.features), table.num_rows), dtype=np.uint8)
        inner = self.router.child != np.arange(len(self.router.child))
        for j in np.unique(self.router.feature[inner]):
            bins[j] = self.features[j].bin(table[self.features[j].name])
        return self.effect.natural(self.values(bins))

    def append(
        self, columns: list[str], names: list[str], batches: Iterable[pa.RecordBatch]
    ) -> Iterator[pa.RecordBatch]:
        """Add the effects to batches whose columns stand for `columns`."""
        for batch in batches:
            effects = effect_columns(names, self.effects(pa.table(batch.columns, names=columns)))
            added = [pa.array(values, from_pandas=True) for values in effects.values()]
            yield pa.record_batch([*batch.columns, *added], names=[*columns, *names])


def effect_columns(names: list[str], effects: Array) -> dict[str, Array]:
    """Return the best arm's effect under the first name, and each arm's under any others."""
    return dict(zip(names, [np.fmax.reduce(effects, axis=1), *effects.T], strict=False))


@dataclass(frozen=True)
class OutOfBagRanks:
    """Adds `rank` [treated arm, row]: 0 without an out-of-bag effect, and else its bin from 1."""

    ensemble: Ensemble
    part: Part | None  # None lets all trees speak
    edges: Array  # [treated arm, edge]

    def __call__(self, block: Block) -> Block:
        heard = partial(_out_of_bag, self.part, block) if self.part else None
        values = self.ensemble.values(block.bins, heard).T
        bins = [edges.searchsorted(own) + 1 for edges, own in zip(self.edges, values, strict=True)]
        return replace(block, rank=np.where(np.isnan(values), 0, bins).astype(np.uint16))


def _out_of_bag(part: Part, block: Block, rows: slice, tree: int) -> Array:
    return part.left_out(block.take(rows), tree)


def by_halves(arm: int, middle: int, block: Block) -> Array:
    """Return one column of bins: 0 without a rank, 1 up to `middle`, and 2 above it."""
    rank = present(block.rank)[arm]
    return ((rank > 0).astype(np.uint8) + (rank > middle))[None, :]


@dataclass(frozen=True)
class ForestGroups:
    """Adds the `groups` that an evaluation counts.

    There is a column for each treated arm, with the row's rank by its effect, and a last one with
    the arm that the policy gives it: the one furthest above its break-even, if any is.
    """

    ensemble: Ensemble
    edges: Array
    thresholds: Array  # [treated arm], on the natural scale

    def __call__(self, block: Block) -> Block:
        # On the natural scale, so that rows with one `hor_effect` stay together.
        values, edges = map(
            self.ensemble.effect.natural, (self.ensemble.values(block.bins).T, self.edges)
        )
        ranks = [cuts.searchsorted(own) + 1 for cuts, own in zip(edges, values, strict=True)]
        above = values.T / self.thresholds - 1 if self.ensemble.effect.is_ratio else values.T
        choice = np.c_[np.zeros(len(above)), np.nan_to_num(above, nan=-1)].argmax(axis=1)
        groups = np.vstack([np.where(np.isnan(values), 0, ranks), choice])
        return replace(block, groups=groups.astype(np.uint8))
