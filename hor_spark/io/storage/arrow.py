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

_WITHOUT_FOLDERS = ("s3", "gcs")  # object stores, which have only keys
# File systems whose move is atomic. On the others, Arrow deletes the target first.
_WITH_ATOMIC_MOVE = ("local", *_WITHOUT_FOLDERS)


class Endpoint(NamedTuple):
    url: str
    region: str


def s3_endpoint() -> Endpoint | None:
    """Return the S3 endpoint that the environment sets instead of Amazon's, if any."""
    url = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION") or "us-east-1"
    return Endpoint(url, region) if url else None


def _open_file_system(uri: str) -> tuple[Any, str]:
    """Return the file system, and the URI's path in it."""
    if not (s3 := re.fullmatch(r"s3://([^/@]+)(/.*)?", uri)):
        return fs.FileSystem.from_uri(uri)
    if not (endpoint := s3_endpoint()):
        return fs.FileSystem.from_uri(f"s3://{s3[1]}")[0], uri.removeprefix("s3://")
    system = fs.S3FileSystem(endpoint_override=endpoint.url, region=endpoint.region)
    return system, uri.removeprefix("s3://")


class Arrow:
    """A `FileSystem` on PyArrow. It takes full URIs, and translates them to Arrow's paths."""

    def __init__(self, uri: str) -> None:
        try:
            self._system, arrow_path = _open_file_system(uri)
        except pa.ArrowException:
            raise OSError(
                "Spark Connect gives no access to the server's file systems, and Arrow knows "
                "only s3, gs, abfs and hdfs"
            ) from None
        self._uri_prefix, self._arrow_prefix = uri.rstrip("/"), arrow_path.rstrip("/")
        while self._uri_prefix.rpartition("/")[2] == self._arrow_prefix.rpartition("/")[2] != "":
            self._uri_prefix, self._arrow_prefix = (
                p.rpartition("/")[0] for p in (self._uri_prefix, self._arrow_prefix)
            )

    def _arrow_path(self, path: str) -> str:
        arrow_path = self._arrow_prefix + path.removeprefix(self._uri_prefix)
        return arrow_path if self._system.type_name in ("local", "hdfs") else arrow_path.lstrip("/")

    @staticmethod
    def _entry(path: str, info: Any) -> Entry:
        return Entry(path, not info.is_file, info.size or 0, info.mtime_ns or 0)

    def entry(self, path: str) -> Entry | None:
        info = self._system.get_file_info(self._arrow_path(path))
        return None if info.type.name == "NotFound" else self._entry(path, info)

    def entries(self, folder: str) -> list[Entry]:
        infos = self._system.get_file_info(
            fs.FileSelector(self._arrow_path(folder), allow_not_found=True)
        )
        return [self._entry(f"{folder}/{info.base_name}", info) for info in infos]

    def matches(self, pattern: str) -> list[Entry]:
        if not (parts := re.fullmatch(r"([^*?\[]*)/([^/]*[*?\[].*)", pattern)):
            return []
        matched = [Entry(parts[1], True, 0, 0)]
        for name in parts[2].split("/"):
            below = (
                entry
                for folder in matched
                if folder.is_folder
                for entry in self.entries(folder.path)
            )
            matched = [entry for entry in below if fnmatchcase(entry.path.rpartition("/")[2], name)]
        return matched

    def open(self, path: str) -> BinaryIO:
        return self._system.open_input_file(self._arrow_path(path))

    def _make_folder_for(self, path: str) -> None:
        if self._system.type_name not in _WITHOUT_FOLDERS:
            self._system.create_dir(self._arrow_path(path).rpartition("/")[0])

    def write(self, path: str, content: Content) -> None:
        self._make_folder_for(path)
        with self._system.open_output_stream(self._arrow_path(path), compression=None) as stream:
            stream.write(content)

    def move(self, path: str, to: str) -> None:
        if self._system.type_name in _WITH_ATOMIC_MOVE or not self.entry(to):
            self._make_folder_for(to)
            self._system.move(self._arrow_path(path), self._arrow_path(to))
            return
        with self.open(path) as stream:
            self.write(to, stream.read())
        self.remove(path)

    def remove(self, path: str) -> None:
        if entry := self.entry(path):
            delete = self._system.delete_dir if entry.is_folder else self._system.delete_file
            with suppress(FileNotFoundError):  # another run removed it first
                delete(self._arrow_path(path))
