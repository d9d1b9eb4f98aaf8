"""Local copies of remote files, for the libraries that read and write only local paths."""

import mmap
import shutil
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from tempfile import mkdtemp

from hor_spark.host.scratch import scratch_folder
from hor_spark.io.storage.filesystems import DRAFT, draft_name
from hor_spark.io.storage.paths import StoragePath, storage_path

_CHUNK_BYTES = 32 << 20  # copied at a time, so that a download never holds a whole file
_THREADS = 8  # files that are downloaded or uploaded at once


class Copies:
    """Downloads each remote file once, into a `folder` that the caller clears."""

    def __init__(self, folder: str) -> None:
        self._folder = folder
        self._fetched: dict[StoragePath, StoragePath] = {}

    def of(self, *files: StoragePath) -> list[StoragePath]:
        """Return a local path for each file. A copy has the same file name as its original."""
        absent = [file for file in files if not file.is_local and file not in self._fetched]
        with ThreadPoolExecutor(_THREADS) as pool:
            self._fetched.update(zip(absent, pool.map(self._fetch, absent), strict=True))
        return [self._fetched.get(file, file) for file in files]

    def _fetch(self, file: StoragePath) -> StoragePath:
        copy = storage_path(mkdtemp(dir=self._folder)) / file.name
        with file.open() as source, open(copy.path, "wb") as target:
            shutil.copyfileobj(source, target, _CHUNK_BYTES)
        return copy

    def with_remote_names(self, message: str) -> str:
        """Return the message, with the path of each local copy replaced by its remote file's."""
        for file, copy in self._fetched.items():
            message = message.replace(copy.path, str(file))
        return message


@contextmanager
def writing_locally(target: StoragePath) -> Iterator[Path]:
    """Yield a local path. The file or folder that is written there ends up at `target`."""
    if target.is_local:
        Path(target.path).parent.mkdir(parents=True, exist_ok=True)
        yield Path(target.path).absolute()
        return
    with scratch_folder() as folder:
        yield folder / target.name
        files = [file for file in folder.rglob("*") if file.is_file()]
        destinations = [target.parent / file.relative_to(folder).as_posix() for file in files]
        with ThreadPoolExecutor(_THREADS) as pool:
            list(pool.map(upload, files, destinations))


@contextmanager
def drafting_beside(target: StoragePath) -> Iterator[StoragePath]:
    """Yield a private folder beside a local `target`, after clearing those of killed runs."""
    with scratch_folder(target.parent.path, f".{target.name}.", DRAFT) as folder:
        yield target.at(str(folder))


@contextmanager
def replacing_file(target: StoragePath) -> Iterator[Path]:
    """Yield a private local file. What is written to it replaces `target` atomically.

    On an object store no draft is needed, since an upload is visible only once it is complete. Nor
    would one work: S3 moves an object by copying it, which fails above 5 GB.
    """
    if not target.is_local:
        with writing_locally(target) as path:
            yield path
        return
    with drafting_beside(target) as folder:
        draft = folder / draft_name("file")
        draft.system.write(draft.path, b"")
        yield Path(draft.path)
        draft.move(target)


def upload(file: Path, to: StoragePath) -> None:
    with file.open("rb") as stream:
        is_empty = not file.stat().st_size
        content = b"" if is_empty else mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
        to.system.write(to.path, content)
