"""Recording how each date's last attempt ended, as `status/DATE.json` in the output folder.

A scheduler can read this file when `spark-submit` does not pass on the driver's exit status.
"""

import json
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime

from hor_spark.errors import GateError, InputError
from hor_spark.io.storage.failures import cause_of
from hor_spark.io.storage.locks import OutputLock
from hor_spark.io.storage.paths import PathLike, StoragePath, as_json, storage_path
from hor_spark.model.privacy import shareable_message
from hor_spark.model.records import as_plain, from_plain

FORMAT_VERSION = 1  # of a status file
# The states of an attempt.
UNFINISHED, DONE, STOPPED, FAILED = "unfinished", "done", "stopped", "failed"


@dataclass(frozen=True, kw_only=True)
class Attempt:
    format_version: int = FORMAT_VERSION
    state: str  # a killed run stays UNFINISHED, and a gate leaves it STOPPED
    date: str | None
    run: str  # the run's folder, relative to the output folder
    started: str
    message: str | None = None  # of the gate or the error


def _file(output: StoragePath, date: str | None) -> StoragePath:
    return output / "status" / f"{date or 'undated'}.json"


@contextmanager
def recorded(
    lock: OutputLock, run: StoragePath, date: str | None, names: Collection[str]
) -> Iterator[None]:
    """Record that the run in this block has begun, and then how it ended.

    An error message may quote the data. So quoted values are removed from it, except for `names`,
    which come from the pipeline's configuration.
    """
    file, now = _file(lock.folder, date), datetime.now(UTC).isoformat(timespec="seconds")
    lock.clear_drafts(file.parent)
    begun = Attempt(state=UNFINISHED, date=date, run=f"runs/{run.name}", started=now)

    def write(attempt: Attempt) -> None:
        lock.confirm()
        file.replace(as_json(as_plain(attempt)))

    write(begun)
    try:
        yield
    except BaseException as error:
        # Our bugs can quote SQL and settings, so only their type is kept. The log has the rest.
        state, message = STOPPED, cause_of(error) or type(error).__name__
        if not isinstance(error, GateError):
            state, message = FAILED, shareable_message(message, names)
        with suppress(OSError, RuntimeError):
            write(replace(begun, state=state, message=message))
        raise
    write(replace(begun, state=DONE))


def last_attempt(
    output: PathLike, date: str | None, since: datetime | None = None
) -> Attempt | None:
    """Return the last attempt for this date, or without a date the latest of all.

    Attempts that began before `since` are ignored. A time without a zone is local time.
    """
    folder = storage_path(output)
    if folder.is_file():
        raise InputError(f"{folder} is a file. Give the run's output folder, which holds status/.")
    files = [_file(folder, date)] if date else (folder / "status").children()
    attempts = [_read(file) for file in files if file.name.endswith(".json") and file.is_file()]
    if since:
        earliest = since.replace(microsecond=0).astimezone(UTC).isoformat()
        attempts = [attempt for attempt in attempts if attempt.started >= earliest]
    # Runs are named by their time.
    return max(attempts, key=lambda attempt: attempt.run, default=None)


def _read(file: StoragePath) -> Attempt:
    try:
        record = json.loads(file.read())
        if record["format_version"] == FORMAT_VERSION:
            return from_plain(Attempt, record)
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{file} is damaged.") from None
    raise InputError(f"A newer hor-spark wrote {file}. Upgrade to open it.")
