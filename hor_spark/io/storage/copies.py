"""Local stand-ins for remote files, for the libraries that take only a path on this disk."""

import mmap
import shutil
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from tempfile import mkdtemp

from hor_spark.host.scratch import scratch_folder
from hor_spark.io.storage.filesystems import DRAFT, draft_name
from hor_spark.io.storage.places import Place, place_of

_CHUNK_BYTES, _AT_ONCE = 32 << 20, 8


class Copies:
    """Each remote file is fetched once, into a `folder` that the caller clears."""

    def __init__(self, folder: str) -> None:
        self._folder = folder
        self._fetched: dict[Place, Place] = {}

    def of(self, *files: Place) -> list[Place]:
        """Return each file on this disk, under its own name."""
        absent = [file for file in files if not file.is_local and file not in self._fetched]
        with ThreadPoolExecutor(_AT_ONCE) as pool:
            self._fetched.update(zip(absent, pool.map(self._fetch, absent), strict=True))
        return [self._fetched.get(file, file) for file in files]

    def _fetch(self, file: Place) -> Place:
        copy = place_of(mkdtemp(dir=self._folder)) / file.name
        with file.open() as source, open(copy.path, "wb") as target:
            shutil.copyfileobj(source, target, _CHUNK_BYTES)
        return copy

    def by_their_names(self, message: str) -> str:
        """Return the message, with each remote file in place of its copy."""
        for file, copy in self._fetched.items():
            message = message.replace(copy.path, str(file))
        return message


@contextmanager
def written_here(place: Place) -> Iterator[Path]:
    """Yield a path on this disk. The file or folder that is written there ends up at `place`."""
    if place.is_local:
        Path(place.path).parent.mkdir(parents=True, exist_ok=True)
        yield Path(place.path).absolute()
        return
    with scratch_folder() as folder:
        yield folder / place.name
        files = [file for file in folder.rglob("*") if file.is_file()]
        targets = [place.parent / file.relative_to(folder).as_posix() for file in files]
        with ThreadPoolExecutor(_AT_ONCE) as pool:
            list(pool.map(upload, files, targets))


@contextmanager
def drafting_beside(place: Place) -> Iterator[Place]:
    """Yield a private folder beside a local `place`, after clearing those that killed runs left."""
    with scratch_folder(place.parent.path, f".{place.name}.", DRAFT) as folder:
        yield place.at(str(folder))


@contextmanager
def replacing_file(place: Place) -> Iterator[Path]:
    """Yield a private file on this disk. What is written to it replaces `place` in one step.

    An object store gets it without a draft. Its uploads show only once they are whole, and S3 moves
    an object by a copy that stops at 5 GB.
    """
    if not place.is_local:
        with written_here(place) as path:
            yield path
        return
    with drafting_beside(place) as folder:
        draft = folder / draft_name("file")
        draft.system.write(draft.path, b"")
        yield Path(draft.path)
        draft.move(place)


def upload(file: Path, to: Place) -> None:
    with file.open("rb") as stream:
        is_empty = not file.stat().st_size
        content = b"" if is_empty else mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
        to.system.write(to.path, content)
