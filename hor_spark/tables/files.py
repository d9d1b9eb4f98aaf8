"""What a path names: which files, in which format."""

import bz2
import gzip
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import IO, BinaryIO, Literal

from hor_spark.errors import InputError, listing, suggestion
from hor_spark.model.records import optional, stored_as
from hor_spark.progress import log
from hor_spark.storage.filesystems import Entry
from hor_spark.storage.parts import current_files
from hor_spark.storage.places import PathLike, Place, place_of

Format = Literal["csv", "json", "parquet"]

_FORMATS: dict[str, Format] = {
    **dict.fromkeys((".csv", ".tsv", ".tab", ".txt"), "csv"),
    **dict.fromkeys((".json", ".jsonl", ".ndjson"), "json"),
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
}
_PACKED = (".gz", ".bz2")
_UNREAD = {
    b"PK\x03\x04": "a zip archive or a workbook",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\x1f\x8b": "gzip data without the ending .gz",
}
_UNFINISHED = ("._COPYING_", ".tmp", ".inprogress", ".crdownload", ".filepart")
_OWN_FORMATS = {"_delta_log": "Delta", ".hoodie": "Hudi"}


def format_of(name: str) -> Format | None:
    path = PurePosixPath(name.lower())
    return _FORMATS.get((path.with_suffix("") if path.suffix in _PACKED else path).suffix)


def is_packed(name: str) -> bool:
    return name.lower().endswith(_PACKED)


@dataclass(frozen=True)
class Files:
    """The data files of one table."""

    place: Place
    format: Format
    entries: tuple[Entry, ...]
    is_folder: bool

    @property
    def files(self) -> list[Place]:
        return [self.place.at(entry.path) for entry in self.entries]

    @property
    def is_plain_parquet(self) -> bool:
        """Return whether these are local Parquet files with no column in a folder's name."""
        nested = self.is_folder and any(file.parent != self.place for file in self.files)
        return self.format == "parquet" and self.place.is_local and not nested

    @property
    def size(self) -> int:
        """Return the bytes of all files, with a guess of 5 for the factor of compression."""
        return sum(entry.size * (5 if is_packed(entry.path) else 1) for entry in self.entries)


@dataclass(frozen=True, kw_only=True)
class Input:
    """What a table was read from, as a manifest records it. Only files have a count and a size."""

    origin: str = stored_as("from")
    files: int | None = optional()
    size: int | None = optional("bytes")


def describe_input(name: str, files: Files | None) -> Input:
    """Return the record of an input, with the number and size of its `files` if it has any."""
    sizes = [entry.size for entry in files.entries] if files else []
    return Input(origin=name, files=len(sizes), size=sum(sizes)) if sizes else Input(origin=name)


def require_existing(path: PathLike) -> list[Entry]:
    """Return the file or folder, or the matches of a glob. Finding none is an `InputError`."""
    place = place_of(path)
    with reading(str(place)):
        found = place.entry()
        matches = [found] if found else sorted(place.system.matches(place.path))
    if not found and not place.name.startswith(("_", ".")):
        matches = [m for m in matches if not place.at(m.path).name.startswith(("_", "."))]
    if matches:
        return matches
    siblings = [child.name for child in place.parent.children()] if place.parent.is_folder() else []
    hint = suggestion(place.name, siblings)
    if not hint.startswith("Did"):
        is_name = place.path.replace(".", "").isidentifier() and not format_of(place.path)
        hint = f"For a catalog table, write table:{place}." if is_name else ""
    raise InputError(f"{place} does not exist. {hint}".strip())


def find_files(path: PathLike) -> Files:
    """Return the data files that a file, a folder or a glob stands for."""
    place, matches = place_of(path), require_existing(path)
    for match in (place.at(match.path) for match in matches if match.is_folder):
        for name, kind in _OWN_FORMATS.items():
            if (match / name).is_folder():
                raise InputError(
                    f"{match} is a {kind} table, whose files include deleted rows. Read it through "
                    f"the catalog: table:{kind.lower()}.`{match.uri}`"
                )
    with reading(str(place)):
        entries = [
            entry
            for match in matches
            for entry in (current_files(place.at(match.path)) if match.is_folder else [match])
        ]
    entries = _finished(place, entries) if len(entries) > 1 else entries
    if not entries:
        raise InputError(f"{place} holds no data files.")
    empty = [str(place.at(entry.path)) for entry in entries if not entry.size]
    if not (entries := [entry for entry in entries if entry.size]):
        raise InputError(f"{place} is empty.")
    if empty:
        log.warning("These files are empty: %s.", listing(empty, 3))
    formats = {format_of(entry.path) or _sniff_format(place.at(entry.path)) for entry in entries}
    if len(formats) > 1:
        raise InputError(f"{place} mixes files of the formats {listing(sorted(formats))}.")
    is_folder = matches[0].is_folder and matches[0].path == place.path
    return Files(place, formats.pop(), tuple(entries), is_folder)


def _finished(place: Place, entries: list[Entry]) -> list[Entry]:
    """Return the files without uploads in progress, which are left for the next run.

    A file of no known format is refused, since a stray copy would double its rows.
    """
    if unfinished := [e for e in entries if e.path.endswith(_UNFINISHED)]:
        log.warning("%s is still being written, and is left out.", place.at(unfinished[0].path))
    entries = [entry for entry in entries if not entry.path.endswith(_UNFINISHED)]
    odd = [e for e in entries if PurePosixPath(e.path).suffix and not format_of(e.path)]
    if odd and any(format_of(entry.path) for entry in entries):
        raise InputError(
            f"{place} holds {place.at(odd[0].path).name!r} among its data files. Remove it, or "
            "name the files by a pattern such as *.csv."
        )
    return entries


def _sniff_format(file: Place) -> Format:
    start = head(file, 16).removeprefix(b"\xef\xbb\xbf")
    return "parquet" if start.startswith(b"PAR1") else "json" if start.startswith(b"{") else "csv"


@contextmanager
def reading(name: str) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, zlib.error) as error:
        reason = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else error
        raise InputError(f"{name} cannot be read: {reason}.") from None


def unpacked(stream: BinaryIO, name: str) -> IO[bytes]:
    if name.lower().endswith(".gz"):
        return gzip.GzipFile(fileobj=stream)  # type: ignore[return-value]
    return bz2.BZ2File(stream) if is_packed(name) else stream


def head(file: Place, size: int) -> bytes:
    """Return the first bytes of a text file, unpacked."""
    with reading(str(file)), file.open() as stream:
        start = unpacked(stream, file.name).read(size)
    for magic, what in _UNREAD.items():
        if start.startswith(magic):
            raise InputError(f"{file} is {what}. Save the table as .csv, .csv.gz or Parquet.")
    return start
