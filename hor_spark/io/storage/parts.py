"""A table that Spark writes as a folder of parts, replaced whole.

`_parts.json` lists the current parts, and hor-spark reads no others. Other readers take every
file, so for them `_SUCCESS` is absent during the moment in which old and new parts lie together.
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
from hor_spark.io.storage.claims import MARKER, Claim
from hor_spark.io.storage.copies import upload
from hor_spark.io.storage.filesystems import DRAFT, Entry, copy_access
from hor_spark.io.storage.places import Place, as_json, place_of
from hor_spark.model.migrations import all_parts_are_current

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

FORMAT_VERSION = 1
_LIST, _SUCCESS, _DRAFT = "_parts.json", "_SUCCESS", "_draft"
_PART = re.compile(r"(hor_date=[\d-]+/)?part(-\d+-[0-9a-f]{8}-|_draft-)[^/]*")  # as we name them


def data_files(folder: Place) -> list[Entry]:
    """Return the files at any depth. Names that start with _ or . are not data."""
    return _below(folder, folder.entries())


def _below(folder: Place, entries: list[Entry]) -> list[Entry]:
    shown = [e for e in entries if not folder.at(e.path).name.startswith(("_", "."))]
    return [f for e in shown for f in (data_files(folder.at(e.path)) if e.is_folder else [e])]


def current_files(folder: Place) -> list[Entry]:
    """Return the data files of any folder; of one of ours, those that were last published."""
    entries = folder.entries()
    names, files = {folder.at(entry.path).name for entry in entries}, _below(folder, entries)
    if MARKER not in names or all_parts_are_current(names):
        return files
    if _LIST not in names:
        kind = (folder / MARKER).read(100).decode().strip()
        raise InputError(f"{folder} is a {kind} folder of hor-spark, and holds no finished table.")
    try:
        record = json.loads((folder / _LIST).read())
        listed, version = (
            {(folder / name).path for name in record["parts"]},
            record["format_version"],
        )
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{folder / _LIST} is damaged.") from None
    if version != FORMAT_VERSION:
        raise InputError(f"A newer hor-spark wrote {folder}. Upgrade to open it.")
    if lost := listed - {file.path for file in files}:
        raise InputError(
            f"{folder} lacks {len(lost)} of its parts, such as {folder.at(min(lost))}."
        )
    return [file for file in files if file.path in listed]


@contextmanager
def replacing(
    claim: Claim, beside: dict[str, str] | None = None, spark: "SparkSession | None" = None
) -> Iterator[Place]:
    """Yield a folder to write to. Its parts then replace the table's, as do the files `beside`.

    `spark` is the session that writes them, unless this process does.
    """
    folder = claim.folder
    for child in folder.children():
        if child.name.startswith(_DRAFT) or child.name.endswith(DRAFT):
            child.remove()
    with _draft_folder(folder, spark) as draft:
        yield draft
        old = [f for f in data_files(folder) if _PART.fullmatch(f.path[len(folder.path) + 1 :])]
        new = [file.path.removeprefix(f"{draft.path}/") for file in data_files(draft)]
        listing = (folder / _LIST).draft(as_json({"format_version": FORMAT_VERSION, "parts": new}))
        claim.confirm()
        (folder / _SUCCESS).remove()
        for name in new:
            if old and folder.is_local:
                copy_access(old[0].path, (draft / name).path)
            if draft.is_local and not folder.is_local:
                upload(Path((draft / name).path), folder / name)
            else:
                (draft / name).move(folder / name)
        listing.move(folder / _LIST)
        for name, text in (beside or {}).items():
            (folder / name).replace(text)
        for file in old:
            folder.at(file.path).remove()
        for child in {folder.at(file.path).parent for file in old} - {folder}:
            if all(left.name.endswith(".crc") for left in child.children()):
                child.remove()
        (folder / _SUCCESS).replace("")


@contextmanager
def _draft_folder(table: Place, spark: "SparkSession | None") -> Iterator[Place]:
    """Yield a folder that does not exist yet. It is private, unless a cluster must write to it.

    Parts that this process writes for an object store wait on this disk, so they need no copy
    there, which S3 refuses above 5 GB.
    """
    name, is_ours = f"{_DRAFT}-{secrets.token_hex(4)}", spark is None
    if spark and table.is_local:
        from hor_spark.spark.frames import is_one_process

        is_ours = is_one_process(spark)
    if is_ours:
        private = scratch_folder(table.path, f"{_DRAFT}-") if table.is_local else scratch_folder()
        with private as parent:
            yield place_of(parent / name)
        return
    try:
        yield table / name
    finally:
        (table / name).remove()
