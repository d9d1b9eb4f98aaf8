"""The run folders of `fit` and `run`, and the models in them.

A run is first written whole under `runs/`. Its files are then copied to the top, and
`manifest.json`, replaced last, names it as the current one. No folder is ever renamed.
"""

import json
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import Any, NamedTuple

from hor_spark.errors import InputError
from hor_spark.io.storage.claims import Claim
from hor_spark.io.storage.copies import replacing_file
from hor_spark.io.storage.places import PathLike, Place, place_of
from hor_spark.model.funnel import FUNNEL_KEY
from hor_spark.model.migrations import upgraded_manifest
from hor_spark.model.storage import MOST_BYTES

FORMAT_VERSION = 1
MANIFEST, MODEL = "manifest.json", "model.json"
_RUN = re.compile(r"\d{8}T\d{6,12}Z-[0-9a-f]{6}")


def _runs(output: Place) -> list[Place]:
    """Return the output's run folders, oldest first."""
    return [run for run in (output / "runs").children() if _RUN.fullmatch(run.name)]


@contextmanager
def new_run(claim: Claim) -> Iterator[Place]:
    """Yield a fresh folder under `runs/`, which goes again if the run fails before it is whole.

    What killed runs left goes too.
    """
    output = claim.folder
    current = None
    with suppress(InputError):  # a damaged manifest is about to be replaced
        current = current_run(output)
    for run in _runs(output):
        if run != current and not (run / MANIFEST).is_file():
            run.remove()
    claim.clear_drafts(output)
    run = output / "runs" / f"{datetime.now(UTC):%Y%m%dT%H%M%S%fZ}-{secrets.token_hex(3)}"
    try:
        yield run
    finally:
        if not (run / MANIFEST).is_file():
            run.remove()


def finish(claim: Claim, run: Place, files: dict[str, str]) -> None:
    """Make `run` whole, by writing its `files`. The manifest must be the last of them."""
    _write(claim, run, files)


def make_current(claim: Claim, run: Place, files: dict[str, str], keep: int | None) -> None:
    """Copy a finished run's `files` to the top, and delete what ran before the latest `keep`.

    Backfills are not counted, and so stay for as long as the runs of their own time. A night's
    earlier attempts stay only while there is room beside the other nights.
    """
    _write(claim, claim.folder, files)
    if not keep:
        return
    nights, superseded, expired = {_night_key(run)}, [], []
    for other in (other for other in _runs(claim.folder)[::-1] if other != run):
        if len(nights) >= keep:
            expired.append(other)
        elif _was_to_be_current(other):
            night = _night_key(other)
            superseded += [other] if night in nights else []
            nights.add(night)
    for other in (*superseded[keep - len(nights) :], *expired):
        (other / MANIFEST).remove()
        other.remove()


def _night_key(run: Place) -> str:
    """Return a whole run's date. One without a date is a night of its own."""
    return _date(_manifest(run)) or run.name


def _date(manifest: dict[str, Any]) -> str | None:
    return manifest[FUNNEL_KEY]["period"]["date"]


def _was_to_be_current(run: Place) -> bool:
    """Return whether a run is whole, and no backfill."""
    with suppress(InputError, FileNotFoundError):
        return not _manifest(run)["backfill"]
    return False


def _write(claim: Claim, folder: Place, files: dict[str, str]) -> None:
    drafts = {name: (folder / name).draft(text) for name, text in files.items()}
    claim.confirm()
    for name, draft in drafts.items():
        draft.move(folder / name)


def current_run(output: Place) -> Place | None:
    if not (entry := (output / MANIFEST).entry()) or not entry.size:
        # Somebody deleted it, or the file system shows a file before its content.
        return next(filter(_was_to_be_current, _runs(output)[::-1]), None)
    manifest = _manifest(output)
    if manifest["format_version"] != FORMAT_VERSION:
        raise InputError(f"A newer hor-spark wrote {output}. Upgrade to open it.")
    return output / manifest["run"]


class Night(NamedTuple):
    date: str | None
    is_own: bool  # a run without a date stands for the last day of its logs


def current_night(output: Place, last_day: str) -> Night | None:
    """Return the date that the current run stands for, or None if there is no run.

    `last_day` is the last one in the logs as they are now, and no earlier run saw a later one.
    """
    if not (run := current_run(output)):
        return None
    # The two copies are alike, and a retention job may have taken either.
    manifest = _manifest(run if (run / MANIFEST).is_file() else output)
    if date := _date(manifest):
        return Night(date, is_own=True)
    if at_most := manifest.get("last_day_at_most"):
        return Night(min(at_most, last_day), is_own=False)
    return Night(manifest["last_day"], is_own=False)  # a run on a table has none


def _manifest(folder: Place) -> dict[str, Any]:
    """Return a folder's manifest, as plain JSON values in today's form."""
    for _ in range(2):  # an object store may replace it between telling its size and its bytes
        with suppress(ValueError, KeyError, TypeError, AttributeError, RecursionError):
            manifest = json.loads((folder / MANIFEST).read(16 << 20))
            run = manifest["run"].removeprefix("runs/")
            if "format_version" in manifest and _RUN.fullmatch(run):
                return upgraded_manifest(manifest)
    raise InputError(f"{folder / MANIFEST} is damaged: it names no run.")


def model_file(path: PathLike | Place) -> Place:
    """Return the model that a path means: the file itself, or a folder's current one."""
    file = place = place_of(path)
    if place.is_folder():
        file = ((place / "runs").is_folder() and current_run(place)) or place
        file /= MODEL
    if not file.is_file():
        raise InputError(f"There is no model at {place}: {file} does not exist.")
    return file


def read_model(file: Place) -> bytes:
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
        raise InputError(f"{place_of(path)} holds no visits, so name the table as INPUT.")
    return manifest["input"]


def write_model(path: PathLike, text: str) -> None:
    place = place_of(path)
    file = place / MODEL if place.is_folder() or str(path).endswith("/") else place
    if file.name == MODEL and (file.parent / MANIFEST).is_file():
        raise InputError(f"{file.parent} is a run's folder, whose model is not replaced by hand.")
    try:
        head = file.read(4_096) if file.is_file() else b""
        if head and b'"model_id"' not in head:
            raise InputError(f"{file} exists and is no model, so it is not overwritten.")
        if file.is_local:  # where no claim on a folder clears the drafts of killed runs
            with replacing_file(file) as draft:
                draft.write_bytes(text.encode())
        else:
            file.replace(text)
    except OSError as error:
        raise InputError(f"{place} cannot be written: {error}.") from None
