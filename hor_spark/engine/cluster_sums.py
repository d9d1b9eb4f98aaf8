"""The pass for clustered variances: merge each cluster's cell sums, and add up their products.

A record is one cluster's sums in one leaf and cell. Its key holds the cluster's hash in the upper
bits and the leaf and cell in the lower ones, so sorting brings a cluster's records together.
Tasks merge their own records first, which keeps a huge cluster small, and then exchange them by
ranges of the key. Only sums of products reach the driver.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from hor_spark.engine.block import Block
from hor_spark.engine.kernels import kernels
from hor_spark.engine.keyed_sums import HELD_RECORDS, Records, by_range, merged
from hor_spark.engine.keys import mix
from hor_spark.engine.routing import Routing
from hor_spark.engine.statistics import times
from hor_spark.stats.cells import Array
from hor_spark.stats.clusters import ClusterSums

_EXACT = 2.0**200  # a range's floats become Python integers, whose sum has no order


@dataclass
class ClusterProducts:
    by_grouping: dict[int, Array]  # exact integers [target, form, form + 1]; the last is U⁴

    def merge(self, other: Self) -> Self:
        for grouping, sums in other.by_grouping.items():
            self.by_grouping[grouping] = self.by_grouping.get(grouping, 0) + sums
        return self


@dataclass(frozen=True)
class ClusterJob:
    """The `Exchange` that gives each target's sums of products over clusters."""

    routing: Routing
    terms: Array  # int32 [node, step]: the terms of a leaf and its ancestors, then −1
    target: Array  # int32 [term]
    influences: Array  # [term, cell, linear sum, form]
    by_purchases: tuple[int, ...]  # see `RowCounter`

    @classmethod
    def of(
        cls, routing: Routing, targets: Sequence[Mapping[int, Array]], by_purchases: tuple[int, ...]
    ) -> Self:
        router, statistics = routing.router, routing.statistics
        listed = [
            (t, node, form)
            for t, influences in enumerate(targets)
            for node, form in influences.items()
        ]
        cells, size = statistics.raw_shape[0], max(form.shape[-1] for *_, form in listed)
        influences = np.zeros((len(listed), cells, len(statistics.moments), size))
        paths: list[list[int]] = [[] for _ in router.child]
        for term, (_, node, form) in enumerate(listed):
            influences[term, ..., : form.shape[-1]] = form.reshape(cells, -1, form.shape[-1])
            paths[node].append(term)
        for node, parent in enumerate(router.parents()):  # parents come before their children
            paths[node] += paths[parent] if parent >= 0 else []
        terms = np.full((len(paths), max(map(len, paths))), -1, dtype=np.int32)
        for node, path in enumerate(paths):
            terms[node, : len(path)] = path
        target = np.array([t for t, *_ in listed], dtype=np.int32)
        return cls(routing, terms, target, influences, by_purchases)

    @property
    def _cell_bits(self) -> int:
        return (self.influences.shape[1] - 1).bit_length()

    @property
    def _place_bits(self) -> int:
        return self._cell_bits + len(self.terms).bit_length()

    def scatter(self, blocks: Iterable[Block]) -> Iterator[tuple[str, Records]]:
        held: dict[int, list[Records]] = {}
        for block in blocks:
            for grouping, records in self._records(block):
                held.setdefault(grouping, []).append(records)
                if sum(len(keys) for keys, _ in held[grouping]) >= HELD_RECORDS:
                    yield from self._ranges(grouping, held.pop(grouping))
        for grouping, parts in held.items():
            yield from self._ranges(grouping, parts)

    def _records(self, block: Block) -> Iterator[tuple[int, Records]]:
        groupings = list(block["clusters"])
        if len(groupings) == 2:
            groupings.append(mix(*groupings))
        upper = [keys >> self._place_bits << self._place_bits for keys in groupings]
        trees = np.unique(self.routing.router.trees()[self.terms[:, 0] >= 0])
        for leaf, copies, added in self.routing(block, trees):
            wanted = self.terms[leaf, 0] >= 0
            wanted = wanted if copies is None else wanted & (copies > 0)
            statistics, bought = self.routing.statistics, np.flatnonzero(wanted & block.bought)
            for cell, values in statistics.by_cell(block.cell, added):
                place = leaf.astype(np.uint64) << self._cell_bits | cell
                once, values = values, times(values, copies)
                own = values[wanted] if len(values) and not wanted.all() else values
                for grouping, keys in enumerate(upper):
                    if grouping in self.by_purchases:
                        lean = statistics.at_half_weight(once[bought])
                        lean = times(lean, None if copies is None else copies[bought])
                        yield grouping, (keys[bought] | place[bought], lean)
                    else:
                        yield grouping, ((keys | place)[wanted], own)

    def _ranges(self, grouping: int, parts: list[Records]) -> Iterator[tuple[str, Records]]:
        expected = self.routing.statistics.rows * len(self.routing.router.roots)
        for number, records in by_range(parts, expected):
            yield f"{grouping} {number}", records

    def reduce(self, name: str, parts: list[Records]) -> ClusterProducts:
        keys, values = parts[0] if len(parts) == 1 else merged(parts)
        place = (keys & ((1 << self._place_bits) - 1)).astype(np.uint32)
        products, fourths = kernels().cluster_products(
            keys >> self._place_bits,
            place >> self._cell_bits,
            place & ((1 << self._cell_bits) - 1),
            np.ascontiguousarray(self.routing.statistics.real(values)),
            self.terms,
            self.target,
            self.influences,
        )
        sums = np.concatenate([products, fourths[..., None]], axis=-1) * _EXACT
        return ClusterProducts({int(name.split()[0]): np.frompyfunc(int, 1, 1)(sums)})

    def read(self, found: ClusterProducts | None) -> list[ClusterSums]:
        size = self.influences.shape[-1]
        sums = np.zeros((self.target.max() + 1, 1, size, size + 1))
        if found:
            groupings = range(3 if max(found.by_grouping) else 1)
            exact = [found.by_grouping.get(grouping, sums[:, 0]) for grouping in groupings]
            sums = np.stack(exact, axis=1).astype(float) / _EXACT
        return [ClusterSums(target[..., :-1], target[..., -1]) for target in sums]
