"""A path or URI, with the file system that it is on. A path without a scheme is the driver's."""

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

_TABLE = "table:"
# Azure puts a container's name where other URIs have their user and password.
_LOGIN = re.compile(r"\b(?!abfs|wasb)([a-zA-Z][\w+.-]*://)(?:[^/\s]*|[^/@\s:]*:(?!\d+/)[^@\s]*)@")
_QUERY = re.compile(r"(://\S*?)\?\S*=\S*")


def table_name(data: object) -> str | None:
    """Return the catalog table that `table:NAME` stands for."""
    return data[len(_TABLE) :] if isinstance(data, str) and data.startswith(_TABLE) else None


def is_remote(path: PathLike) -> bool:
    return bool(re.match(r"(?!file:)[a-zA-Z][\w+.-]+:/", str(path)))


def is_s3(path: object) -> bool:
    """Return whether this is an `s3://` URI: the one remote kind that needs no Spark."""
    return isinstance(path, str) and path.startswith("s3://")


def without_secrets(text: str) -> str:
    """Return the text, less the passwords and tokens that its URIs may hold."""
    return _QUERY.sub(r"\1", _LOGIN.sub(r"\1", text))


def as_json(content: Any) -> str:
    return json.dumps(content, indent=2, allow_nan=False) + "\n"


@dataclass(frozen=True)
class Place:
    path: str
    system: FileSystem = field(compare=False, repr=False)

    def __str__(self) -> str:
        return without_secrets(self.path)

    def __truediv__(self, name: str) -> "Place":
        return self.at(f"{self.path.rstrip('/')}/{name}")

    def at(self, path: str) -> "Place":
        return Place(path, self.system)

    @property
    def is_local(self) -> bool:
        return isinstance(self.system, Local)

    @property
    def is_hadoops(self) -> bool:
        return isinstance(self.system, Hadoop)

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def parent(self) -> "Place":
        above = os.path.dirname(self.path) if self.is_local else self.path.rpartition("/")[0]
        return self.at(above or ".")

    @property
    def uri(self) -> str:
        """Return the URI for Spark, which would look for a bare path on the cluster."""
        return f"file:{os.path.abspath(self.path)}" if self.is_local else self.path

    @property
    def key(self) -> str:
        """Return the whole path, without the scheme and host, which each tool spells its way."""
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
        return (found := self.entry()) is not None and not found.is_folder

    def is_folder(self) -> bool:
        return (found := self.entry()) is not None and found.is_folder

    def entries(self) -> list[Entry]:
        return sorted(self.system.entries(self.path))

    def children(self) -> list["Place"]:
        return [self.at(entry.path) for entry in self.entries()]

    def open(self) -> BinaryIO:
        return self.system.open(self.path)

    def open_for_arrow(self) -> BinaryIO:
        """Return a stream that Arrow's threads read without holding up Python's."""
        import pyarrow

        return pyarrow.OSFile(self.path) if self.is_local else self.open()

    def read(self, most: int | None = None) -> bytes:
        with self.open() as stream:
            return stream.read(most)  # type: ignore[arg-type]

    def draft(self, text: str) -> "Place":
        """Write the text beside this file, and return that draft, ready to be moved over it."""
        draft = self.parent / draft_name(self.name)
        self.system.write(draft.path, text.encode())
        return draft

    def replace(self, text: str) -> None:
        """Write the file so that a reader sees the old content or the new, never a part."""
        draft = self.draft(text)
        try:
            draft.move(self)
        except BaseException:
            draft.remove()
            raise

    def move(self, to: "Place") -> None:
        self.system.move(self.path, to.path)

    def remove(self) -> None:
        self.system.remove(self.path)


def place_of(path: "PathLike | Place") -> Place:
    """Return the path with its file system. Most remote ones need Spark's JVM, and start it."""
    if isinstance(path, Place):
        return path
    text = os.fspath(path)
    if table_name(text) is not None:
        raise InputError(f"{text} is a catalog table, and a file or folder is needed here.")
    if not is_remote(text):
        text = unquote(urlparse(text).path) if text.startswith("file:") else text
        return Place(os.path.expanduser(text).rstrip("/") or text, Local())
    try:
        return Place(text.rstrip("/"), _remote_system(text))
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
