"""The run folders of `fit` and `run`, and the models in them.

A run is first written completely under `runs/`. Its files are then copied to the output folder, and
`manifest.json`, replaced last, names it as the current run. No folder is ever renamed.
"""

import json
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import Any, NamedTuple

from hor_spark.errors import InputError
from hor_spark.io.storage.copies import replacing_file
from hor_spark.io.storage.locks import OutputLock
from hor_spark.io.storage.paths import PathLike, StoragePath, storage_path
from hor_spark.model.funnel import FUNNEL_KEY
from hor_spark.model.migrations import upgraded_manifest
from hor_spark.model.storage import MOST_BYTES

FORMAT_VERSION = 1  # of the manifest
MANIFEST = "manifest.json"  # written last, so a run that has one is complete
MODEL = "model.json"
_RUN = re.compile(r"\d{8}T\d{6,12}Z-[0-9a-f]{6}")  # a run's name: its start, and a random suffix


def _runs(output: StoragePath) -> list[StoragePath]:
    """Return the output's run folders, oldest first."""
    return [run for run in (output / "runs").children() if _RUN.fullmatch(run.name)]


@contextmanager
def new_run(lock: OutputLock) -> Iterator[StoragePath]:
    """Yield a new folder under `runs/`, which is removed if the run fails before it is complete.

    Incomplete folders that killed runs left are removed first.
    """
    output = lock.folder
    current = None
    with suppress(InputError):  # a damaged manifest is about to be replaced
        current = current_run(output)
    for run in _runs(output):
        if run != current and not (run / MANIFEST).is_file():
            run.remove()
    lock.clear_drafts(output)
    run = output / "runs" / f"{datetime.now(UTC):%Y%m%dT%H%M%S%fZ}-{secrets.token_hex(3)}"
    try:
        yield run
    finally:
        if not (run / MANIFEST).is_file():
            run.remove()


def finish(lock: OutputLock, run: StoragePath, files: dict[str, str]) -> None:
    """Complete `run` by writing its `files`. The manifest must be the last of them."""
    _write(lock, run, files)


def make_current(
    lock: OutputLock, run: StoragePath, files: dict[str, str], keep: int | None
) -> None:
    """Copy a finished run's `files` to the output folder, and keep only the latest `keep` runs.

    Backfills are not counted: they are deleted together with the runs that were made at the same
    time. Earlier attempts for a night are kept only while there are fewer than `keep` different
    nights.
    """
    _write(lock, lock.folder, files)
    if not keep:
        return
    nights, superseded, expired = {_night_key(run)}, [], []
    for other in (other for other in _runs(lock.folder)[::-1] if other != run):
        if len(nights) >= keep:
            expired.append(other)
        elif _is_regular_run(other):
            night = _night_key(other)
            superseded += [other] if night in nights else []
            nights.add(night)
    for other in (*superseded[keep - len(nights) :], *expired):
        (other / MANIFEST).remove()
        other.remove()


def _night_key(run: StoragePath) -> str:
    """Return a complete run's date. A run without a date counts as a separate night."""
    return _date(_manifest(run)) or run.name


def _date(manifest: dict[str, Any]) -> str | None:
    return manifest[FUNNEL_KEY]["period"]["date"]


def _is_regular_run(run: StoragePath) -> bool:
    """Return whether a run is complete and is not a backfill."""
    with suppress(InputError, FileNotFoundError):
        return not _manifest(run)["backfill"]
    return False


def _write(lock: OutputLock, folder: StoragePath, files: dict[str, str]) -> None:
    drafts = {name: (folder / name).draft(text) for name, text in files.items()}
    lock.confirm()
    for name, draft in drafts.items():
        draft.move(folder / name)


def current_run(output: StoragePath) -> StoragePath | None:
    if not (entry := (output / MANIFEST).entry()) or not entry.size:
        # Somebody deleted it, or the file system shows a file before its content.
        return next(filter(_is_regular_run, _runs(output)[::-1]), None)
    manifest = _manifest(output)
    if manifest["format_version"] != FORMAT_VERSION:
        raise InputError(f"A newer hor-spark wrote {output}. Upgrade to open it.")
    return output / manifest["run"]


class Night(NamedTuple):
    date: str | None
    is_explicit: bool  # False if the run had no date, and stands for the last day of its logs


def current_night(output: StoragePath, last_day: str) -> Night | None:
    """Return the date that the current run stands for, or None if there is no run.

    `last_day` is the last day in the logs as they are now. No earlier run saw a later day.
    """
    if not (run := current_run(output)):
        return None
    # The two manifests are equal, and a retention job may have deleted either.
    manifest = _manifest(run if (run / MANIFEST).is_file() else output)
    if date := _date(manifest):
        return Night(date, is_explicit=True)
    if at_most := manifest.get("last_day_at_most"):
        return Night(min(at_most, last_day), is_explicit=False)
    return Night(manifest["last_day"], is_explicit=False)  # a run on a table has none


def _manifest(folder: StoragePath) -> dict[str, Any]:
    """Return a folder's manifest, as plain JSON values in today's form."""
    # An object store may replace the file between reading its size and its bytes.
    for _ in range(2):
        with suppress(ValueError, KeyError, TypeError, AttributeError, RecursionError):
            manifest = json.loads((folder / MANIFEST).read(16 << 20))
            run = manifest["run"].removeprefix("runs/")
            if "format_version" in manifest and _RUN.fullmatch(run):
                return upgraded_manifest(manifest)
    raise InputError(f"{folder / MANIFEST} is damaged: it names no run.")


def model_file(path: PathLike | StoragePath) -> StoragePath:
    """Return the model file that a path means: the file itself, or a folder's current model."""
    file = location = storage_path(path)
    if location.is_folder():
        file = ((location / "runs").is_folder() and current_run(location)) or location
        file /= MODEL
    if not file.is_file():
        raise InputError(f"There is no model at {location}: {file} does not exist.")
    return file


def read_model(file: StoragePath) -> bytes:
    """Return the file's bytes. An oversized one is cut just past the limit, to be refused."""
    entry = file.entry()
    try:
        return file.read(min(entry.size if entry else 0, MOST_BYTES) + 1)
    except OSError as error:
        raise InputError(f"{file} cannot be read: {error}.") from None


def visits_of(path: PathLike) -> str:
    """Return the table that a folder's current model was fitted to."""
    run = model_file(path).parent
    if (run / "visits").is_folder():
        return (run / "visits").path
    manifest = _manifest(run) if (run / MANIFEST).is_file() else None
    if not manifest or manifest["visits"] or not manifest["input"]:
        raise InputError(f"{storage_path(path)} holds no visits, so name the table as INPUT.")
    return manifest["input"]


def write_model(path: PathLike, text: str) -> None:
    location = storage_path(path)
    file = location / MODEL if location.is_folder() or str(path).endswith("/") else location
    if file.name == MODEL and (file.parent / MANIFEST).is_file():
        raise InputError(f"{file.parent} is a run's folder, whose model is not replaced by hand.")
    try:
        head = file.read(4_096) if file.is_file() else b""
        if head and b'"model_id"' not in head:
            raise InputError(f"{file} exists and is no model, so it is not overwritten.")
        # No folder lock clears the drafts of killed runs here, so `replacing_file` does.
        if file.is_local:
            with replacing_file(file) as draft:
                draft.write_bytes(text.encode())
        else:
            file.replace(text)
    except OSError as error:
        raise InputError(f"{location} cannot be written: {error}.") from None
