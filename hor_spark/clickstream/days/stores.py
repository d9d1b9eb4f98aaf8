"""Where the first stage is kept: in a folder for later runs, or by the engine for this one.

In a folder, each run writes its days under a name of its own, as `NAME/TABLE/hor_date=DATE`.
`index.json`, replaced last, says where each day is and what it was made from.
"""

import json
import secrets
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Protocol, TypedDict

from hor_spark.clickstream import times
from hor_spark.clickstream.calendar import date_of
from hor_spark.clickstream.days.ledger import StoredLedger
from hor_spark.model.roles import DAY_COLUMN
from hor_spark.sql.database import Database
from hor_spark.sql.text import Rows
from hor_spark.storage.claims import Claim
from hor_spark.storage.places import Place

Key = Any  # what a day was made from, as JSON values
_INDEX = "index.json"

# What a day was made from, and the name of the run that wrote it. A day without rows has none.
_StoredDay = TypedDict("_StoredDay", {"from": Key, "in": str | None})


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

    def commit(self, ledgers: dict[str, StoredLedger]) -> None: ...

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

    def commit(self, ledgers: dict[str, StoredLedger]) -> None:
        pass

    def read(self, table: str, days: Collection[int]) -> Rows:
        return self._tables[table]


class InFolder:
    def __init__(self, database: Database, claim: Claim) -> None:
        database.require_shared(claim.file)
        self._database, self._claim, self._folder = database, claim, claim.folder / "_daily"
        self._columns: dict[str, Rows] = {}  # each table without its rows
        self._name = secrets.token_hex(4)

    def open(self, settings: str, rebuild: bool) -> dict[str, StoredLedger]:
        self._index: _Index = {"settings": settings, "ledgers": {}, "tables": {}}
        try:
            stored = json.loads((self._folder / _INDEX).read())
            if stored["settings"] == settings and not rebuild:
                self._index = stored
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            pass  # It only saves work, so without it all is redone.
        for table, record in self._index["tables"].items():
            names = {entry["in"] for entry in record["days"].values() if entry["in"]}
            there = {day.path for name in names for day in (self._folder / name / table).entries()}
            record["days"] = {
                day: entry
                for day, entry in record["days"].items()
                if not entry["in"] or self._day(entry["in"], table, int(day)).path in there
            }
        return self._index["ledgers"]

    def _day(self, name: str, table: str, day: int) -> Place:
        return self._folder / name / table / f"{DAY_COLUMN}={date_of(day)}"

    @contextmanager
    def hold(self, rows: Rows) -> Iterator[Rows]:
        """Yield the table from Parquet, which is quicker than a cache and takes no memory."""
        folder = self._folder / f"held-{secrets.token_hex(4)}"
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
        there = {day.path for day in folder.entries()}
        for day, key in keys.items():
            has_rows = self._day(self._name, table, day).path in there
            record["days"][str(day)] = {"from": key, "in": self._name if has_rows else None}

    def commit(self, ledgers: dict[str, StoredLedger]) -> None:
        self._claim.confirm()
        (self._folder / _INDEX).replace(json.dumps(self._index | {"ledgers": ledgers}))
        used = {
            self._day(entry["in"], table, int(day))
            for table, record in self._index["tables"].items()
            for day, entry in record["days"].items()
            if entry["in"]
        }
        names = {day.parent.parent for day in used}
        for child in self._folder.children():
            if child in names:
                for day in (day for table in child.children() for day in table.children()):
                    if day not in used:
                        day.remove()
            elif child.name != _INDEX:
                child.remove()

    def read(self, table: str, days: Collection[int]) -> Rows:
        record = self._index["tables"][table]
        names = {day: record["days"][str(day)]["in"] for day in sorted(days)}
        folders = [self._day(name, table, day) for day, name in names.items() if name]
        return self._database.read(folders, like=self._columns[table])
