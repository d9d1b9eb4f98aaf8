"""What earlier runs saw in files, so that an unchanged one is not opened for it again."""

import hashlib
import json
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    from hor_spark.io.storage.places import Place


class Stamped(Protocol):
    """A file, with what tells that it is unchanged."""

    @property
    def file(self) -> "Place": ...

    @property
    def size(self) -> int: ...

    @property
    def changed(self) -> int: ...


Fact = Any  # plain JSON values


class Memory:
    """It only saves work: a fact is what looking at its files again would give."""

    def __init__(self, earlier: dict[str, Fact] | None = None) -> None:
        self._earlier = earlier or {}
        self.used: dict[str, Fact] = {}  # by this run, and so worth keeping for the next

    def knows(self, topic: object, files: Iterable[Stamped]) -> bool:
        key = _key(topic, files)
        return key in self.used or key in self._earlier

    def recall(self, topic: object, files: Iterable[Stamped], look: Callable[[], Fact]) -> Fact:
        """Return the fact. `topic` has all that it depends on beside the files, in its `repr`."""
        key = _key(topic, files)
        if key not in self.used:
            self.used[key] = self._earlier[key] if key in self._earlier else look()
        return self.used[key]


def _key(topic: object, files: Iterable[Stamped]) -> str:
    stamps = [(own.file.path, own.size, own.changed) for own in files]
    return hashlib.sha256(json.dumps([repr(topic), stamps]).encode()).hexdigest()[:32]
