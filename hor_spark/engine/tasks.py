"""What Spark's executors run: functions from Arrow batches to Arrow batches.

Blocks and summaries cross the JVM as pickles. These live for one fit and are never stored.

Where all tasks run on one machine, blocks and shuffled parcels are spooled to files, and Spark
holds only their names. Handing them from the JVM to Python would take half of each pass.
"""

import gc
import pickle
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from hor_spark.engine.base import (
    Exchange,
    Job,
    M,
    Regrouping,
    Stager,
    Summaries,
    T,
    Tally,
    in_chunks,
    merge_all,
    merge_by_name,
)
from hor_spark.engine.block import Block

Batches = Iterable[pa.RecordBatch]
Task = Callable[[Batches], Iterator[pa.RecordBatch]]
Chunks = Callable[[Batches], Iterator[pa.Table]]

# The schema of pickled values. A block's name is null, and a summary has a name.
PARCELS = "name string, parcel binary"
BLOCKS = "\0blocks"  # the name of the summary that counts the blocks
_SPOOLED_BYTES = 1 << 14  # a smaller parcel is quicker to hand over than to write
RANGE_DIGITS = 5  # a range's number is padded to this width, so that names sort by range
SUM_WIDTH = 16  # sums per shuffled row: enough to amortize a row, few enough for generated code
# The schema of `add_up`.
SUMS = ", ".join(["place long", *(f"s{i} long" for i in range(SUM_WIDTH))])


def wrap(content: Any, name: str | None = None) -> pa.RecordBatch:
    """Pickle a value into a one-row batch with the schema `PARCELS`."""
    parcel = pa.array([pickle.dumps(content, pickle.HIGHEST_PROTOCOL)], pa.binary())
    return pa.record_batch([pa.array([name], pa.string()), parcel], names=["name", "parcel"])


def unwrap(batches: Batches) -> Iterator[tuple[str, Any]]:
    """Yield the (name, unpickled value) of each row of `PARCELS` batches."""
    for batch in batches:
        for name, parcel in zip(batch.column(0).to_pylist(), batch.column(1), strict=True):
            yield name, pickle.loads(parcel.as_buffer())


def renamed_chunks(
    names: list[str], float_groups: list[list[str]], batches: Batches
) -> Iterator[pa.Table]:
    """Restore the column names of Spark's batches, and regroup the rows into chunks.

    The first columns are `names`. Each later one is an array column that holds one of the
    `float_groups`, and is unpacked into a column per name, with NaN for null.
    """

    def renamed(batch: pa.RecordBatch) -> pa.RecordBatch:
        columns = dict(zip(names, batch.columns, strict=False))
        for group, arrays in zip(float_groups, batch.columns[len(names) :], strict=True):
            values = arrays.flatten().to_numpy(zero_copy_only=False).reshape(-1, len(group))
            columns |= zip(group, np.ascontiguousarray(values.T), strict=True)
        return pa.record_batch(columns)

    return in_chunks(map(renamed, batches))


def summarize(
    chunks: Chunks, summary: Callable[[pa.Table], M], batches: Batches
) -> Iterator[pa.RecordBatch]:
    """Yield the merged summary of one partition's chunks, if it has any."""
    merged = merge_all(map(summary, chunks(batches)))
    if merged is not None:
        yield wrap(merged)


def _partition() -> int:
    from pyspark import TaskContext

    context = TaskContext.get()
    assert context is not None
    return context.partitionId()


def stage_packed(
    chunks: Chunks, stager: Stager, change: Callable[[Block], Block], batches: Batches
) -> Iterator[pa.RecordBatch]:
    """Yield one partition's blocks, each after `change`. The stager's summaries are discarded."""
    for block in stager(chunks(batches), _partition(), {}):
        yield wrap(change(block))


def stage(chunks: Chunks, stager: Stager, batches: Batches) -> Iterator[pa.RecordBatch]:
    """Yield one partition's blocks, and then its summaries under their names."""
    summaries: Summaries = {BLOCKS: Tally()}
    for block in stager(chunks(batches), _partition(), summaries):
        summaries[BLOCKS].total += 1
        yield wrap(block)
    for name, summary in summaries.items():
        yield wrap(summary, name)


