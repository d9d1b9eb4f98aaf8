"""The file operations of `filesystems.FileSystem`, through PyArrow and with no JVM.

It serves `s3://` in process, and a Spark Connect client. Both use this process's credentials.
"""

import os
import re
from contextlib import suppress
from fnmatch import fnmatchcase
from typing import Any, BinaryIO, NamedTuple

import pyarrow as pa
from pyarrow import fs

from hor_spark.io.storage.filesystems import Content, Entry

_WITHOUT_FOLDERS = ("s3", "gcs")
_MOVING_AT_ONCE = ("local", *_WITHOUT_FOLDERS)  # on the others, Arrow deletes the target first


class Endpoint(NamedTuple):
    url: str
    region: str


def s3_endpoint() -> Endpoint | None:
    """Return the object store that the environment names in place of Amazon's, if any."""
    url = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION") or "us-east-1"
    return Endpoint(url, region) if url else None


def _opened(uri: str) -> tuple[Any, str]:
    """Return the file system, and the URI's path in it."""
    if not (s3 := re.fullmatch(r"s3://([^/@]+)(/.*)?", uri)):
        return fs.FileSystem.from_uri(uri)
    if not (endpoint := s3_endpoint()):
        return fs.FileSystem.from_uri(f"s3://{s3[1]}")[0], uri.removeprefix("s3://")
    system = fs.S3FileSystem(endpoint_override=endpoint.url, region=endpoint.region)
    return system, uri.removeprefix("s3://")


class Arrow:
    def __init__(self, uri: str) -> None:
        try:
            self._system, inner = _opened(uri)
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
        found = self._system.get_file_info(fs.FileSelector(self._in(folder), allow_not_found=True))
        return [self._entry(f"{folder}/{info.base_name}", info) for info in found]

    def matches(self, pattern: str) -> list[Entry]:
        if not (parts := re.fullmatch(r"([^*?\[]*)/([^/]*[*?\[].*)", pattern)):
            return []
        found = [Entry(parts[1], True, 0, 0)]
        for name in parts[2].split("/"):
            below = (
                own for folder in found if folder.is_folder for own in self.entries(folder.path)
            )
            found = [own for own in below if fnmatchcase(own.path.rpartition("/")[2], name)]
        return found

    def open(self, path: str) -> BinaryIO:
        return self._system.open_input_file(self._in(path))

    def _make_folder_for(self, path: str) -> None:
        if self._system.type_name not in _WITHOUT_FOLDERS:
            self._system.create_dir(self._in(path).rpartition("/")[0])

    def write(self, path: str, content: Content) -> None:
        self._make_folder_for(path)
        with self._system.open_output_stream(self._in(path), compression=None) as stream:
            stream.write(content)

    def move(self, path: str, to: str) -> None:
        if self._system.type_name in _MOVING_AT_ONCE or not self.entry(to):
            self._make_folder_for(to)
            self._system.move(self._in(path), self._in(to))
            return
        with self.open(path) as stream:
            self.write(to, stream.read())
        self.remove(path)

    def remove(self, path: str) -> None:
        if found := self.entry(path):
            delete = self._system.delete_dir if found.is_folder else self._system.delete_file
            with suppress(FileNotFoundError):  # another run was quicker
                delete(self._in(path))
