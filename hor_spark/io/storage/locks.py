"""Checking that an output folder is hor-spark's, and locking it for one writer at a time.

A writer puts a lock file into the folder, and goes ahead if it then sees no other. That needs no
atomic operation, only listings that show what was written. A lock is abandoned when its process is
known to be dead, or when its heartbeat has stopped.
"""

import json
import os
import random
import secrets
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hor_spark.errors import InputError
from hor_spark.io.storage.filesystems import DRAFT
from hor_spark.io.storage.paths import PathLike, StoragePath, storage_path
from hor_spark.progress import log

MARKER = "_hor_spark"  # the file that marks a folder as our output, and holds its kind
BEAT_SECONDS = 10.0  # between two heartbeats, each of which rewrites the lock file
ABANDONED_SECONDS = 120.0  # without a heartbeat, after which another run may take the lock
_LOCK_PREFIX = "_claim-"  # starts the name of a lock file


def check_output(path: PathLike | StoragePath, kind: str) -> StoragePath:
    """Return the output folder. Raise unless it is new, empty or our output of this `kind`."""
    folder = storage_path(path)
    try:
        _check_output(folder, kind)
    except OSError as error:
        raise InputError(f"The output {folder} cannot be opened: {error}") from None
    return folder


def _check_output(folder: StoragePath, kind: str) -> None:
    if folder.is_local:
        ancestors = (Path(folder.path), *Path(folder.path).absolute().parents)
        existing = next(ancestor for ancestor in ancestors if ancestor.exists())
        if not existing.is_dir():
            raise InputError(f"The output {folder} must be a folder, but {existing} is a file.")
        if not os.access(existing, os.W_OK):
            raise InputError(f"The output {folder} cannot be written: {existing} is read-only.")
    elif folder.is_file():
        raise InputError(f"The output {folder} must be a folder, but it is a file.")
    names = [child.name for child in folder.children() if f".{MARKER}." not in child.name]
    if names and not (MARKER in names and (folder / MARKER).read(100).strip() == kind.encode()):
        raise InputError(
            f"The output {folder} is not empty, and is not a {kind} folder of hor-spark. "
            "Choose a new folder: nothing in this one is overwritten."
        )


def _machine_id() -> str:
    """Return an id that is equal for processes that can see each other's process ids.

    A host name is not enough, since containers may share one.
    """
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return socket.gethostname()


def _has_died(content: bytes) -> bool:
    """Return whether the process that wrote this lock file ran on this machine and has ended."""
    with suppress(ValueError, KeyError, PermissionError):
        owner = json.loads(content)
        if owner["machine"] == _machine_id() and os.name == "posix":
            try:
                os.kill(owner["process"], 0)
            except ProcessLookupError:
                return True
    return False


class LostLockError(RuntimeError):
    """Another run took over the lock on the folder."""


class OutputLock:
    """The lock on an output folder: a file in it that a thread rewrites as a heartbeat."""

    def __init__(self, folder: StoragePath) -> None:
        self.folder, self.file = folder, folder / f"{_LOCK_PREFIX}{secrets.token_hex(6)}"
        # For each other lock file: its content, and when we first saw that content.
        self._last_change: dict[str, tuple[bytes, float]] = {}
        self._released = threading.Event()
        self._renewed = time.monotonic()  # when the last heartbeat that was written began
        self._beating_since: float | None = None
        self._is_lost = False

    def confirm(self) -> None:
        """Raise if the lock was lost. Call this before any change that others would see."""
        if not self.file.is_file() or self._is_stalled() or self._is_lost:
            raise LostLockError(
                f"Another run took over {self.folder}, as this one gave no sign of life for "
                f"{ABANDONED_SECONDS:.0f} seconds. This one publishes nothing."
            )

    def clear_drafts(self, folder: StoragePath) -> None:
        """Remove the drafts that killed runs left. A draft of the marker may be a waiting run's."""
        for child in folder.children():
            if child.name.endswith(DRAFT) and MARKER not in child.name:
                child.remove()

    def _write(self) -> None:
        owner = {"machine": _machine_id(), "process": os.getpid(), "beat": time.time()}
        self.folder.system.write(self.file.path, json.dumps(owner).encode())

    def _other_locks(self) -> list[StoragePath]:
        return [
            c for c in self.folder.children() if c.name.startswith(_LOCK_PREFIX) and c != self.file
        ]

    def _has_other_holders(self) -> bool:
        return sum(map(self._is_live, self._other_locks())) > 0

    def _is_live(self, lock_file: StoragePath) -> bool:
        """Return whether another lock's owner is still at work, and remove that lock if not.

        The time since its last heartbeat is measured on our clock, which may differ from the
        owner's.
        """
        try:
            content = lock_file.read()
        except OSError:
            content = b""
        if self._last_change.get(lock_file.name, (None,))[0] != content:
            self._last_change[lock_file.name] = content, time.monotonic()
        silence = time.monotonic() - self._last_change[lock_file.name][1]
        if _has_died(content) or silence > ABANDONED_SECONDS:
            lock_file.remove()
            return False
        return True

    def _acquire(self) -> None:
        has_warned = False
        while True:
            if not self._has_other_holders():
                self._renewed = time.monotonic()
                self._write()
                if not self._has_other_holders():
                    return
                self.file.remove()
            if not has_warned:
                log.warning("Waiting for another run that writes to %s.", self.folder)
                has_warned = True
            time.sleep(BEAT_SECONDS * random.uniform(0.02, 0.2))

    def _beat(self) -> None:
        while not (self._released.wait(BEAT_SECONDS) or self._is_lost):
            self._beating_since = began = time.monotonic()
            with suppress(OSError):
                if self.file.is_file():
                    self._write()
                    # After a long pause, that write may have restored a lock that was removed.
                    if self._is_stalled() or (self._is_overdue() and self._other_locks()):
                        self._is_lost = True
                        self.file.remove()
                    self._renewed = began
            self._beating_since = None

    def _is_overdue(self) -> bool:
        return time.monotonic() - self._renewed > ABANDONED_SECONDS

    def _is_stalled(self) -> bool:
        """Return whether a heartbeat has hung so long that another run may have held the lock."""
        since = self._beating_since
        return since is not None and time.monotonic() - since > BEAT_SECONDS and self._is_overdue()


@contextmanager
def locked(path: PathLike | StoragePath, kind: str) -> Iterator[OutputLock]:
    """Mark the folder as our output, and yield its lock once no other run writes to it."""
    folder = check_output(path, kind)
    try:
        if not (folder / MARKER).is_file():
            (folder / MARKER).replace(kind + "\n")
    except OSError as error:
        raise InputError(f"The output {folder} cannot be written: {error}.") from None
    lock = OutputLock(folder)
    heartbeat = threading.Thread(target=lock._beat, daemon=True)
    try:
        lock._acquire()
        heartbeat.start()
        yield lock
    finally:
        lock._released.set()
        if heartbeat.is_alive():
            heartbeat.join()
        lock.file.remove()
