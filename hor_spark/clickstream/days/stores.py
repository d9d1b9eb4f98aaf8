"""Where the first stage's days are stored: in a folder for later runs, or in the engine.

In a folder, each run writes its days under a random name, as `NAME/TABLE/hor_date=DATE`.
`index.json`, which is replaced last, lists each day's folder, files and fingerprint. `seen.json`
caches what was sniffed from the logs' files, such as their date formats.
"""

import json
import secrets
from collections.abc import Collection, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any, Protocol, TypedDict

from hor_spark.backends.database import Database
from hor_spark.backends.sql_text import Rows
from hor_spark.clickstream import times
from hor_spark.clickstream.calendar import date_of
from hor_spark.clickstream.days.file_index import StoredFileIndex
from hor_spark.host.version import __version__
from hor_spark.io.storage.locks import OutputLock
from hor_spark.io.storage.parts import data_files
from hor_spark.io.storage.paths import StoragePath
from hor_spark.io.tables.file_cache import FileCache
from hor_spark.model.roles import DAY_COLUMN
from hor_spark.progress import log

Fingerprint = Any  # digests of the rows that a day was made from, as JSON values
RULES_VERSION = 9  # raise it with any change to what a stored day, or the sniff cache, holds
_FOLDER = "_daily"  # within the output; Parquet readers skip names that start with "_"
_INDEX = "index.json"
_SNIFF_CACHE = "seen.json"
_VERSION = f"{__version__} {RULES_VERSION}"  # days stored by any other version are redone

# A day's fingerprint, the name of the run that wrote it, and the sizes of its files by name.
_StoredDay = TypedDict("_StoredDay", {"from": Fingerprint, "in": str, "files": dict[str, int]})
DaysByTable = Mapping[str, Collection[int]]


class _StoredTable(TypedDict):
    days: dict[str, _StoredDay]


class _Index(TypedDict):
    settings: str
    ledgers: dict[str, StoredFileIndex]  # the file index of each log; the name is a stored key
    tables: dict[str, _StoredTable]


class Store(Protocol):
    """Holds the first stage's tables, "visits", "lines" and "prices", day by day."""

    def open(self, settings: str, rebuild: bool) -> dict[str, StoredFileIndex]:
        """Return the file index of each log, if a run with the same `settings` stored them."""

    def hold(self, rows: Rows) -> AbstractContextManager[Rows]:
        """Materialize a large table for the length of a block that reads it several times."""

    def fingerprints(self, table: str) -> dict[int, Fingerprint]: ...

    def write(self, table: str, rows: Rows, fingerprints: dict[int, Fingerprint]) -> None:
        """Replace the days in `fingerprints` with these rows, which have their day in `_day`."""

    def commit(
        self, file_indexes: dict[str, StoredFileIndex], needed: DaysByTable, memory: FileCache
    ) -> None:
        """Save the indexes and the sniff cache, and delete all stored days but the `needed`."""

    def read(self, table: str, days: Collection[int]) -> Rows: ...


class InEngine:
    """A store that lasts for one job, so every day is computed."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._tables: dict[str, Rows] = {}

    def open(self, settings: str, rebuild: bool) -> dict[str, StoredFileIndex]:
        return {}

    @contextmanager
    def hold(self, rows: Rows) -> Iterator[Rows]:
        with self._database.holding():
            yield self._database.cached(rows)

    def fingerprints(self, table: str) -> dict[int, Fingerprint]:
        return {}

    def write(self, table: str, rows: Rows, fingerprints: dict[int, Fingerprint]) -> None:
        self._tables[table] = self._database.computed(rows)

    def commit(
        self, file_indexes: dict[str, StoredFileIndex], needed: DaysByTable, memory: FileCache
    ) -> None:
        pass

    def read(self, table: str, days: Collection[int]) -> Rows:
        return self._tables[table]


def load_sniff_cache(folder: StoragePath) -> FileCache:
    """Return what the last run on this folder sniffed. It is valid for any run: no lock needed."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        return FileCache(json.loads((folder / _FOLDER / _SNIFF_CACHE).read())[_VERSION])
    return FileCache()


