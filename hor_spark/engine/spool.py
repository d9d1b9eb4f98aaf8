"""Blocks as files, where all tasks run on one machine.

Spark's cache then holds only their names. Handing the blocks themselves from the JVM to Python
would take half of each pass.
"""

import pickle
import secrets
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa

from hor_spark.engine import tasks


def spooled(
    folder: Path, task: Callable[[tasks.Batches], tasks.Batches], batches: tasks.Batches
) -> Iterator[pa.RecordBatch]:
    """Run a task that yields blocks, write each to a file, and yield a reference to that file."""
    folder.mkdir(exist_ok=True)
    for parcel in (parcel for batch in task(batches) for parcel in batch.column(1)):
        file = folder / secrets.token_hex(8)
        file.write_bytes(parcel.as_buffer())
        yield tasks.wrap(_StandIn(str(file)))


@dataclass(frozen=True)
class _StandIn:
    """A reference to a block's file. Unpickling the reference loads the block itself."""

    file: str

    def __reduce__(self) -> tuple[Callable[[str], Any], tuple[str]]:
        return _load, (self.file,)


def _load(file: str) -> Any:
    with pa.memory_map(file) as mapped:
        return pickle.loads(mapped.read_buffer())
