"""The file operations of `filesystems.FileSystem`, through the driver's JVM."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO

from hor_spark.io.storage.filesystems import Content, Entry, Local

_CHUNK_BYTES = 4 << 20  # passed between Python and the JVM in one call
_WITH_ATOMIC_RENAME = ("hdfs", "webhdfs", "swebhdfs")  # schemes that can rename over a file


@contextmanager
def _java_errors() -> Iterator[None]:
    """Raise the JVM's errors in this block as `OSError`s."""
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
    """Any file system that the JVM has, with the settings and credentials of `spark`.

    Without a session, it uses those that the JVM was started with.
    """

    def __init__(self, spark: Any, uri: str) -> None:
        from hor_spark.spark.launch import bare_jvm

        self._jvm = jvm = spark._jvm if spark else bare_jvm()
        self._classes = jvm.org.apache.hadoop.fs
        self._path = self._classes.Path
        with _java_errors():
            if spark:
                self._settings = spark._jsparkSession.sessionState().newHadoopConf()
                self._system = self._path(uri).getFileSystem(self._settings)
                return
            hadoop_util, spark_conf = jvm.org.apache.spark.deploy.SparkHadoopUtil, jvm.SparkConf()
            self._settings = hadoop_util.get().newConfiguration(spark_conf)
            # Hadoop would reuse a cached file system in a later session, ignoring its settings.
            java_uri = self._path(uri).toUri()
            self._system = self._classes.FileSystem.newInstance(java_uri, self._settings)

    @staticmethod
    def _entry(status: Any) -> Entry:
        path = status.getPath().toString()
        return Entry(path, status.isDirectory(), status.getLen(), status.getModificationTime())

    def entry(self, path: str) -> Entry | None:
        with suppress(FileNotFoundError), _java_errors():
            return self._entry(self._system.getFileStatus(self._path(path)))._replace(path=path)
        return None

    def entries(self, folder: str) -> list[Entry]:
        with suppress(FileNotFoundError), _java_errors():
            entries = map(self._entry, self._system.listStatus(self._path(folder)))
            return [e._replace(path=f"{folder}/{e.path.rpartition('/')[2]}") for e in entries]
        return []

    def matches(self, pattern: str) -> list[Entry]:
        with _java_errors():
            return list(map(self._entry, self._system.globStatus(self._path(pattern)) or ()))

    def open(self, path: str) -> BinaryIO:
        with _java_errors():
            size = self._system.getFileStatus(self._path(path)).getLen()
            stream = self._system.open(self._path(path))
        return io.BufferedReader(_JavaStream(self._jvm, stream, size), 1 << 16)

    def write(self, path: str, content: Content) -> None:
        with _java_errors():
            stream = self._system.create(self._path(path), True)
            try:
                for start in range(0, len(content), _CHUNK_BYTES):
                    stream.write(content[start : start + _CHUNK_BYTES])
            finally:
                stream.close()

    def move(self, path: str, to: str) -> None:
        """Move a file atomically. Hadoop's own rename deletes the target first, except on HDFS."""
        source, target = self._path(path), self._path(to)
        with _java_errors():
            if not self.entry(to):
                self._system.mkdirs(target.getParent())
                if self._system.rename(source, target):
                    return
            source, target = map(self._system.resolvePath, (source, target))  # past any mounts
        scheme = self._scheme_of(target)
        if scheme == "file":
            Local().move(source.toUri().getPath(), target.toUri().getPath())
        elif scheme in _WITH_ATOMIC_RENAME:
            self._rename_over(source, target)
        else:  # in an object store, writing an object replaces it atomically
            with self.open(path) as stream:
                self.write(to, stream.read())
            self.remove(path)

    @staticmethod
    def _scheme_of(path: Any) -> str:
        return path.toUri().getScheme()

    def _rename_over(self, source: Any, target: Any) -> None:
        from pyspark import SparkContext

        with _java_errors():
            kinds = getattr(self._classes, "Options$Rename")
            options = SparkContext._gateway.new_array(kinds, 1)  # type: ignore[union-attr]
            options[0] = kinds.OVERWRITE
            context = self._classes.FileContext.getFileContext(target.toUri(), self._settings)
            context.rename(source, target, options)

    def remove(self, path: str) -> None:
        with suppress(FileNotFoundError), _java_errors():
            self._system.delete(self._path(path), True)


class _JavaStream(io.RawIOBase):
    def __init__(self, jvm: Any, stream: Any, size: int) -> None:
        self._read, self._stream = jvm.org.apache.commons.io.IOUtils.toByteArray, stream
        self._size = self._remaining = size

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + (0, self._size - self._remaining, self._size)[whence]
        if position < self._size:  # some file systems refuse to seek to the end
            with _java_errors():
                self._stream.seek(position)
        self._remaining = max(self._size - position, 0)
        return position

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        size = min(len(buffer), self._remaining, _CHUNK_BYTES)
        with _java_errors():
            buffer[:size] = self._read(self._stream, size) if size else b""
        self._remaining -= size
        return size

    def readall(self) -> bytes:
        return b"".join(iter(lambda: self.read(_CHUNK_BYTES), b""))

    def close(self) -> None:
        if not self.closed:
            self._stream.close()
        super().close()
