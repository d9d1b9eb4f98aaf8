"""Output folders: telling ours from other people's, and letting one writer in at a time.

A writer puts a claim file into the folder, and goes ahead if it then sees no other. That needs
no atomic operation, only listings that show what was written. A claim is abandoned when its
process is known to be dead, or when its heartbeat has stopped.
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
from hor_spark.io.storage.places import PathLike, Place, place_of
from hor_spark.progress import log

MARKER = "_hor_spark"
BEAT_SECONDS, ABANDONED_SECONDS = 10.0, 120.0
_CLAIM = "_claim-"


def check_output(path: PathLike | Place, kind: str) -> Place:
    """Return the folder, unless it holds anything but our own earlier output of this `kind`."""
    folder = place_of(path)
    try:
        _check_output(folder, kind)
    except OSError as error:
        raise InputError(f"The output {folder} cannot be opened: {error}") from None
    return folder


def _check_output(folder: Place, kind: str) -> None:
    if folder.is_local:
        above = (Path(folder.path), *Path(folder.path).absolute().parents)
        existing = next(place for place in above if place.exists())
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


def _machine() -> str:
    """Return a name for the space in which process ids can be compared.

    A host name is not enough, since containers may share one.
    """
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return socket.gethostname()


def _has_died(content: bytes) -> bool:
    with suppress(ValueError, KeyError, PermissionError):
        owner = json.loads(content)
        if owner["machine"] == _machine() and os.name == "posix":
            try:
                os.kill(owner["process"], 0)
            except ProcessLookupError:
                return True
    return False


class LostClaimError(RuntimeError):
    """Another run took the folder over."""


class Claim:
    def __init__(self, folder: Place) -> None:
        self.folder, self.file = folder, folder / f"{_CLAIM}{secrets.token_hex(6)}"
        self._seen: dict[str, tuple[bytes, float]] = {}
        self._released = threading.Event()
        self._renewed = time.monotonic()  # when the last heartbeat that was written began
        self._beating_since: float | None = None
        self._is_lost = False

    def confirm(self) -> None:
        """Raise if the claim was lost. Call this before any change that others would see."""
        if not self.file.is_file() or self._is_stalled() or self._is_lost:
            raise LostClaimError(
                f"Another run took over {self.folder}, as this one gave no sign of life for "
                f"{ABANDONED_SECONDS:.0f} seconds. This one publishes nothing."
            )

    def clear_drafts(self, folder: Place) -> None:
        """Remove the drafts that killed runs left. The marker's may be a waiting run's."""
        for child in folder.children():
            if child.name.endswith(DRAFT) and MARKER not in child.name:
                child.remove()

    def _write(self) -> None:
        owner = {"machine": _machine(), "process": os.getpid(), "beat": time.time()}
        self.folder.system.write(self.file.path, json.dumps(owner).encode())

    def _others(self) -> list[Place]:
        return [c for c in self.folder.children() if c.name.startswith(_CLAIM) and c != self.file]

    def _has_rivals(self) -> bool:
        return sum(map(self._is_live, self._others())) > 0

    def _is_live(self, claim: Place) -> bool:
        """Return whether a claim's owner is still at work, and remove the claim if not.

        Silence is timed by our own clock, which need not agree with the owner's.
        """
        try:
            content = claim.read()
        except OSError:
            content = b""
        if self._seen.get(claim.name, (None,))[0] != content:
            self._seen[claim.name] = content, time.monotonic()
        silence = time.monotonic() - self._seen[claim.name][1]
        if _has_died(content) or silence > ABANDONED_SECONDS:
            claim.remove()
            return False
        return True

    def _acquire(self) -> None:
        told = False
        while True:
            if not self._has_rivals():
                self._renewed = time.monotonic()
                self._write()
                if not self._has_rivals():
                    return
                self.file.remove()
            if not told:
                log.warning("Waiting for another run that writes to %s.", self.folder)
                told = True
            time.sleep(BEAT_SECONDS * random.uniform(0.02, 0.2))

    def _beat(self) -> None:
        while not (self._released.wait(BEAT_SECONDS) or self._is_lost):
            self._beating_since = began = time.monotonic()
            with suppress(OSError):
                if self.file.is_file():
                    self._write()
                    # After a long silence, that write may have restored a claim that was removed.
                    if self._is_stalled() or (self._is_overdue() and self._others()):
                        self._is_lost = True
                        self.file.remove()
                    self._renewed = began
            self._beating_since = None

    def _is_overdue(self) -> bool:
        return time.monotonic() - self._renewed > ABANDONED_SECONDS

    def _is_stalled(self) -> bool:
        """Return whether a heartbeat has hung for so long that a rival may have come and gone."""
        since = self._beating_since
        return since is not None and time.monotonic() - since > BEAT_SECONDS and self._is_overdue()


@contextmanager
def claimed(path: PathLike | Place, kind: str) -> Iterator[Claim]:
    """Mark the folder as ours, and yield the claim once no other run writes to it."""
    folder = check_output(path, kind)
    try:
        if not (folder / MARKER).is_file():
            (folder / MARKER).replace(kind + "\n")
    except OSError as error:
        raise InputError(f"The output {folder} cannot be written: {error}.") from None
    claim = Claim(folder)
    heart = threading.Thread(target=claim._beat, daemon=True)
    try:
        claim._acquire()
        heart.start()
        yield claim
    finally:
        claim._released.set()
        if heart.is_alive():
            heart.join()
        claim.file.remove()
