"""The few file operations that hor-spark needs: on the local disk, or through Hadoop or Arrow.

None of them renames a folder, which object stores cannot do at once.
"""

import glob
import io
import os
import secrets
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Protocol

_CHUNK = 4 << 20


class Entry(NamedTuple):
    path: str
    is_folder: bool
    size: int
    changed: int  # a time that moves whenever the file does


class FileSystem(Protocol):
    """Failures are `OSError`s."""

    def entry(self, path: str) -> Entry | None: ...

    def entries(self, folder: str) -> list[Entry]:
        """Nothing for a folder that does not exist."""

    def matches(self, pattern: str) -> list[Entry]: ...

    def open(self, path: str) -> BinaryIO: ...

    def write(self, path: str, content: bytes) -> None:
        """Creates the folders above it. A reader may see a part."""

    def move(self, path: str, to: str) -> None:
        """Move a file. A reader of `to` sees its old content or the new."""

    def remove(self, path: str) -> None:
        """A file, or a folder with all that it holds, if it exists."""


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
        return list(filter(None, (self.entry(os.path.join(folder, name)) for name in names)))

    def matches(self, pattern: str) -> list[Entry]:
        return list(filter(None, map(self.entry, glob.glob(pattern))))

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
        """Hadoop keeps one beside each local file that it writes, and trusts it."""
        for path in paths:
            with suppress(OSError):
                os.unlink(os.path.join(os.path.dirname(path), f".{os.path.basename(path)}.crc"))


@contextmanager
def _from_java() -> Iterator[None]:
    from py4j.protocol import Py4JJavaError
    from pyspark.errors import PySparkException

    try:
        yield
    except Py4JJavaError as error:
        text = error.java_exception.toString().splitlines()[0]
        raise (FileNotFoundError if "FileNotFound" in text else OSError)(text) from None
    except PySparkException as error:
        raise OSError(str(error).splitlines()[0]) from None


class Hadoop:
    """Any file system that the session's JVM has, with the session's settings and credentials."""

    def __init__(self, spark: Any, uri: str) -> None:
        self._jvm = spark._jvm
        self._classes = self._jvm.org.apache.hadoop.fs
        self._path = self._classes.Path
        self._settings = spark._jsparkSession.sessionState().newHadoopConf()
        with _from_java():
            self._system = self._path(uri).getFileSystem(self._settings)

    @staticmethod
    def _entry(status: Any) -> Entry:
        path = status.getPath().toString()
        return Entry(path, status.isDirectory(), status.getLen(), status.getModificationTime())

    def entry(self, path: str) -> Entry | None:
        with suppress(FileNotFoundError), _from_java():
            return self._entry(self._system.getFileStatus(self._path(path)))._replace(path=path)
        return None

    def entries(self, folder: str) -> list[Entry]:
        with suppress(FileNotFoundError), _from_java():
            found = map(self._entry, self._system.listStatus(self._path(folder)))
            return [e._replace(path=f"{folder}/{e.path.rpartition('/')[2]}") for e in found]
        return []

    def matches(self, pattern: str) -> list[Entry]:
        with _from_java():
            return list(map(self._entry, self._system.globStatus(self._path(pattern)) or ()))

    def open(self, path: str) -> BinaryIO:
        with _from_java():
            size = self._system.getFileStatus(self._path(path)).getLen()
            stream = self._system.open(self._path(path))
        return io.BufferedReader(_JavaStream(self._jvm, stream, size), 1 << 16)

    def write(self, path: str, content: bytes) -> None:
        with _from_java():
            stream = self._system.create(self._path(path), True)
            try:
                for start in range(0, len(content), _CHUNK):
                    stream.write(content[start : start + _CHUNK])
            finally:
                stream.close()

    def move(self, path: str, to: str) -> None:
        source, target = self._path(path), self._path(to)
        with _from_java():
            self._system.mkdirs(target.getParent())
        with suppress(OSError), _from_java():
            if self._system.rename(source, target):
                return
        # The target exists. HDFS replaces it at once through its other interface.
        with suppress(OSError), _from_java():
            from pyspark import SparkContext

            kinds = getattr(self._classes, "Options$Rename")
            options = SparkContext._gateway.new_array(kinds, 1)  # type: ignore[union-attr]
            options[0] = kinds.OVERWRITE
            context = self._classes.FileContext.getFileContext(target.toUri(), self._settings)
            context.rename(source, target, options)
            return
        # What is left are object stores, where writing an object replaces it at once.
        with self.open(path) as stream:
            self.write(to, stream.read())
        self.remove(path)

    def remove(self, path: str) -> None:
        with suppress(FileNotFoundError), _from_java():
            self._system.delete(self._path(path), True)


class _JavaStream(io.RawIOBase):
    def __init__(self, jvm: Any, stream: Any, size: int) -> None:
        self._read, self._stream = jvm.org.apache.commons.io.IOUtils.toByteArray, stream
        self._left = size

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        size = min(len(buffer), self._left, _CHUNK)
        with _from_java():
            buffer[:size] = self._read(self._stream, size) if size else b""
        self._left -= size
        return size

    def readall(self) -> bytes:
        return b"".join(iter(lambda: self.read(_CHUNK), b""))

    def close(self) -> None:
        if not self.closed:
            self._stream.close()
        super().close()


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
        return self._system.open_input_stream(self._in(path), compression=None)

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