def merge_summaries(batches: Batches) -> Iterator[pa.RecordBatch]:
    for name, summary in merge_by_name(unwrap(batches)).items():
        yield wrap(summary, name)


def rewrite(change: Callable[[Block], T], batches: Batches) -> Iterator[pa.RecordBatch]:
    for _, block in unwrap(batches):
        yield wrap(change(block))


def scatter(job: Exchange, batches: Batches) -> Iterator[pa.RecordBatch]:
    for name, parcel in job.scatter(block for _, block in unwrap(batches)):
        yield wrap(parcel, name)


def reduce(job: Exchange, batches: Batches) -> Iterator[pa.RecordBatch]:
    """Yield the merged summary of the groups, whose parcels come sorted by name."""
    groups = groupby(unwrap(batches), key=itemgetter(0))
    merged = merge_all(job.reduce(name, [part for _, part in group]) for name, group in groups)
    if merged is not None:
        yield wrap(merged)


def send(job: Regrouping, batches: Batches) -> Iterator[pa.RecordBatch]:
    """Yield the job's parcels, under names that sort by range and then by turn."""
    for number, turn, parcel in job.scatter(block for _, block in unwrap(batches)):
        yield wrap(parcel, f"{number:0{RANGE_DIGITS}}{turn}")


def receive(job: Regrouping, batches: Batches) -> Iterator[pa.RecordBatch]:
    """Yield what the job makes of each range, whose parcels come sorted by name."""
    for number, group in groupby(unwrap(batches), key=lambda named: named[0][:RANGE_DIGITS]):
        parcels = ((int(name[RANGE_DIGITS:]), parcel) for name, parcel in group)
        yield from map(wrap, job.receive(int(number), parcels))


@cache
def _freeze_gc() -> None:
    """Exempt the objects that the worker has loaded from garbage collection, once per process.

    Spark's workers collect garbage after each task, and would walk all of Numba every time. That
    takes as long as a level's counting. What is frozen is still freed unless it is in a cycle.
    """
    gc.collect()
    gc.freeze()


def add_up(job: Job, batches: Batches) -> Iterator[pa.RecordBatch]:
    """Yield one partition's sums, cut into rows of `SUM_WIDTH`. Rows of zeros are not sent."""
    size = int(np.prod(job.shape))
    sums = np.zeros((-(-size // SUM_WIDTH), SUM_WIDTH), dtype=np.int64)
    out = sums.reshape(-1)[:size].reshape(job.shape)
    for _, block in unwrap(batches):
        job.add(block, out)
    _freeze_gc()
    place = np.flatnonzero(sums.any(axis=1))
    columns = [place, *np.ascontiguousarray(sums[place].T)]
    yield pa.record_batch(columns, names=["place", *(f"s{i}" for i in range(SUM_WIDTH))])


@dataclass(frozen=True)
class Spool:
    """A folder through which large parcels pass, if there is one that all tasks share."""

    folder: Path | None

    def around(self, task: Task) -> Task:
        """Return a task that writes its large parcels to files, and yields references to those."""
        return partial(_spooled, self.folder, task) if self.folder else task

    def remove(self) -> None:
        if self.folder:
            shutil.rmtree(self.folder, ignore_errors=True)


def _spooled(folder: Path, task: Task, batches: Batches) -> Iterator[pa.RecordBatch]:
    folder.mkdir(exist_ok=True)
    for batch in task(batches):
        (name,), (parcel,) = batch.columns
        if parcel.as_buffer().size < _SPOOLED_BYTES:
            yield batch
            continue
        file = folder / secrets.token_hex(8)
        file.write_bytes(parcel.as_buffer())
        yield wrap(_StandIn(str(file)), name.as_py())


@dataclass(frozen=True)
class _StandIn:
    """A reference to a parcel's file. Unpickling the reference loads the parcel itself."""

    file: str

    def __reduce__(self) -> tuple[Callable[[str], Any], tuple[str]]:
        return _load, (self.file,)


def _load(file: str) -> Any:
    with pa.memory_map(file) as mapped:
        return pickle.loads(mapped.read_buffer())
