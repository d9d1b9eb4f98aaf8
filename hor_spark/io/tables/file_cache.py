"""A cache of what earlier runs found in files, so that unchanged files are not opened again."""

import hashlib
import json
from collections.abc import Callable, Iterable
from typing import Any, Protocol

from hor_spark.io.storage.paths import StoragePath


class FileStamp(Protocol):
    """A file with its size and time of change, which show whether it is unchanged."""

    @property
    def file(self) -> StoragePath: ...

    @property
    def size(self) -> int: ...

    @property
    def changed(self) -> int: ...


CachedValue = Any  # plain JSON values


class FileCache:
    """Values computed from files, keyed by a topic and the files' stamps.

    It only saves work: a cached value is what reading the files again would give.
    """

    def __init__(self, earlier: dict[str, CachedValue] | None = None) -> None:
        self._earlier = earlier or {}
        # The entries that this run used, and so keeps for the next.
        self.used: dict[str, CachedValue] = {}

    def contains(self, topic: object, files: Iterable[FileStamp]) -> bool:
        key = _key(topic, files)
        return key in self.used or key in self._earlier

    def get_or_compute(
        self, topic: object, files: Iterable[FileStamp], compute: Callable[[], CachedValue]
    ) -> CachedValue:
        """Return the cached value, or else `compute` it.

        The `repr` of `topic` must hold everything that the value depends on, besides the files.
        """
        key = _key(topic, files)
        if key not in self.used:
            self.used[key] = self._earlier[key] if key in self._earlier else compute()
        return self.used[key]


def _key(topic: object, files: Iterable[FileStamp]) -> str:
    stamps = [(stamp.file.path, stamp.size, stamp.changed) for stamp in files]
    return hashlib.sha256(json.dumps([repr(topic), stamps]).encode()).hexdigest()[:32]
