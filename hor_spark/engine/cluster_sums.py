"""The pass for clustered variances: merge each cluster's cell sums, and add up their products.

A record is one cluster's sums in one leaf and cell. Its key holds the cluster's hash in the upper
bits and the leaf and cell in the lower ones, so sorting brings a cluster's records together.
Tasks exchange the records by ranges of the key, and only sums of products reach the driver.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from hor_spark.engine.block import TO_ARM_1, Block
from hor_spark.engine.kernels import kernels
from hor_spark.engine.keyed_sums import Outbox, Records, merged
from hor_spark.engine.keys import mix
from hor_spark.engine.routing import Routing
from hor_spark.engine.statistics import times
from hor_spark.stats.cells import Array
from hor_spark.stats.clusters import ClusterSums

# Each range's float sums are scaled by this and turned into Python integers, so that adding the
# ranges gives the same total in any order.
_EXACT = 2.0**200


@dataclass
class ClusterProducts:
    """Sums over clusters for each grouping: 0 and 1 are the cluster columns, 2 is both."""

    # Python integers [target, influence, influence + 1]: Σ U Uᵀ, with Σ U⁴ as the last column.
    by_grouping: dict[int, Array]

    def merge(self, other: Self) -> Self:
        for grouping, sums in other.by_grouping.items():
            self.by_grouping[grouping] = self.by_grouping.get(grouping, 0) + sums
        return self


@dataclass(frozen=True)
class ClusterJob:
    """The `Exchange` that computes Σ U Uᵀ and Σ U⁴ over clusters, for each target.

    A target is a vector of estimates, and U is one cluster's influence on it. A term is one
    target's influence function at one node, and applies to all the rows below that node.
    """

    routing: Routing
    terms: Array  # int32 [node, step]: the terms of a leaf and its ancestors, then −1
    target: Array  # int32 [term]: the target that each term belongs to
    influences: Array  # [term, cell, linear sum, influence]
    by_purchases: tuple[int, ...]  # see `RowCounter`

    @classmethod
    def of(
        cls, routing: Routing, targets: Sequence[Mapping[int, Array]], by_purchases: tuple[int, ...]
    ) -> Self:
        """Build the job. Each target maps nodes to arrays [*cell, linear sum, influence]."""
        router, statistics = routing.router, routing.statistics
        all_terms = [
            (target_index, node, influence)
            for target_index, influences in enumerate(targets)
            for node, influence in influences.items()
        ]
        cells = statistics.raw_shape[0]
        size = max(influence.shape[-1] for *_, influence in all_terms)
        influences = np.zeros((len(all_terms), cells, len(statistics.moments), size))
        paths: list[list[int]] = [[] for _ in router.child]
        for term, (_, node, influence) in enumerate(all_terms):
            influences[term, ..., : influence.shape[-1]] = influence.reshape(
                cells, -1, influence.shape[-1]
            )
            paths[node].append(term)
        if statistics.treated:  # a record also holds the sums of what its rows move to arm 1
            moved = influences[:, np.arange(cells) | TO_ARM_1]
            influences = np.concatenate([influences, moved], axis=2)
        for node, parent in enumerate(router.parents()):  # parents come before their children
            paths[node] += paths[parent] if parent >= 0 else []
        terms = np.full((len(paths), max(map(len, paths))), -1, dtype=np.int32)
        for node, path in enumerate(paths):
            terms[node, : len(path)] = path
        target = np.array([target_index for target_index, *_ in all_terms], dtype=np.int32)
        return cls(routing, terms, target, influences, by_purchases)

    @property
    def _cell_bits(self) -> int:
        return (self.influences.shape[1] - 1).bit_length()

    @property
    def _leaf_and_cell_bits(self) -> int:
        return self._cell_bits + len(self.terms).bit_length()

    def scatter(self, blocks: Iterable[Block]) -> Iterator[tuple[str, Records]]:
        """Yield records by key range, named "<grouping> <range number>"."""
        expected = self.routing.statistics.rows * len(self.routing.router.roots)
        outboxes: dict[int, Outbox] = defaultdict(partial(Outbox, expected))
        for block in blocks:
            for grouping, records in self._records(block):
                yield from (
                    (f"{grouping} {n}", part) for n, part in outboxes[grouping].add(records)
                )
        for grouping, outbox in outboxes.items():
            yield from ((f"{grouping} {n}", part) for n, part in outbox.flush())

    def _records(self, block: Block) -> Iterator[tuple[int, Records]]:
        """Yield (grouping, records) for a block, with a record per row that a target uses."""
        groupings = list(block["clusters"])
        if len(groupings) == 2:
            groupings.append(mix(*groupings))
        cluster_bits = [
            keys >> self._leaf_and_cell_bits << self._leaf_and_cell_bits for keys in groupings
        ]
        trees = np.unique(self.routing.router.trees()[self.terms[:, 0] >= 0])
        for leaf, copies, added in self.routing(block, trees):
            wanted = self.terms[leaf, 0] >= 0
            wanted = wanted if copies is None else wanted & (copies > 0)
            rows = slice(None) if wanted.all() else np.flatnonzero(wanted)
            leaf_and_cell = leaf.astype(np.uint64) << self._cell_bits | block.cell
            values = times(added, copies)
            values = values[rows] if len(values) else values
            if self.by_purchases:
                bought = np.flatnonzero(wanted & block.bought)
                halved = self.routing.statistics.at_half_weight(added[bought])
                halved = times(halved, None if copies is None else copies[bought])
            for grouping, keys in enumerate(cluster_bits):
                if grouping in self.by_purchases:
                    yield grouping, (keys[bought] | leaf_and_cell[bought], halved)
                else:
                    yield grouping, ((keys | leaf_and_cell)[rows], values)

    def reduce(self, name: str, parts: list[Records]) -> ClusterProducts:
        keys, values = merged(parts)
        leaf_and_cell = (keys & ((1 << self._leaf_and_cell_bits) - 1)).astype(np.uint32)
        by_part = values.reshape(len(values), 2 if self.routing.statistics.treated else 1, -1)
        sums = self.routing.statistics.real(by_part).reshape(len(values), -1)
        products, fourths = kernels().cluster_products(
            keys >> self._leaf_and_cell_bits,
            leaf_and_cell >> self._cell_bits,
            leaf_and_cell & ((1 << self._cell_bits) - 1),
            np.ascontiguousarray(sums),
            self.terms,
            self.target,
            self.influences,
        )
        scaled = np.concatenate([products, fourths[..., None]], axis=-1) * _EXACT
        return ClusterProducts({int(name.split()[0]): np.frompyfunc(int, 1, 1)(scaled)})

    def read(self, products: ClusterProducts | None) -> list[ClusterSums]:
        """Convert the exchange's exact integers to floats, as one `ClusterSums` per target."""
        size = self.influences.shape[-1]
        sums = np.zeros((self.target.max() + 1, 1, size, size + 1))
        if products:
            groupings = range(3 if max(products.by_grouping) else 1)
            exact = [products.by_grouping.get(grouping, sums[:, 0]) for grouping in groupings]
            sums = np.stack(exact, axis=1).astype(float) / _EXACT
        return [ClusterSums(target[..., :-1], target[..., -1]) for target in sums]
