"""Storing a table's batches for later passes: the first in memory, and the rest on disk."""

import pickle
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, Literal, TypeVar

from hor_spark.host.scratch import scratch_folder

T = TypeVar("T")
Kept = Callable[[], T]  # Returns a stored value. Its space is freed once nothing refers to it.
Keeper = Callable[[Any], Kept[Any]]  # stores a value
# What a job in process keeps in memory of a table in files. Without its rows, it reads them anew in
# batches, and with nothing, it also keeps their blocks on disk.
Holds = Literal["rows", "blocks", "nothing"]

HELD_BYTES = 32 << 20  # of pickled values that stay in memory. Further ones go to disk.


def in_memory(value: T) -> Kept[T]:
    """The `Keeper` for a table that fits in memory."""
    return lambda: value


@contextmanager
def spilling() -> Iterator[Keeper]:
    """Yield a `Keeper` that spills to disk above `HELD_BYTES`. Its values last for this block."""
    with ExitStack() as cleanup:
        yield _Spill(cleanup).keep


class _Spill:
    def __init__(self, cleanup: ExitStack) -> None:
        self._cleanup = cleanup
        self._folder: Path | None = None
        self._bytes_in_memory, self._numbers, self._lock = 0, count(), threading.RLock()

    def keep(self, value: T) -> Kept[T]:
        content = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        with self._lock:
            if self._bytes_in_memory + len(content) <= HELD_BYTES:
                self._count(len(content))
                weakref.finalize(kept := partial(pickle.loads, content), self._count, -len(content))
                return kept
            self._folder = self._folder or self._cleanup.enter_context(scratch_folder())
            file = self._folder / str(next(self._numbers))
        file.write_bytes(content)
        weakref.finalize(stored := partial(_load, file), file.unlink, missing_ok=True)
        return stored

    def _count(self, size: int) -> None:
        with self._lock:
            self._bytes_in_memory += size


def _load(file: Path) -> Any:
    with file.open("rb") as stream:
        return pickle.load(stream)
