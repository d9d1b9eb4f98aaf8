"""Listing the data files that a path names, with their format and partition values."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import PurePosixPath
from urllib.parse import unquote

import pyarrow as pa

from hor_spark.errors import InputError, listing, suggestion
from hor_spark.io.storage.filesystems import DANGLING, Entry
from hor_spark.io.storage.parts import current_files
from hor_spark.io.storage.paths import PathLike, StoragePath, storage_path
from hor_spark.io.tables.file_cache import FileCache
from hor_spark.io.tables.formats.base import Extent, Format
from hor_spark.io.tables.formats.registry import FORMATS, format_of, identify
from hor_spark.io.tables.lakes.base import Lake, Values
from hor_spark.io.tables.lakes.detection import lake_at, lakes_around
from hor_spark.io.tables.request import Request
from hor_spark.io.tables.streams import compression_of, explaining_read_errors
from hor_spark.model.records import optional, stored_as
from hor_spark.progress import log

# The endings that tools give to a file while they are still writing it.
_UNFINISHED = ("._COPYING_", ".tmp", ".inprogress", ".crdownload", ".filepart")
_SAMPLED_PARTS = 3  # files that are opened to estimate a table's extent
_MAX_SEARCH_BYTES = 512 << 20  # the most that the driver reads to name a line in a message
_NULL_FOLDER = "__HIVE_DEFAULT_PARTITION__"  # how Hive and Spark write a null partition value


@dataclass(frozen=True)
class Part:
    """One data file of a table, with its size, time of change and partition values."""

    file: StoragePath
    size: int
    changed: int
    values: Values


@dataclass(frozen=True)
class Files:
    """The data files of one table."""

    root: StoragePath  # the file, folder or glob that the user named
    parts: tuple[Part, ...]
    declared: pa.Schema | None = None  # the schema in the table's log, if it has one
    reader: Format | None = None  # set if the log decides how the files are read
    file_cache: FileCache = field(default_factory=FileCache, compare=False)

    @cached_property
    def format(self) -> Format:
        """Return the format. Only the first file of each ending is opened to see what it is."""
        if self.reader:
            return self.reader
        firsts = {PurePosixPath(part.file.name).suffix: part for part in reversed(self.parts)}
        others = (part for part in self.parts if part not in firsts.values())
        names = {file_format.name for part in others if (file_format := format_of(part.file.name))}
        for part in firsts.values():
            names.add(
                self.file_cache.get_or_compute("format", [part], partial(_format_name, part.file))
            )
        if len(names) > 1:
            raise InputError(
                f"{self.root} mixes files of the formats {listing(sorted(names))}. Name them by "
                "a pattern."
            )
        return next(file_format for file_format in FORMATS if file_format.name in names)

    @cached_property
    def declared_ids(self) -> str | None:
        """Return the declared schema with its field ids, as text for a cache key."""
        return self.declared.serialize().hex().decode() if self.reader and self.declared else None

    def extent(self, sample: Sequence[Part] = ()) -> Extent:
        """Return an estimate for all files, from a `sample` of them: by default the largest."""
        sample = sample or sorted(self.parts, key=lambda part: part.size)[-_SAMPLED_PARTS:]
        extents = []
        for part in sample:
            with explaining_read_errors(str(part.file)):
                extents.append(self.format.extent(part.file, part.size))
        factor = sum(part.size for part in self.parts) / sum(part.size for part in sample)
        return Extent(*(round(factor * sum(figures)) for figures in zip(*extents, strict=True)))

    def find_value(self, request: Request, column: str, value: str) -> str | None:
        """Return the file and line where a column holds this text, if a short search finds it."""
        searched = 0
        for part in self.parts:
            if (searched := searched + part.size) > _MAX_SEARCH_BYTES:
                break
            with suppress(InputError), explaining_read_errors(str(part.file)):
                if location := self.format.find_value(part.file, request, column, value):
                    return f"{part.file}, {location}"
        return None

    @cached_property
    def size(self) -> int:
        """Return the bytes of all files, guessing that compressed ones expand by a factor of 5."""
        return sum(part.size * (5 if compression_of(part.file.name) else 1) for part in self.parts)


@dataclass(frozen=True, kw_only=True)
class Input:
    """What a table was read from, as a manifest records it. Only files have a count and a size."""

    origin: str = stored_as("from")
    files: int | None = optional()
    size: int | None = optional("bytes")


def describe_input(name: str, files: Files | None) -> Input:
    """Return the record of an input, with the number and size of its `files` if it has any."""
    sizes = [part.size for part in files.parts] if files else []
    return Input(origin=name, files=len(sizes), size=sum(sizes)) if sizes else Input(origin=name)


def require_existing(path: PathLike) -> list[Entry]:
    """Return the file or folder, or the matches of a glob. Finding none is an `InputError`."""
    root = storage_path(path)
    with explaining_read_errors(str(root)):
        entry = root.entry()
        matches = [entry] if entry else sorted(root.system.matches(root.path))
    if not entry and not root.name.startswith(("_", ".")):
        matches = [m for m in matches if not root.at(m.path).name.startswith(("_", "."))]
    if matches:
        return matches
    siblings = [child.name for child in root.parent.children()] if root.parent.is_folder() else []
    hint = suggestion(root.name, siblings)
    if not hint.startswith("Did"):
        is_name = root.path.replace(".", "").isidentifier() and not format_of(root.path)
        hint = f"For a catalog table, write table:{root}." if is_name else ""
    raise InputError(f"{root} does not exist. {hint}".strip())


def find_files(path: PathLike, file_cache: FileCache | None = None) -> Files:
    """Return the data files that a file, a folder or a glob stands for, without opening them."""
    return replace(_list_files(path), file_cache=file_cache or FileCache())


def _list_files(path: PathLike) -> Files:
    root, matches = storage_path(path), require_existing(path)
    with explaining_read_errors(str(root)):
        if lake := lake_at(root):
            return _of_lake(root, lake, None)
        entries = [
            entry
            for match in matches
            for entry in (current_files(root.at(match.path)) if match.is_folder else [match])
        ]
        for link in (entry for entry in entries if entry.size == DANGLING):
            raise InputError(f"{root.at(link.path)} is a link to a file that does not exist.")
        if lake := _lake_of(root, [root.at(entry.path) for entry in entries]):
            return _of_lake(root, lake, {_real(root.at(entry.path)) for entry in entries})
    entries = _without_unfinished(root, entries) if len(entries) > 1 else entries
    if not entries:
        raise InputError(f"{root} holds no data files.")
    empty = [str(root.at(entry.path)) for entry in entries if not entry.size]
    if not (entries := [entry for entry in entries if entry.size]):
        raise InputError(f"{root} is empty.")
    if empty:
        log.warning("These files are empty: %s.", listing(empty, 3))
    is_pattern = matches[0].path != root.path
    base = root.at(re.sub(r"[^/]*[*?\[{].*", "", root.path) or ".") if is_pattern else root
    files = {root.at(entry.path): entry for entry in entries}
    parts = (Part(f, e.size, e.changed, folder_values(f, base)) for f, e in files.items())
    return Files(root, tuple(parts))


def folder_values(file: StoragePath, base: StoragePath) -> Values:
    """Return the partition values in the folders between `base` and the file: name=value."""
    folders = file.key.removeprefix(base.key).split("/")[:-1]
    pairs = (map(unquote, folder.split("=", 1)) for folder in folders if "=" in folder[1:])
    return {name: None if value in ("", _NULL_FOLDER) else value for name, value in pairs}


def _format_name(file: StoragePath) -> str:
    return identify(file).name


def _real(file: StoragePath) -> str:
    return os.path.realpath(file.path) if file.is_local else file.key


def _lake_of(root: StoragePath, files: list[StoragePath]) -> Lake | None:
    """Return the table with a log that holds these files, if any. Raise if it holds only some."""
    for lake in reversed(lakes_around({file.parent for file in files})):
        inside = [file for file in files if _real(file).startswith(f"{_real(lake.root)}/")]
        # A CSV file that merely lies in a table's folder is not part of the table.
        if lake.on_spark and all(getattr(format_of(f.name), "is_text", False) for f in inside):
            continue
        if len(inside) < len(files):
            raise InputError(
                f"{root} holds the {lake.kind} table {lake.root} among other files, and that "
                "table's files include rows that are not current. Name one table by its own folder."
            )
        return lake
    return None


def _of_lake(root: StoragePath, lake: Lake, among: set[str] | None) -> Files:
    """Return the table's current files, or those of them that are `among` the named ones."""
    snapshot, parts = lake.snapshot(), []
    for file, values in sorted(snapshot.files.items(), key=lambda pair: pair[0].path):
        if among is None or _real(file) in among:
            if not (entry := file.entry()):
                raise InputError(f"The {lake.kind} table {lake.root} lacks its file {file}.")
            partition = values if snapshot.schema else folder_values(file, lake.root)
            parts += [Part(file, entry.size, entry.changed, partition)] if entry.size else []
    if not parts:
        raise InputError(f"{root} holds no current rows of the {lake.kind} table {lake.root}.")
    return Files(root, tuple(parts), snapshot.schema, snapshot.reader)


def _without_unfinished(root: StoragePath, entries: list[Entry]) -> list[Entry]:
    """Return the files without uploads in progress, which are left for the next run.

    A file of no known format is refused, since a stray copy would double its rows.
    """
    if unfinished := [e for e in entries if e.path.endswith(_UNFINISHED)]:
        log.warning("%s is still being written, and is left out.", root.at(unfinished[0].path))
    entries = [entry for entry in entries if not entry.path.endswith(_UNFINISHED)]
    odd = [e for e in entries if PurePosixPath(e.path).suffix and not format_of(e.path)]
    if odd and (known := [entry.path for entry in entries if format_of(entry.path)]):
        raise InputError(
            f"{root} holds {root.at(odd[0].path).name!r} among its data files. Name those by a "
            f"pattern such as *{PurePosixPath(known[0]).suffix}."
        )
    return entries
