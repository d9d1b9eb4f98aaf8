"""The in-process engine: the same kernels over the same blocks, on threads. It starts no JVM."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice
from operator import itemgetter
from typing import Any, Protocol, TypeVar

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
from hor_spark.engine.block import BLOCK_ROWS, Block
from hor_spark.engine.profile import Profile, Profiler
from hor_spark.engine.staging import pack
from hor_spark.host.spill import Keeper, Kept, in_memory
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


def _loaded(kept: Iterable[Kept[T]]) -> Iterator[T]:
    return (load() for load in kept)


class LocalBlocks:
    """Blocks, and whatever else grows with the rows, are held by `keep`."""

    def __init__(self, blocks: list[Kept[Block]], keep: Keeper) -> None:
        self._blocks, self._keep = blocks, keep

    def pack(self, features: tuple[Feature, ...], then: Sequence[Callable[[Block], Block]]) -> None:
        self.rewrite(partial(in_turn, [partial(pack, features), *then]))

    def rewrite(self, change: Callable[[Block], Block]) -> None:
        self._blocks = _on_threads(lambda load: self._keep(change(load())), self._blocks)

    def regroup(self, job: Regrouping) -> None:
        self._blocks = self.derive(job)._blocks

    def derive(self, job: Regrouping) -> "LocalBlocks":
        def scatter(share: list[Kept[Block]]) -> list[tuple[int, int, Kept[Any]]]:
            return [
                (n, turn, self._keep(parcel)) for n, turn, parcel in job.scatter(_loaded(share))
            ]

        ranges: dict[int, list[tuple[int, Kept[Any]]]] = {}
        for parcels in _on_threads(scatter, self._shares()):
            for number, turn, parcel in parcels:
                ranges.setdefault(number, []).append((turn, parcel))

        def receive(number: int) -> list[Kept[Any]]:
            in_turns = sorted(ranges.pop(number), key=itemgetter(0))
            made = job.receive(number, ((turn, load()) for turn, load in in_turns))
            return list(map(self._keep, made))

        parts = [part for made in _on_threads(receive, sorted(ranges)) for part in made]
        return LocalBlocks(parts, self._keep)

    def _shares(self) -> list[list[Kept[Block]]]:
        """Return the blocks that each thread takes."""
        return [self._blocks[i :: pa.cpu_count()] for i in range(pa.cpu_count())]

    def total(self, job: Job) -> Array:
        def add_up(share: list[Kept[Block]]) -> Array:
            out = np.zeros(job.shape, dtype=np.int64)
            for block in _loaded(share):
                job.add(block, out)
            return out

        affordable = _PARTIALS_BYTES // (8 * max(1, int(np.prod(job.shape))))
        threads = max(1, min(pa.cpu_count(), len(self._blocks), affordable))
        first, *others = _on_threads(add_up, [self._blocks[i::threads] for i in range(threads)])
        for other in others:
            first += other
        return first

    def exchange(self, job: Exchange) -> Any:
        def scatter(share: list[Kept[Block]]) -> list[tuple[str, Kept[Any]]]:
            return [(name, self._keep(parcel)) for name, parcel in job.scatter(_loaded(share))]

        groups: dict[str, list[Kept[Any]]] = {}
        for parcels in _on_threads(scatter, self._shares()):
            for name, parcel in parcels:
                groups.setdefault(name, []).append(parcel)
        return merge_all(
            _on_threads(lambda name: job.reduce(name, list(_loaded(groups[name]))), list(groups))
        )

    def gather(self, pick: Callable[[Block], T]) -> list[T]:
        return _on_threads(lambda load: pick(load()), self._blocks)

    def share(self, value: Any) -> Shared:
        return Inline(value)

    def release(self) -> None:
        self._blocks = []


class LocalSource:
    """A table in memory."""

    def __init__(self, table: pa.Table) -> None:
        self._table, self.schema = table, table.schema
        self._keep: Keeper = in_memory

    def summarize(self, columns: Sequence[str], summary: Callable[[pa.Table], M]) -> M | None:
        return merge_all(
            part for turn in self._turns(columns) for part in _on_threads(summary, turn)
        )

    def profile(self, profiler: Profiler) -> Profile | None:
        return self.summarize(profiler.columns, profiler)

    def stage(self, columns: Sequence[str], stager: Stager) -> tuple[LocalBlocks, Summaries]:
        blocks: list[list[Kept[Block]]] = [[] for _ in range(_PARTITIONS)]
        summaries: list[Summaries] = [{} for _ in range(_PARTITIONS)]

        def stage_partition(chunks: list[pa.Table], position: int, partition: int) -> None:
            own = chunks[partition::_PARTITIONS]
            staged = stager(own, partition, summaries[partition], position)
            blocks[partition] += map(self._keep, staged)

        position = 0
        for chunks in self._turns(columns):
            partitions = range(min(_PARTITIONS, len(chunks)))
            _on_threads(partial(stage_partition, chunks, position), partitions)
            position += BLOCK_ROWS * len(chunks) // _PARTITIONS
        merged = merge_by_name(named for part in summaries for named in part.items())
        return LocalBlocks([block for part in blocks for block in part], self._keep), merged

    def _turns(self, columns: Sequence[str]) -> Iterable[list[pa.Table]]:
        """Return the chunks, in lists that threads work on together."""
        return [list(in_chunks(self._table.select(columns).to_batches()))]


class Batches(Protocol):
    """A table that is read anew for each pass."""

    schema: pa.Schema

    def batches(self, columns: Sequence[str] | None = None) -> Iterator[pa.Table]: ...


class StreamedSource(LocalSource):
    """A table of which a chunk for each partition is in memory at a time. It has new `names`."""

    def __init__(self, rows: Batches, names: Sequence[str], keep: Keeper) -> None:
        self._keep = keep
        self._rows, self._stored_as = rows, dict(zip(names, rows.schema.names, strict=True))
        fields = (field.with_name(name) for field, name in zip(rows.schema, names, strict=True))
        self.schema = pa.schema(fields, rows.schema.metadata)

    def _turns(self, columns: Sequence[str]) -> Iterator[list[pa.Table]]:
        read = self._rows.batches([self._stored_as[name] for name in columns])
        chunks = in_chunks(b for rows in read for b in rows.rename_columns(columns).to_batches())
        while turn := list(islice(chunks, _PARTITIONS)):
            yield turn