class InFolder:
    """A store in a locked folder, whose days later runs reuse."""

    def __init__(self, database: Database, lock: OutputLock) -> None:
        database.require_shared(lock.file)
        self._database, self._lock, self._folder = database, lock, lock.folder / _FOLDER
        self._columns: dict[str, Rows] = {}  # each table without its rows

    def open(self, settings: str, rebuild: bool) -> dict[str, StoredFileIndex]:
        self._name, settings = secrets.token_hex(4), f"{_VERSION} {settings}"
        self._index: _Index = {"settings": settings, "ledgers": {}, "tables": {}}
        try:
            stored = json.loads((self._folder / _INDEX).read())
            if stored["settings"] == settings and not rebuild:
                self._index = stored
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            pass  # The index only saves work, so without it every day is redone.
        broken = set()
        for table, record in self._index["tables"].items():
            for day, entry in list(record["days"].items()):
                if self._files(entry["in"], table, int(day)) != entry["files"]:
                    broken.add(date_of(int(day)))
                    del record["days"][day]
        if broken:
            log.warning(
                "Files in %s are gone or changed, so %d of its days are redone, such as %s.",
                *(self._folder, len(broken), min(broken)),
            )
        return self._index["ledgers"]

    def _files(self, name: str, table: str, day: int) -> dict[str, int]:
        """Return the size of each file of a stored day, by name."""
        files = data_files(folder := self._day(name, table, day))
        return {folder.at(file.path).name: file.size for file in files}

    def _day(self, name: str, table: str, day: int) -> StoragePath:
        return self._folder / name / table / f"{DAY_COLUMN}={date_of(day)}"

    @contextmanager
    def hold(self, rows: Rows) -> Iterator[Rows]:
        """Yield the table from Parquet, which is quicker than a cache and takes no memory."""
        folder = self._database.scratch(self._folder) / f"held-{secrets.token_hex(4)}"
        try:
            self._database.write(rows, folder)
            yield self._database.read([folder], like=rows)
        finally:
            folder.remove()

    def fingerprints(self, table: str) -> dict[int, Fingerprint]:
        days = self._index["tables"].get(table, {"days": {}})["days"]
        return {int(day): entry["from"] for day, entry in days.items()}

    def write(self, table: str, rows: Rows, fingerprints: dict[int, Fingerprint]) -> None:
        folder = self._folder / self._name / table
        if fingerprints:
            dated = f"(SELECT *, {times.date('_day')} AS {DAY_COLUMN} FROM {rows})"
            self._database.write(dated, folder, by=DAY_COLUMN)
        record = self._index["tables"].setdefault(table, {"days": {}})
        self._columns[table] = self._database.read([], like=rows)
        for day, fingerprint in fingerprints.items():
            files = self._files(self._name, table, day)
            record["days"][str(day)] = {"from": fingerprint, "in": self._name, "files": files}

    def commit(
        self, file_indexes: dict[str, StoredFileIndex], needed: DaysByTable, memory: FileCache
    ) -> None:
        for table, record in self._index["tables"].items():
            record["days"] = {
                day: entry for day, entry in record["days"].items() if int(day) in needed[table]
            }
        self._lock.confirm()
        (self._folder / _SNIFF_CACHE).replace(json.dumps({_VERSION: memory.used}))
        (self._folder / _INDEX).replace(json.dumps(self._index | {"ledgers": file_indexes}))
        used = {
            self._day(entry["in"], table, int(day))
            for table, record in self._index["tables"].items()
            for day, entry in record["days"].items()
            if entry["files"]
        }
        run_folders = {folder.parent.parent for folder in used}
        for child in self._folder.children():
            if child in run_folders:
                for folder in (day for table in child.children() for day in table.children()):
                    if folder not in used:
                        folder.remove()
            elif child.name not in (_INDEX, _SNIFF_CACHE):
                child.remove()

    def read(self, table: str, days: Collection[int]) -> Rows:
        stored = {day: self._index["tables"][table]["days"][str(day)] for day in sorted(days)}
        folders = [
            self._day(entry["in"], table, day) for day, entry in stored.items() if entry["files"]
        ]
        return self._database.read(folders, like=self._columns[table])
