"""The few file operations that hor-spark needs: on the local disk, or through Arrow.

None of them renames a folder, which object stores cannot do at once.
"""

import glob
import os
import secrets
import shutil
import stat
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Protocol

DANGLING = -1  # the size of a listed link that leads nowhere


class Entry(NamedTuple):
    path: str
    is_folder: bool
    size: int
    changed: int  # a time that moves whenever the file does


class FileSystem(Protocol):
    """Failures are `OSError`s."""

    def entry(self, path: str) -> Entry | None: ...

    def entries(self, folder: str) -> list[Entry]:
        """Return what a folder holds, or nothing if it does not exist."""

    def matches(self, pattern: str) -> list[Entry]: ...

    def open(self, path: str) -> BinaryIO: ...

    def write(self, path: str, content: bytes) -> None:
        """Write a file, and create the folders above it. A reader may see a part."""

    def move(self, path: str, to: str) -> None:
        """Move a file. A reader of `to` sees its old content or the new."""

    def remove(self, path: str) -> None:
        """Remove a file, or a folder with all that it holds, if it exists."""


def draft_name(name: str) -> str:
    return f".{name}.{secrets.token_hex(4)}.draft"


class Local:
    def entry(self, path: str) -> Entry | None:
        try:
            found = os.stat(path)
        except (FileNotFoundError, NotADirectoryError):
            return None
        # Copying tools restore the modification time, but cannot restore this one.
        return Entry(path, stat.S_ISDIR(found.st_mode), found.st_size, found.st_ctime_ns)

    def entries(self, folder: str) -> list[Entry]:
        try:
            names = os.listdir(folder)
        except FileNotFoundError:
            return []
        return self._listed(os.path.join(folder, name) for name in names)

    def matches(self, pattern: str) -> list[Entry]:
        return self._listed(glob.glob(pattern))

    def _listed(self, paths: Iterable[str]) -> list[Entry]:
        found = ((path, self.entry(path)) for path in paths)
        return [e or Entry(p, False, DANGLING, 0) for p, e in found if e or os.path.islink(p)]

    def open(self, path: str) -> BinaryIO:
        return open(path, "rb")

    def write(self, path: str, content: bytes) -> None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with open(path, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())

    def move(self, path: str, to: str) -> None:
        Path(to).parent.mkdir(parents=True, exist_ok=True)
        self._forget_checksum(path, to)
        os.replace(path, to)

    def remove(self, path: str) -> None:
        self._forget_checksum(path)
        if os.path.isdir(path) and not os.path.islink(path):
            shutil.rmtree(path, ignore_errors=True)
        else:
            Path(path).unlink(missing_ok=True)

    @staticmethod
    def _forget_checksum(*paths: str) -> None:
        """Remove the checksum that Hadoop keeps beside each local file it writes, and trusts."""
        for path in paths:
            with suppress(OSError):
                os.unlink(os.path.join(os.path.dirname(path), f".{os.path.basename(path)}.crc"))


class Arrow:
    """For Spark Connect, whose client has no JVM. It uses the client's own credentials."""

    def __init__(self, uri: str) -> None:
        import pyarrow as pa
        from pyarrow import fs

        try:
            self._system, inner = fs.FileSystem.from_uri(uri)
        except pa.ArrowException:
            raise OSError(
                "Spark Connect gives no access to the server's file systems, and Arrow knows "
                "only s3, gs, abfs and hdfs"
            ) from None
        self._outer, self._inner = uri.rstrip("/"), inner.rstrip("/")
        while self._outer.rpartition("/")[2] == self._inner.rpartition("/")[2] != "":
            self._outer, self._inner = (p.rpartition("/")[0] for p in (self._outer, self._inner))

    def _in(self, path: str) -> str:
        inner = self._inner + path.removeprefix(self._outer)
        return inner if self._system.type_name in ("local", "hdfs") else inner.lstrip("/")

    @staticmethod
    def _entry(path: str, info: Any) -> Entry:
        return Entry(path, not info.is_file, info.size or 0, info.mtime_ns or 0)

    def entry(self, path: str) -> Entry | None:
        info = self._system.get_file_info(self._in(path))
        return None if info.type.name == "NotFound" else self._entry(path, info)

    def entries(self, folder: str) -> list[Entry]:
        from pyarrow.fs import FileSelector

        found = self._system.get_file_info(FileSelector(self._in(folder), allow_not_found=True))
        return [self._entry(f"{folder}/{info.base_name}", info) for info in found]

    def matches(self, pattern: str) -> list[Entry]:
        return []

    def open(self, path: str) -> BinaryIO:
        return self._system.open_input_file(self._in(path))

    def write(self, path: str, content: bytes) -> None:
        self._system.create_dir(self._in(path).rpartition("/")[0])
        with self._system.open_output_stream(self._in(path), compression=None) as stream:
            stream.write(content)

    def move(self, path: str, to: str) -> None:
        self._system.create_dir(self._in(to).rpartition("/")[0])
        self._system.move(self._in(path), self._in(to))

    def remove(self, path: str) -> None:
        if found := self.entry(path):
            delete = self._system.delete_dir if found.is_folder else self._system.delete_file
            delete(self._in(path))
