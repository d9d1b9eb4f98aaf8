"""Where the first stage is kept: in a folder for later runs, or on the executors for this one.

In a folder, each run writes its days under a name of its own, as `NAME/TABLE/hor_date=DATE`.
`index.json`, replaced last, says where each day is and what it was made from.
"""

import json
import secrets
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NotRequired, Protocol, TypedDict

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from hor_spark.clickstream.calendar import date_of
from hor_spark.clickstream.days.ledger import StoredLedger
from hor_spark.model.roles import DAY_COLUMN
from hor_spark.spark.frames import checkpoint, setting
from hor_spark.storage.claims import Claim
from hor_spark.storage.places import Place
from hor_spark.storage.sharing import require_shared

Key = Any  # what a day was made from, as JSON values
_INDEX = "index.json"
# Building a dictionary of these takes longer than writing them.
_MANY_IDS = {
    f"parquet.enable.dictionary#{name}": "false"
    for name in ("user_id", "_time", "_start", "_first", "_last")
}

# What a day was made from, and the name of the run that wrote it. A day without rows has none.
_StoredDay = TypedDict("_StoredDay", {"from": Key, "in": str | None})


class _StoredTable(TypedDict):
    days: dict[str, _StoredDay]
    schema: NotRequired[Any]  # in Spark's own JSON


class _Index(TypedDict):
    settings: str
    ledgers: dict[str, StoredLedger]
    tables: dict[str, _StoredTable]


class Store(Protocol):
    def open(self, settings: str, rebuild: bool) -> dict[str, StoredLedger]:
        """Return the ledgers that a run with the same `settings` left."""

    def hold(self, frame: DataFrame) -> AbstractContextManager[DataFrame]:
        """Return a block that holds a large table, which is read several times and then no more."""

    def keys(self, table: str) -> dict[int, Key]: ...

    def write(self, table: str, frame: DataFrame, keys: dict[int, Key]) -> None:
        """Replace these days. The frame has their rows, with the day in `_day`."""

    def commit(self, ledgers: dict[str, StoredLedger]) -> None: ...

    def read(self, table: str, days: Collection[int]) -> DataFrame: ...


class OnExecutors:
    def __init__(self) -> None:
        self._tables: dict[str, DataFrame] = {}

    def open(self, settings: str, rebuild: bool) -> dict[str, StoredLedger]:
        return {}

    @contextmanager
    def hold(self, frame: DataFrame) -> Iterator[DataFrame]:
        try:
            yield frame.persist()
        finally:
            frame.unpersist()

    def keys(self, table: str) -> dict[int, Key]:
        return {}

    def write(self, table: str, frame: DataFrame, keys: dict[int, Key]) -> None:
        self._tables[table] = checkpoint(frame)

    def commit(self, ledgers: dict[str, StoredLedger]) -> None:
        pass

    def read(self, table: str, days: Collection[int]) -> DataFrame:
        return self._tables[table]


class InFolder:
    def __init__(self, spark: SparkSession, claim: Claim) -> None:
        require_shared(spark, claim.file)
        self._spark, self._claim, self._folder = spark, claim, claim.folder / "_daily"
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
    def hold(self, frame: DataFrame) -> Iterator[DataFrame]:
        """Yield the table from Parquet, which is quicker than Spark's cache and takes no memory."""
        folder = self._folder / f"held-{secrets.token_hex(4)}"
        try:
            frame.write.options(**_MANY_IDS).parquet(folder.uri)
            yield self._spark.read.schema(frame.schema).parquet(folder.pattern)
        finally:
            folder.remove()

    def keys(self, table: str) -> dict[int, Key]:
        days = self._index["tables"].get(table, {"days": {}})["days"]
        return {int(day): entry["from"] for day, entry in days.items()}

    def write(self, table: str, frame: DataFrame, keys: dict[int, Key]) -> None:
        folder = self._folder / self._name / table
        if keys:
            dated = frame.withColumn(DAY_COLUMN, F.date_from_unix_date("_day"))
            # With a writer for each day, Spark need not sort the rows by date.
            with setting(self._spark, "spark.sql.maxConcurrentOutputFileWriters", "64"):
                dated.write.options(**_MANY_IDS).partitionBy(DAY_COLUMN).parquet(folder.uri)
        record = self._index["tables"].setdefault(table, {"days": {}})
        record["schema"], there = frame.schema.jsonValue(), {day.path for day in folder.entries()}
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

    def read(self, table: str, days: Collection[int]) -> DataFrame:
        record = self._index["tables"][table]
        schema = StructType.fromJson(record["schema"])
        names = {day: record["days"][str(day)]["in"] for day in sorted(days)}
        paths = [self._day(name, table, day).pattern for day, name in names.items() if name]
        if not paths:
            return self._spark.createDataFrame([], schema)
        return self._spark.read.schema(schema).parquet(*paths)
