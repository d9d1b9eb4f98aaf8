"""Replacing a table that is a folder of part files, as Spark writes them, in one step.

`_parts.json` lists the current parts, and hor-spark reads no others. Other readers take every file,
so to warn them `_SUCCESS` is absent while the folder holds both old and new parts.
"""

import json
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from hor_spark.errors import InputError
from hor_spark.host.scratch import scratch_folder
from hor_spark.io.storage.copies import upload
from hor_spark.io.storage.filesystems import DRAFT, Entry, copy_access
from hor_spark.io.storage.locks import MARKER, OutputLock
from hor_spark.io.storage.paths import StoragePath, as_json, storage_path
from hor_spark.model.migrations import all_parts_are_current

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

FORMAT_VERSION = 1  # of `_parts.json`
_PARTS_LIST = "_parts.json"  # names the current parts
_SUCCESS = "_SUCCESS"  # tells other readers that the table is complete
_DRAFT = "_draft"  # starts the name of the folder in which new parts are written
# The names that we give to parts. No other file is deleted when a table is replaced.
_PART = re.compile(r"(hor_date=[\d-]+/)?part(-\d+-[0-9a-f]{8}-|_draft-)[^/]*")


def data_files(folder: StoragePath) -> list[Entry]:
    """Return the files at any depth. Names that start with _ or . are not data."""
    return _files_below(folder, folder.entries())


def _files_below(folder: StoragePath, entries: list[Entry]) -> list[Entry]:
    visible = [e for e in entries if not folder.at(e.path).name.startswith(("_", "."))]
    return [f for e in visible for f in (data_files(folder.at(e.path)) if e.is_folder else [e])]


def current_files(folder: StoragePath) -> list[Entry]:
    """Return a folder's data files. In one of our outputs, only those in `_parts.json` count."""
    entries = folder.entries()
    names, files = {folder.at(entry.path).name for entry in entries}, _files_below(folder, entries)
    if MARKER not in names or all_parts_are_current(names):
        return files
    if _PARTS_LIST not in names:
        kind = (folder / MARKER).read(100).decode().strip()
        raise InputError(f"{folder} is a {kind} folder of hor-spark, and holds no finished table.")
    try:
        record = json.loads((folder / _PARTS_LIST).read())
        listed, version = (
            {(folder / name).path for name in record["parts"]},
            record["format_version"],
        )
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{folder / _PARTS_LIST} is damaged.") from None
    if version != FORMAT_VERSION:
        raise InputError(f"A newer hor-spark wrote {folder}. Upgrade to open it.")
    if lost := listed - {file.path for file in files}:
        raise InputError(
            f"{folder} lacks {len(lost)} of its parts, such as {folder.at(min(lost))}."
        )
    return [file for file in files if file.path in listed]


@contextmanager
def replacing(
    lock: OutputLock, beside: dict[str, str] | None = None, spark: "SparkSession | None" = None
) -> Iterator[StoragePath]:
    """Yield a draft folder to write to. Afterwards its parts replace those of the locked table.

    `beside` maps the names of further files in the table's folder to their new text. `spark` is the
    session that writes the parts, or None if this process does.
    """
    folder = lock.folder
    for child in folder.children():
        if child.name.startswith(_DRAFT) or child.name.endswith(DRAFT):
            child.remove()
    with _draft_folder(folder, spark) as draft:
        yield draft
        old = [f for f in data_files(folder) if _PART.fullmatch(f.path[len(folder.path) + 1 :])]
        new = [file.path.removeprefix(f"{draft.path}/") for file in data_files(draft)]
        listing = (folder / _PARTS_LIST).draft(
            as_json({"format_version": FORMAT_VERSION, "parts": new})
        )
        lock.confirm()
        (folder / _SUCCESS).remove()
        for name in new:
            if old and folder.is_local:
                copy_access(old[0].path, (draft / name).path)
            if draft.is_local and not folder.is_local:
                upload(Path((draft / name).path), folder / name)
            else:
                (draft / name).move(folder / name)
        listing.move(folder / _PARTS_LIST)
        for name, text in (beside or {}).items():
            (folder / name).replace(text)
        for file in old:
            folder.at(file.path).remove()
        for child in {folder.at(file.path).parent for file in old} - {folder}:
            if all(remaining.name.endswith(".crc") for remaining in child.children()):
                child.remove()
        (folder / _SUCCESS).replace("")


@contextmanager
def _draft_folder(table: StoragePath, spark: "SparkSession | None") -> Iterator[StoragePath]:
    """Yield a folder that does not exist yet. It is private, unless a cluster must write to it.

    Parts that this process writes for an object store are drafted on the local disk. Moving them
    within the store would copy them, which S3 refuses above 5 GB.
    """
    name, is_written_locally = f"{_DRAFT}-{secrets.token_hex(4)}", spark is None
    if spark and table.is_local:
        from hor_spark.spark.frames import is_one_process

        is_written_locally = is_one_process(spark)
    if is_written_locally:
        private = scratch_folder(table.path, f"{_DRAFT}-") if table.is_local else scratch_folder()
        with private as parent:
            yield storage_path(parent / name)
        return
    try:
        yield table / name
    finally:
        (table / name).remove()
