"""The `FileSystem` interface, and its implementation for the local disk.

No operation renames a folder, because object stores cannot do that atomically.
"""

import glob
import os
import secrets
import shutil
import stat
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from mmap import mmap
from pathlib import Path
from typing import BinaryIO, NamedTuple, Protocol

Content = bytes | mmap
DRAFT = ".draft"  # ends the name of a file that only its owner may read until it is moved
DANGLING = -1  # the size recorded for a broken symbolic link


class Entry(NamedTuple):
    path: str
    is_folder: bool
    size: int
    changed: int  # a timestamp that changes whenever the file does


class FileSystem(Protocol):
    """The few file operations that hor-spark needs. Failures are `OSError`s."""

    def entry(self, path: str) -> Entry | None: ...

    def entries(self, folder: str) -> list[Entry]:
        """Return what a folder holds, or nothing if it does not exist."""

    def matches(self, pattern: str) -> list[Entry]: ...

    def open(self, path: str) -> BinaryIO: ...

    def write(self, path: str, content: Content) -> None:
        """Write a file, and create the folders above it. A reader may see it half written."""

    def move(self, path: str, to: str) -> None:
        """Move a file atomically. If it replaces one at `to`, that file's mode is kept."""

    def remove(self, path: str) -> None:
        """Remove a file, or a folder with all that it holds, if it exists."""


def draft_name(name: str) -> str:
    return f".{name}.{secrets.token_hex(4)}{DRAFT}"


def copy_access(old: str, new: str) -> None:
    """Give `new` the mode and group of the file that it replaces, if there is one."""
    with suppress(OSError):  # there is no such file, or its file system has no modes
        status = os.stat(old)
        mode = stat.S_IMODE(status.st_mode)
        if os.path.isdir(new) and not stat.S_ISDIR(status.st_mode):
            mode |= (mode & 0o444) >> 2  # whoever may read it may enter it
        try:
            os.chown(new, -1, status.st_gid)
        except OSError:
            mode &= ~0o070  # those rights were meant for another group
        os.chmod(new, mode)


def _usual_mode() -> int:
    """Return the default mode of a new file. The umask can only be read by setting it."""
    mask = os.umask(0o077)
    os.umask(mask)
    return 0o666 & ~mask


class Local:
    def entry(self, path: str) -> Entry | None:
        try:
            status = os.stat(path)
        except (FileNotFoundError, NotADirectoryError):
            return None
        # Copying tools restore the modification time, but cannot restore this one.
        return Entry(path, stat.S_ISDIR(status.st_mode), status.st_size, status.st_ctime_ns)

    def entries(self, folder: str) -> list[Entry]:
        try:
            names = os.listdir(folder)
        except (FileNotFoundError, NotADirectoryError):
            return []
        return self._listed(os.path.join(folder, name) for name in names)

    def matches(self, pattern: str) -> list[Entry]:
        return self._listed(glob.glob(pattern))

    def _listed(self, paths: Iterable[str]) -> list[Entry]:
        entries = ((path, self.entry(path)) for path in paths)
        return [e or Entry(p, False, DANGLING, 0) for p, e in entries if e or os.path.islink(p)]

    def open(self, path: str) -> BinaryIO:
        return open(path, "rb")

    def write(self, path: str, content: Content) -> None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        mode = 0o600 if path.endswith(DRAFT) else 0o666
        with open(path, "wb", opener=partial(os.open, mode=mode)) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())

    def move(self, path: str, to: str) -> None:
        Path(to).parent.mkdir(parents=True, exist_ok=True)
        self._forget_checksum(path, to)
        if path.endswith(DRAFT) and not os.path.exists(to):
            with suppress(PermissionError):  # some file systems have no modes
                os.chmod(path, _usual_mode())
        copy_access(to, path)
        os.replace(path, to)

    def remove(self, path: str) -> None:
        self._forget_checksum(path)
        if os.path.isdir(path) and not os.path.islink(path):
            shutil.rmtree(path, ignore_errors=True)
        else:
            Path(path).unlink(missing_ok=True)

    @staticmethod
    def _forget_checksum(*paths: str) -> None:
        """Remove the `.crc` file that Hadoop keeps beside a local file, and would still trust."""
        for path in paths:
            with suppress(OSError):
                os.unlink(os.path.join(os.path.dirname(path), f".{os.path.basename(path)}.crc"))
