"""The interface that the Spark and in-process engines implement.

Everything above this interface is written once for both engines. A fit reads its source twice: a
few columns to profile them, then all the columns it needs into blocks. From there on each pass runs
a job over the blocks, and only the job's sums reach the driver.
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
    """A summary of some rows that can be combined with the summary of other rows."""

    def merge(self, other: Self) -> Self: ...


M = TypeVar("M", bound=Mergeable)


@dataclass
class Tally:
    """A mergeable count."""

    total: int = 0

    def merge(self, other: Self) -> Self:
        self.total += other.total
        return self


class Stager(Protocol):
    """Turns one partition's rows into blocks, and adds their sketches and counts to `summaries`."""

    def __call__(
        self, chunks: Iterable[pa.Table], partition: int, summaries: Summaries, position: int = 0
    ) -> Iterator[Block]:
        """Yield a block per chunk. `position` counts the partition's rows before these chunks."""

    def sketching_only(self) -> "Stager":
        """Return a stager that gives the same summaries, and no blocks."""

    def packing(self, features: tuple[Feature, ...]) -> "Stager":
        """Return a stager that bins these features at once, and so needs no sketches."""


class Job(Protocol):
    """A pass that adds each block into an int64 array `out` of the given `shape`.

    Integer sums are exact, so the order in which partial sums are merged cannot change them.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...

    def add(self, block: Block, out: Array) -> None: ...


class Exchange(Protocol):
    """A map-reduce pass: pieces of data ("parcels") are shuffled into groups and reduced."""

    def scatter(self, blocks: Iterable[Block]) -> Iterator[tuple[str, Any]]:
        """Yield (group name, parcel) pairs for one task's blocks."""

    def reduce(self, name: str, parts: list[Any]) -> Any:
        """Reduce all the parcels of one group to a small, mergeable summary."""


class Regrouping(Protocol):
    """A shuffle of data into numbered ranges, whose results stay on the executors."""

    @property
    def ranges(self) -> int: ...

    def scatter(self, blocks: Iterable[Block]) -> Iterator[tuple[int, int, Any]]:
        """Yield (range number, turn, parcel) for one task's blocks.

        A parcel is any piece of data. Its turn, from 0 to 9, sets the order in which it arrives.
        """

    def receive(self, number: int, parcels: Iterator[tuple[int, Any]]) -> Iterator[Any]:
        """Yield the results for range `number`, from its (turn, parcel) pairs sorted by turn."""


class Parts(Protocol):
    """The results of a `Regrouping`, held by the engine until `release`."""

    def gather(self, pick: Callable[[Any], T]) -> list[T]:
        """Apply `pick` to each result and collect its (small) return values on the driver."""

    def release(self) -> None: ...


class Shared(Protocol):
    """A value that executors can read."""

    @property
    def value(self) -> Any: ...


@dataclass(frozen=True)
class Inline:
    """A `Shared` value that is pickled along with the job instead of being broadcast."""

    value: Any


class Blocks(Protocol):
    """A table's rows, packed and held by the engine until `release`."""

    def pack(self, features: tuple[Feature, ...], then: Sequence[Callable[[Block], Block]]) -> None:
        """Bin these features in every staged block, then apply the functions in `then` in order."""

    def rewrite(self, change: Callable[[Block], Block]) -> None:
        """Replace every block by `change(block)`, which adds columns.

        The change must leave what earlier passes counted as it is.
        """

    def regroup(self, job: Regrouping) -> None:
        """Shuffle the rows with `job`, and replace the blocks by the blocks that it yields."""

    def derive(self, job: Regrouping) -> Parts:
        """Run the shuffle `job` and return its results. The blocks stay as they are."""

    def total(self, job: Job) -> Array:
        """Return the job's int64 sums over all blocks, in one pass."""

    def exchange(self, job: Exchange) -> Any:
        """Run `job` in one pass and one shuffle, and return its groups' merged summaries.

        Returns None if the job scatters nothing.
        """

    def gather(self, pick: Callable[[Block], T]) -> list[T]:
        """Collect `pick(block)` of every block on the driver. The caller must keep it small."""

    def share(self, value: Any) -> Shared: ...

    def release(self) -> None: ...


class Source(Protocol):
    """A table on one of the engines."""

    @property
    def schema(self) -> pa.Schema: ...

    def summarize(self, columns: Sequence[str], summary: Callable[[pa.Table], M]) -> M | None:
        """Apply `summary` to each chunk of these columns and merge the results, in one pass.

        Returns None for an empty table.
        """

    def profile(self, profiler: Profiler) -> Profile | None:
        """Return the same as `summarize` with this profiler, by a faster way if there is one."""

    def sample(self, columns: Sequence[str], rate: float) -> pa.Table:
        """Return these columns of a random share `rate` of the rows. The caller keeps it small."""

    def stage(self, columns: Sequence[str], stager: Stager) -> tuple[Blocks, Summaries]:
        """Read the columns into blocks in one pass. Also return the stager's merged summaries."""


def merge_all(parts: Iterable[M]) -> M | None:
    """Merge summaries into one. Returns None if there are none."""
    merged = None
    for part in parts:
        merged = part if merged is None else merged.merge(part)
    return merged


def merge_by_name(parts: Iterable[tuple[str, M]]) -> dict[str, M]:
    """Merge the summaries that share a name, from (name, summary) pairs."""
    merged: dict[str, M] = {}
    for name, part in parts:
        merged[name] = merged[name].merge(part) if name in merged else part
    return merged


def in_chunks(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    """Regroup batches of any size into tables of `BLOCK_ROWS` rows, and a last shorter one."""
    pending: list[pa.RecordBatch] = []
    rows = 0
    for batch in batches:
        while rows + batch.num_rows >= BLOCK_ROWS:
            yield pa.Table.from_batches([*pending, batch.slice(0, BLOCK_ROWS - rows)])
            batch, pending, rows = batch.slice(BLOCK_ROWS - rows), [], 0
        pending.append(batch)
        rows += batch.num_rows
    if rows:
        yield pa.Table.from_batches(pending)


def apply_changes(changes: Sequence[Callable[[Block], Block]], block: Block) -> Block:
    for change in changes:
        block = change(block)
    return block
