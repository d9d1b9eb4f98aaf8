"""Where the first stage is kept: in a folder for later runs, or by the engine for this one.

In a folder, each run writes its days under a name of its own, as `NAME/TABLE/hor_date=DATE`.
`index.json`, replaced last, says where each day is, which files it has and what it was made from.
`seen.json` keeps what the logs' files showed of themselves.
"""

import json
import secrets
from collections.abc import Collection, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any, Protocol, TypedDict

from hor_spark import __version__
from hor_spark.backends.database import Database
from hor_spark.backends.text import Rows
from hor_spark.clickstream import times
from hor_spark.clickstream.calendar import date_of
from hor_spark.clickstream.days.ledger import StoredLedger
from hor_spark.io.storage.claims import Claim
from hor_spark.io.storage.parts import data_files
from hor_spark.io.storage.places import Place
from hor_spark.io.tables.memory import Memory
from hor_spark.model.roles import DAY_COLUMN
from hor_spark.progress import log

Key = Any  # what a day was made from, as JSON values
RULES_VERSION = 8  # raise it with any change to what a stored day, or a remembered fact, holds
_FOLDER, _INDEX, _SEEN = "_daily", "index.json", "seen.json"
_VERSION = f"{__version__} {RULES_VERSION}"

# What a day was made from, the name of the run that wrote it, and the sizes of its files by name.
_StoredDay = TypedDict("_StoredDay", {"from": Key, "in": str, "files": dict[str, int]})
Needed = Mapping[str, Collection[int]]  # days, by table


class _StoredTable(TypedDict):
    days: dict[str, _StoredDay]


class _Index(TypedDict):
    settings: str
    ledgers: dict[str, StoredLedger]
    tables: dict[str, _StoredTable]


class Store(Protocol):
    def open(self, settings: str, rebuild: bool) -> dict[str, StoredLedger]:
        """Return the ledgers that a run with the same `settings` left."""

    def hold(self, rows: Rows) -> AbstractContextManager[Rows]:
        """Return a block that holds a large table, which is read several times and then no more."""

    def keys(self, table: str) -> dict[int, Key]: ...

    def write(self, table: str, rows: Rows, keys: dict[int, Key]) -> None:
        """Replace these days. Their rows have the day in `_day`."""

    def commit(self, ledgers: dict[str, StoredLedger], needed: Needed, memory: Memory) -> None:
        """Keep for later runs the days that they may still need, and no others."""

    def read(self, table: str, days: Collection[int]) -> Rows: ...


class InEngine:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._tables: dict[str, Rows] = {}

    def open(self, settings: str, rebuild: bool) -> dict[str, StoredLedger]:
        return {}

    @contextmanager
    def hold(self, rows: Rows) -> Iterator[Rows]:
        with self._database.holding():
            yield self._database.cached(rows)

    def keys(self, table: str) -> dict[int, Key]:
        return {}

    def write(self, table: str, rows: Rows, keys: dict[int, Key]) -> None:
        self._tables[table] = self._database.computed(rows)

    def commit(self, ledgers: dict[str, StoredLedger], needed: Needed, memory: Memory) -> None:
        pass

    def read(self, table: str, days: Collection[int]) -> Rows:
        return self._tables[table]


def stored_memory(home: Place) -> Memory:
    """Return what the last run on this folder saw. It holds for any run, so no lock is needed."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        return Memory(json.loads((home / _FOLDER / _SEEN).read())[_VERSION])
    return Memory()


class InFolder:
    def __init__(self, database: Database, claim: Claim) -> None:
        database.require_shared(claim.file)
        self._database, self._claim, self._folder = database, claim, claim.folder / _FOLDER
        self._columns: dict[str, Rows] = {}  # each table without its rows

    def open(self, settings: str, rebuild: bool) -> dict[str, StoredLedger]:
        self._name, settings = secrets.token_hex(4), f"{_VERSION} {settings}"
        self._index: _Index = {"settings": settings, "ledgers": {}, "tables": {}}
        try:
            stored = json.loads((self._folder / _INDEX).read())
            if stored["settings"] == settings and not rebuild:
                self._index = stored
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            pass  # It only saves work, so without it all is redone.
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
        found = data_files(folder := self._day(name, table, day))
        return {folder.at(file.path).name: file.size for file in found}

    def _day(self, name: str, table: str, day: int) -> Place:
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

    def keys(self, table: str) -> dict[int, Key]:
        days = self._index["tables"].get(table, {"days": {}})["days"]
        return {int(day): entry["from"] for day, entry in days.items()}

    def write(self, table: str, rows: Rows, keys: dict[int, Key]) -> None:
        folder = self._folder / self._name / table
        if keys:
            dated = f"(SELECT *, {times.date('_day')} AS {DAY_COLUMN} FROM {rows})"
            self._database.write(dated, folder, by=DAY_COLUMN)
        record = self._index["tables"].setdefault(table, {"days": {}})
        self._columns[table] = self._database.read([], like=rows)
        for day, key in keys.items():
            files = self._files(self._name, table, day)
            record["days"][str(day)] = {"from": key, "in": self._name, "files": files}

    def commit(self, ledgers: dict[str, StoredLedger], needed: Needed, memory: Memory) -> None:
        for table, record in self._index["tables"].items():
            record["days"] = {
                d: own for d, own in record["days"].items() if int(d) in needed[table]
            }
        self._claim.confirm()
        (self._folder / _SEEN).replace(json.dumps({_VERSION: memory.used}))
        (self._folder / _INDEX).replace(json.dumps(self._index | {"ledgers": ledgers}))
        used = {
            self._day(entry["in"], table, int(day))
            for table, record in self._index["tables"].items()
            for day, entry in record["days"].items()
            if entry["files"]
        }
        names = {day.parent.parent for day in used}
        for child in self._folder.children():
            if child in names:
                for day in (day for table in child.children() for day in table.children()):
                    if day not in used:
                        day.remove()
            elif child.name not in (_INDEX, _SEEN):
                child.remove()

    def read(self, table: str, days: Collection[int]) -> Rows:
        stored = {day: self._index["tables"][table]["days"][str(day)] for day in sorted(days)}
        folders = [self._day(own["in"], table, day) for day, own in stored.items() if own["files"]]
        return self._database.read(folders, like=self._columns[table])
