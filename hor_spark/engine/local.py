"""The in-process engine: the same kernels over the same blocks, on threads. It starts no JVM."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from operator import itemgetter
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from hor_spark.engine.base import (
    Exchange,
    Inline,
    Job,
    M,
    Regrouping,
    Shared,
    Stager,
    Summaries,
    T,
    in_chunks,
    in_turn,
    merge_all,
    merge_by_name,
)
from hor_spark.engine.block import Block
from hor_spark.engine.census import Census, CensusTaker
from hor_spark.engine.staging import pack
from hor_spark.model.bins import Feature
from hor_spark.stats.cells import Array

R = TypeVar("R")

_PARTITIONS = 8  # fixed, so that a row's position does not depend on the number of threads
_PARTIALS_BYTES = 1 << 30


def _on_threads(work: Callable[[T], R], items: Sequence[T]) -> list[R]:
    if len(items) <= 1:
        return [work(item) for item in items]
    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        return list(pool.map(work, items))


class LocalBlocks:
    def __init__(self, blocks: list[Block]) -> None:
        self._blocks = blocks

    def pack(self, features: tuple[Feature, ...], then: Sequence[Callable[[Block], Block]]) -> None:
        self.rewrite(partial(in_turn, [partial(pack, features), *then]))

    def rewrite(self, change: Callable[[Block], Block]) -> None:
        self._blocks = _on_threads(change, self._blocks)

    def regroup(self, job: Regrouping) -> None:
        self._blocks = self.derive(job)._blocks

    def derive(self, job: Regrouping) -> "LocalBlocks":
        ranges: dict[int, list[tuple[int, Any]]] = {}
        for parcels in _on_threads(lambda blocks: list(job.scatter(blocks)), self._shares()):
            for number, turn, parcel in parcels:
                ranges.setdefault(number, []).append((turn, parcel))

        def receive(number: int) -> list[Any]:
            return list(job.receive(number, iter(sorted(ranges.pop(number), key=itemgetter(0)))))

        return LocalBlocks([part for made in _on_threads(receive, sorted(ranges)) for part in made])

    def _shares(self) -> list[list[Block]]:
        """Return the blocks that each thread takes."""
        return [self._blocks[i :: pa.cpu_count()] for i in range(pa.cpu_count())]

    def total(self, job: Job) -> Array:
        def add_up(blocks: list[Block]) -> Array:
            out = np.zeros(job.shape, dtype=np.int64)
            for block in blocks:
                job.add(block, out)
            return out

        affordable = _PARTIALS_BYTES // (8 * max(1, int(np.prod(job.shape))))
        threads = max(1, min(pa.cpu_count(), len(self._blocks), affordable))
        first, *others = _on_threads(add_up, [self._blocks[i::threads] for i in range(threads)])
        for other in others:
            first += other
        return first

    def exchange(self, job: Exchange) -> Any:
        groups: dict[str, list[Any]] = {}
        for parcels in _on_threads(lambda blocks: list(job.scatter(blocks)), self._shares()):
            for name, parcel in parcels:
                groups.setdefault(name, []).append(parcel)
        return merge_all(_on_threads(lambda group: job.reduce(*group), list(groups.items())))

    def gather(self, pick: Callable[[Block], T]) -> list[T]:
        return _on_threads(pick, self._blocks)

    def share(self, value: Any) -> Shared:
        return Inline(value)

    def release(self) -> None:
        self._blocks = []


class LocalSource:
    def __init__(self, table: pa.Table) -> None:
        self._table = table

    @property
    def schema(self) -> pa.Schema:
        return self._table.schema

    def summarize(self, columns: Sequence[str], summary: Callable[[pa.Table], M]) -> M | None:
        return merge_all(_on_threads(summary, self._chunks(columns)))

    def census(self, taker: CensusTaker) -> Census | None:
        return self.summarize(taker.columns, taker)

    def stage(self, columns: Sequence[str], stager: Stager) -> tuple[LocalBlocks, Summaries]:
        chunks = self._chunks(columns)

        def stage_partition(partition: int) -> tuple[list[Block], Summaries]:
            summaries: Summaries = {}
            return list(stager(chunks[partition::_PARTITIONS], partition, summaries)), summaries

        staged = _on_threads(stage_partition, range(min(_PARTITIONS, len(chunks))))
        blocks = [block for part, _ in staged for block in part]
        return LocalBlocks(blocks), merge_by_name(p for _, part in staged for p in part.items())

    def _chunks(self, columns: Sequence[str]) -> list[pa.Table]:
        return list(in_chunks(self._table.select(columns).to_batches()))
