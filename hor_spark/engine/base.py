"""What an engine must do. Everything above this interface is written once for both engines.

A fit reads its source twice: a few columns for the census, then all of them into blocks. From
there on each pass runs a job over the blocks, and only the job's sums reach the driver.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self, TypeVar

import pyarrow as pa

from hor_spark.engine.block import BLOCK_ROWS, Block
from hor_spark.engine.profile import Profile, Profiler
from hor_spark.model.bins import Feature
from hor_spark.stats.cells import Array

Summaries = dict[str, Any]  # `Mergeable`s of several types, by name
T = TypeVar("T")


class Mergeable(Protocol):
    def merge(self, other: Self) -> Self: ...


M = TypeVar("M", bound=Mergeable)


@dataclass
class Tally:
    total: int = 0

    def merge(self, other: Self) -> Self:
        self.total += other.total
        return self


class Stager(Protocol):
    """Turns one partition's rows into blocks, and fills `summaries` on the way."""

    def __call__(
        self, chunks: Iterable[pa.Table], partition: int, summaries: Summaries, position: int = 0
    ) -> Iterator[Block]:
        """Yield the blocks. The partition has `position` rows before these chunks."""

    def sketching_only(self) -> "Stager":
        """Return a stager that gives the same summaries, and no blocks."""

    def packing(self, features: tuple[Feature, ...]) -> "Stager":
        """Return a stager that bins these features at once, and so needs no sketches."""


class Job(Protocol):
    """Adds blocks into integer sums, which makes the order of merging irrelevant."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def add(self, block: Block, out: Array) -> None: ...


class Exchange(Protocol):
    """A pass that needs some things from all blocks in one place."""

    def scatter(self, blocks: Iterable[Block]) -> Iterator[tuple[str, Any]]:
        """Yield parcels, each with the name of its group."""

    def reduce(self, name: str, parts: list[Any]) -> Any:
        """Return a small, mergeable summary of one group."""


class Regrouping(Protocol):
    """A shuffle whose results stay with the executors."""

    @property
    def ranges(self) -> int: ...

    def scatter(self, blocks: Iterable[Block]) -> Iterator[tuple[int, int, Any]]:
        """Yield parcels, each after the number of its range and its turn, from 0 to 9."""

    def receive(self, number: int, parcels: Iterator[tuple[int, Any]]) -> Iterator[Any]:
        """Yield what becomes of one range. Its parcels stream in with their turns, in order."""


class Parts(Protocol):
    """What a `Regrouping` made, held by the engine until `release`."""

    def gather(self, pick: Callable[[Any], T]) -> list[T]:
        """Bring something small of each part to the driver."""

    def release(self) -> None: ...


class Shared(Protocol):
    """A value that executors can read."""

    @property
    def value(self) -> Any: ...


@dataclass(frozen=True)
class Inline:
    """A shared value that travels with the job."""

    value: Any


class Blocks(Protocol):
    """A table's rows, packed and held by the engine until `release`."""

    def pack(self, features: tuple[Feature, ...], then: Sequence[Callable[[Block], Block]]) -> None:
        """Turn the staged blocks into packed ones, and apply further changes to those."""

    def rewrite(self, change: Callable[[Block], Block]) -> None:
        """Replace every block by one with further arrays. What earlier passes counted stays."""

    def regroup(self, job: Regrouping) -> None:
        """Replace the blocks by those that the job makes of their rows."""

    def derive(self, job: Regrouping) -> Parts:
        """Return what the job makes of the blocks, which stay as they are."""

    def total(self, job: Job) -> Array:
        """Return the job's int64 sums over all blocks, in one pass."""

    def exchange(self, job: Exchange) -> Any:
        """Return the groups' summaries, merged, in one pass and a shuffle; None without groups."""

    def gather(self, pick: Callable[[Block], T]) -> list[T]:
        """Bring a part of each block to the driver. The caller bounds its size."""

    def share(self, value: Any) -> Shared: ...

    def release(self) -> None: ...


class Source(Protocol):
    """A table on one of the engines."""

    @property
    def schema(self) -> pa.Schema: ...

    def summarize(self, columns: Sequence[str], summary: Callable[[pa.Table], M]) -> M | None:
        """Merge the small summaries of all chunks, in one pass. An empty table gives None."""

    def profile(self, profiler: Profiler) -> Profile | None:
        """Return what `summarize` would, by whatever shortcut the engine has."""

    def stage(self, columns: Sequence[str], stager: Stager) -> tuple[Blocks, Summaries]:
        """Return the blocks, and the stager's summaries merged by name, in one pass."""


def merge_all(parts: Iterable[M]) -> M | None:
    merged = None
    for part in parts:
        merged = part if merged is None else merged.merge(part)
    return merged


def merge_by_name(parts: Iterable[tuple[str, M]]) -> dict[str, M]:
    merged: dict[str, M] = {}
    for name, part in parts:
        merged[name] = merged[name].merge(part) if name in merged else part
    return merged


def in_chunks(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    """Regroup batches of any size into tables of `BLOCK_ROWS` rows, and a last shorter one."""
    held: list[pa.RecordBatch] = []
    rows = 0
    for batch in batches:
        while rows + batch.num_rows >= BLOCK_ROWS:
            yield pa.Table.from_batches([*held, batch.slice(0, BLOCK_ROWS - rows)])
            batch, held, rows = batch.slice(BLOCK_ROWS - rows), [], 0
        held.append(batch)
        rows += batch.num_rows
    if rows:
        yield pa.Table.from_batches(held)


def in_turn(changes: Sequence[Callable[[Block], Block]], block: Block) -> Block:
    for change in changes:
        block = change(block)
    return block
