"""A path or URI together with its file system. Without a scheme, it is on the driver's disk."""

import json
import os
import re
from dataclasses import dataclass, field
from typing import Any, BinaryIO
from urllib.parse import unquote, urlparse

from hor_spark.errors import InputError
from hor_spark.io.storage.filesystems import Entry, FileSystem, Local, draft_name
from hor_spark.io.storage.hadoop import Hadoop
from hor_spark.spark.presence import spark_is_set_up

PathLike = str | os.PathLike[str]

_TABLE = "table:"  # starts the name of a catalog table
# The user and password in a URI. Azure's URIs have a container's name there, which is kept.
_LOGIN = re.compile(r"\b(?!abfs|wasb)([a-zA-Z][\w+.-]*://)(?:[^/\s]*|[^/@\s:]*:(?!\d+/)[^@\s]*)@")
_QUERY = re.compile(r"(://\S*?)\?\S*=\S*")  # a URI's query string, which may hold a token


def table_name(data: object) -> str | None:
    """Return the catalog table that `table:NAME` stands for."""
    return data[len(_TABLE) :] if isinstance(data, str) and data.startswith(_TABLE) else None


def is_remote(path: PathLike) -> bool:
    return bool(re.match(r"(?!file:)[a-zA-Z][\w+.-]+:/", str(path)))


def is_s3(path: object) -> bool:
    """Return whether this is an `s3://` URI: the one remote kind that needs no Spark."""
    return isinstance(path, str) and path.startswith("s3://")


def without_secrets(text: str) -> str:
    """Return the text without the passwords and tokens that its URIs may hold."""
    return _QUERY.sub(r"\1", _LOGIN.sub(r"\1", text))


def as_json(content: Any) -> str:
    return json.dumps(content, indent=2, allow_nan=False) + "\n"


@dataclass(frozen=True)
class StoragePath:
    """A file or folder on any file system. As a string, it shows no passwords or tokens."""

    path: str
    system: FileSystem = field(compare=False, repr=False)

    def __str__(self) -> str:
        return without_secrets(self.path)

    def __truediv__(self, name: str) -> "StoragePath":
        return self.at(f"{self.path.rstrip('/')}/{name}")

    def at(self, path: str) -> "StoragePath":
        """Return another path on the same file system."""
        return StoragePath(path, self.system)

    @property
    def is_local(self) -> bool:
        return isinstance(self.system, Local)

    @property
    def is_on_hadoop(self) -> bool:
        return isinstance(self.system, Hadoop)

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def parent(self) -> "StoragePath":
        parent = os.path.dirname(self.path) if self.is_local else self.path.rpartition("/")[0]
        return self.at(parent or ".")

    @property
    def uri(self) -> str:
        """Return the URI for Spark, which would look for a bare path on the cluster."""
        return f"file:{os.path.abspath(self.path)}" if self.is_local else self.path

    @property
    def key(self) -> str:
        """Return the absolute path without scheme and host, which each tool spells differently."""
        if self.is_local:
            return os.path.abspath(self.path)
        return re.sub(r"^[^/]*(//[^/]*)?", "", self.path)

    @property
    def pattern(self) -> str:
        """Return the URI escaped for Spark's readers, which take every path for a glob."""
        return re.sub(r"([\[\]{}*?\\])", r"\\\1", self.uri)

    def entry(self) -> Entry | None:
        return self.system.entry(self.path)

    def is_file(self) -> bool:
        return (entry := self.entry()) is not None and not entry.is_folder

    def is_folder(self) -> bool:
        return (entry := self.entry()) is not None and entry.is_folder

    def entries(self) -> list[Entry]:
        return sorted(self.system.entries(self.path))

    def children(self) -> list["StoragePath"]:
        return [self.at(entry.path) for entry in self.entries()]

    def open(self) -> BinaryIO:
        return self.system.open(self.path)

    def open_for_arrow(self) -> BinaryIO:
        """Return a stream that Arrow's threads can read without blocking Python's."""
        import pyarrow

        return pyarrow.OSFile(self.path) if self.is_local else self.open()

    def read(self, max_bytes: int | None = None) -> bytes:
        with self.open() as stream:
            return stream.read(max_bytes)  # type: ignore[arg-type]

    def draft(self, text: str) -> "StoragePath":
        """Write the text beside this file, and return that draft, ready to be moved over it."""
        draft = self.parent / draft_name(self.name)
        self.system.write(draft.path, text.encode())
        return draft

    def replace(self, text: str) -> None:
        """Write the file atomically: a reader sees either the old content or the new."""
        draft = self.draft(text)
        try:
            draft.move(self)
        except BaseException:
            draft.remove()
            raise

    def move(self, to: "StoragePath") -> None:
        self.system.move(self.path, to.path)

    def remove(self) -> None:
        self.system.remove(self.path)


def storage_path(path: "PathLike | StoragePath") -> StoragePath:
    """Return the path with its file system. Most remote ones need Spark's JVM, and start it."""
    if isinstance(path, StoragePath):
        return path
    text = os.fspath(path)
    if table_name(text) is not None:
        raise InputError(f"{text} is a catalog table, and a file or folder is needed here.")
    if not is_remote(text):
        text = unquote(urlparse(text).path) if text.startswith("file:") else text
        return StoragePath(os.path.expanduser(text).rstrip("/") or text, Local())
    try:
        return StoragePath(text.rstrip("/"), _remote_system(text))
    except OSError as error:
        raise InputError(without_secrets(f"{text} cannot be opened: {error}.")) from None


def _remote_system(uri: str) -> FileSystem:
    from hor_spark.io.storage.arrow import Arrow

    if is_s3(uri) and not spark_is_set_up():
        return Arrow(uri)

    from hor_spark.spark.frames import is_connect
    from hor_spark.spark.session import running_session

    spark = running_session()
    if is_connect(spark) if spark else "SPARK_REMOTE" in os.environ:
        return Arrow(uri)
    try:
        return Hadoop(spark, uri)
    except OSError as error:
        if is_s3(uri) and "No FileSystem for scheme" in str(error):
            return Arrow(uri)
        raise
