"""The in-process engine: the same kernels over the same blocks, on threads. It starts no JVM."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import islice
from operator import itemgetter
from typing import Any, Protocol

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
    apply_changes,
    in_chunks,
    merge_all,
    merge_by_name,
)
from hor_spark.engine.block import BLOCK_ROWS, Block
from hor_spark.engine.profile import Profile, Profiler
from hor_spark.engine.staging import pack
from hor_spark.host.spill import Keeper, Kept, in_memory
from hor_spark.host.threads import on_threads, prefetched
from hor_spark.model.bins import Feature
from hor_spark.stats.cells import Array

_PARTITIONS = 8  # fixed, so that a row's position does not depend on the number of threads
_PARTIALS_BYTES = 1 << 30  # the most memory that all threads' partial sums may take together


def _loaded(kept: Iterable[Kept[T]]) -> Iterator[T]:
    return (load() for load in kept)


def _drained(items: list[T]) -> Iterator[T]:
    """Yield the items in order, and empty the list on the way, so that it keeps none alive."""
    items.reverse()
    while items:
        yield items.pop()


class LocalBlocks:
    """The in-process `Blocks`. `keep` stores blocks and shuffled data, in memory or on disk."""

    def __init__(self, blocks: list[Kept[Block]], keep: Keeper) -> None:
        self._blocks, self._keep = blocks, keep

    def pack(self, features: tuple[Feature, ...], then: Sequence[Callable[[Block], Block]]) -> None:
        self.rewrite(partial(apply_changes, [partial(pack, features), *then]))

    def rewrite(self, change: Callable[[Block], Block]) -> None:
        self._blocks = on_threads(lambda load: self._keep(change(load())), self._blocks)

    def regroup(self, job: Regrouping) -> None:
        by_thread, self._blocks = self._blocks_by_thread(), []  # each is freed once it is sent
        self._blocks = self._shuffled(job, by_thread)

    def derive(self, job: Regrouping) -> "LocalBlocks":
        return LocalBlocks(self._shuffled(job, self._blocks_by_thread()), self._keep)

    def _shuffled(self, job: Regrouping, by_thread: list[list[Kept[Block]]]) -> list[Kept[Any]]:
        def scatter(thread_blocks: list[Kept[Block]]) -> list[tuple[int, int, Kept[Any]]]:
            return [
                (number, turn, self._keep(parcel))
                for number, turn, parcel in job.scatter(_loaded(_drained(thread_blocks)))
            ]

        ranges: dict[int, list[tuple[int, Kept[Any]]]] = {}
        for parcels in on_threads(scatter, by_thread):
            for number, turn, parcel in _drained(parcels):
                ranges.setdefault(number, []).append((turn, parcel))

        def receive(number: int) -> list[Kept[Any]]:
            by_turn = sorted(ranges.pop(number), key=itemgetter(0))
            results = job.receive(number, ((turn, load()) for turn, load in by_turn))
            return list(map(self._keep, results))

        return [part for results in on_threads(receive, sorted(ranges)) for part in results]

    def _blocks_by_thread(self) -> list[list[Kept[Block]]]:
        """Return the blocks that each thread takes."""
        return [self._blocks[i :: pa.cpu_count()] for i in range(pa.cpu_count())]

    def total(self, job: Job) -> Array:
        def add_up(thread_blocks: list[Kept[Block]]) -> Array:
            out = np.zeros(job.shape, dtype=np.int64)
            for block in _loaded(thread_blocks):
                job.add(block, out)
            return out

        affordable = _PARTIALS_BYTES // (8 * max(1, int(np.prod(job.shape))))
        threads = max(1, min(pa.cpu_count(), len(self._blocks), affordable))
        first, *others = on_threads(add_up, [self._blocks[i::threads] for i in range(threads)])
        for other in others:
            first += other
        return first

    def exchange(self, job: Exchange) -> Any:
        def scatter(thread_blocks: list[Kept[Block]]) -> list[tuple[str, Kept[Any]]]:
            return [
                (name, self._keep(parcel)) for name, parcel in job.scatter(_loaded(thread_blocks))
            ]

        groups: dict[str, list[Kept[Any]]] = {}
        for parcels in on_threads(scatter, self._blocks_by_thread()):
            for name, parcel in parcels:
                groups.setdefault(name, []).append(parcel)
        return merge_all(
            on_threads(lambda name: job.reduce(name, list(_loaded(groups[name]))), list(groups))
        )

    def gather(self, pick: Callable[[Block], T]) -> list[T]:
        return on_threads(lambda load: pick(load()), self._blocks)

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
            part for chunks in self._chunk_groups(columns) for part in on_threads(summary, chunks)
        )

    def profile(self, profiler: Profiler) -> Profile | None:
        return self.summarize(profiler.columns, profiler)

    def sample(self, columns: Sequence[str], rate: float) -> pa.Table:
        generator = np.random.default_rng(0)

        def drawn(rows: int) -> Array:
            return generator.choice(rows, generator.binomial(rows, rate), replace=False)

        chunks = (chunk for chunks in self._chunk_groups(columns) for chunk in chunks)
        return pa.concat_tables(
            chunk.take(drawn(chunk.num_rows)) if rate < 1 else chunk for chunk in chunks
        )

    def stage(self, columns: Sequence[str], stager: Stager) -> tuple[LocalBlocks, Summaries]:
        blocks: list[list[Kept[Block]]] = [[] for _ in range(_PARTITIONS)]
        summaries: list[Summaries] = [{} for _ in range(_PARTITIONS)]

        def stage_partition(chunks: list[pa.Table], position: int, partition: int) -> None:
            partition_chunks = chunks[partition::_PARTITIONS]
            staged = stager(partition_chunks, partition, summaries[partition], position)
            blocks[partition] += map(self._keep, staged)

        position = 0
        for chunks in self._chunk_groups(columns):
            partitions = range(min(_PARTITIONS, len(chunks)))
            on_threads(partial(stage_partition, chunks, position), partitions)
            position += BLOCK_ROWS * len(chunks) // _PARTITIONS
        merged = merge_by_name(named for part in summaries for named in part.items())
        return LocalBlocks([block for part in blocks for block in part], self._keep), merged

    def _chunk_groups(self, columns: Sequence[str]) -> Iterable[list[pa.Table]]:
        """Return the chunks, in lists that threads work on together."""
        return [list(in_chunks(self._table.select(columns).to_batches()))]


class Batches(Protocol):
    """A table that is read anew for each pass."""

    schema: pa.Schema

    def batches(self, columns: Sequence[str] | None = None) -> Iterator[pa.Table]: ...


class StreamedSource(LocalSource):
    """A table that is streamed, with two chunks per partition in memory at a time.

    `names` replaces the stored column names, in order.
    """

    def __init__(self, rows: Batches, names: Sequence[str], keep: Keeper) -> None:
        self._keep = keep
        self._rows, self._stored_as = rows, dict(zip(names, rows.schema.names, strict=True))
        fields = (field.with_name(name) for field, name in zip(rows.schema, names, strict=True))
        self.schema = pa.schema(fields, rows.schema.metadata)

    def _chunk_groups(self, columns: Sequence[str]) -> Iterator[list[pa.Table]]:
        tables = self._rows.batches([self._stored_as[name] for name in columns])
        chunks = in_chunks(
            batch for rows in tables for batch in rows.rename_columns(columns).to_batches()
        )
        return prefetched(iter(lambda: list(islice(chunks, _PARTITIONS)), []))
