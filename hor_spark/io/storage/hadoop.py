"""The file operations of `filesystems.FileSystem`, through the driver's JVM."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO

from hor_spark.io.storage.filesystems import Content, Entry, Local

_CHUNK = 4 << 20
_RENAMING_AT_ONCE = ("hdfs", "webhdfs", "swebhdfs")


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
    """Any file system that the JVM has, with the settings and credentials of `spark`.

    Without a session, they are those that the JVM was started with.
    """

    def __init__(self, spark: Any, uri: str) -> None:
        from hor_spark.spark.launch import bare_jvm

        self._jvm = jvm = spark._jvm if spark else bare_jvm()
        self._classes = jvm.org.apache.hadoop.fs
        self._path = self._classes.Path
        with _from_java():
            if spark:
                self._settings = spark._jsparkSession.sessionState().newHadoopConf()
                self._system = self._path(uri).getFileSystem(self._settings)
                return
            helper, given = jvm.org.apache.spark.deploy.SparkHadoopUtil, jvm.SparkConf()
            self._settings = helper.get().newConfiguration(given)
            # Hadoop would hand a shared one to the later session, whatever that one's settings.
            own = self._path(uri).toUri()
            self._system = self._classes.FileSystem.newInstance(own, self._settings)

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

    def write(self, path: str, content: Content) -> None:
        with _from_java():
            stream = self._system.create(self._path(path), True)
            try:
                for start in range(0, len(content), _CHUNK):
                    stream.write(content[start : start + _CHUNK])
            finally:
                stream.close()

    def move(self, path: str, to: str) -> None:
        """Hadoop's overwriting rename deletes the target first, anywhere but on HDFS."""
        source, target = self._path(path), self._path(to)
        with _from_java():
            if not self.entry(to):
                self._system.mkdirs(target.getParent())
                if self._system.rename(source, target):
                    return
            source, target = map(self._system.resolvePath, (source, target))  # past any mounts
        scheme = self._scheme_of(target)
        if scheme == "file":
            Local().move(source.toUri().getPath(), target.toUri().getPath())
        elif scheme in _RENAMING_AT_ONCE:
            self._rename_over(source, target)
        else:  # in an object store, writing an object replaces it at once
            with self.open(path) as stream:
                self.write(to, stream.read())
            self.remove(path)

    @staticmethod
    def _scheme_of(path: Any) -> str:
        return path.toUri().getScheme()

    def _rename_over(self, source: Any, target: Any) -> None:
        from pyspark import SparkContext

        with _from_java():
            kinds = getattr(self._classes, "Options$Rename")
            options = SparkContext._gateway.new_array(kinds, 1)  # type: ignore[union-attr]
            options[0] = kinds.OVERWRITE
            context = self._classes.FileContext.getFileContext(target.toUri(), self._settings)
            context.rename(source, target, options)

    def remove(self, path: str) -> None:
        with suppress(FileNotFoundError), _from_java():
            self._system.delete(self._path(path), True)


class _JavaStream(io.RawIOBase):
    def __init__(self, jvm: Any, stream: Any, size: int) -> None:
        self._read, self._stream = jvm.org.apache.commons.io.IOUtils.toByteArray, stream
        self._size = self._left = size

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        place = offset + (0, self._size - self._left, self._size)[whence]
        if place < self._size:  # some file systems refuse to seek to the end
            with _from_java():
                self._stream.seek(place)
        self._left = max(self._size - place, 0)
        return place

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
