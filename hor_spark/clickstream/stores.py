"""Where sessionizing keeps its stages: in a folder, or on the executors.

A visits folder holds the visits as Parquet at its top. Readers of Parquet skip the rest, whose
names start with "_": the audit, and the first stage by date under `_daily`.
"""

import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any, Protocol

from pyspark.sql import Column, DataFrame

from hor_spark.clickstream.mapping import DAY_COLUMN
from hor_spark.frames import setting
from hor_spark.io.files import spark_uri
from hor_spark.io.runs import as_json, replace_file

AUDIT = "_audit.json"


class Store(Protocol):
    def hold(self, frame: DataFrame) -> AbstractContextManager[DataFrame]:
        """A large table that is read several times, and then no more."""

    def keep_daily(self, frame: DataFrame, name: str, date: Column) -> DataFrame:
        """Compute a table of the first stage, and return it as stored."""

    def keep_visits(self, visits: DataFrame, audit: dict[str, Any]) -> DataFrame: ...


class OnExecutors:
    """Local checkpoints, not `cache`, which would serve these rows again for changed files."""

    @contextmanager
    def hold(self, frame: DataFrame) -> Iterator[DataFrame]:
        try:
            yield frame.persist()
        finally:
            frame.unpersist()

    def keep_daily(self, frame: DataFrame, name: str, date: Column) -> DataFrame:
        return frame.localCheckpoint()

    def keep_visits(self, visits: DataFrame, audit: dict[str, Any]) -> DataFrame:
        return visits.localCheckpoint()


class InFolder:
    """Writes to a draft, and replaces the folder's content only when all of it is there."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._draft = folder, folder / "_draft"
        shutil.rmtree(self._draft, ignore_errors=True)

    @contextmanager
    def hold(self, frame: DataFrame) -> Iterator[DataFrame]:
        """Parquet is quicker to fill and to read than Spark's cache, and takes no memory."""
        folder = self._draft / "_held"
        try:
            frame.write.parquet(spark_uri(folder))
            yield frame.sparkSession.read.schema(frame.schema).parquet(spark_uri(folder))
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def keep_daily(self, frame: DataFrame, name: str, date: Column) -> DataFrame:
        uri = spark_uri(self._draft / "_daily" / name)
        dated = frame.withColumn(DAY_COLUMN, date)
        # With a writer for each day, Spark need not sort the rows by date.
        with setting(frame.sparkSession, "spark.sql.maxConcurrentOutputFileWriters", "64"):
            dated.write.partitionBy(DAY_COLUMN).parquet(uri)
        return frame.sparkSession.read.schema(dated.schema).parquet(uri).drop(DAY_COLUMN)

    def keep_visits(self, visits: DataFrame, audit: dict[str, Any]) -> DataFrame:
        visits.write.mode("append").parquet(spark_uri(self._draft))
        replace_file(self._draft / AUDIT, as_json(audit))
        shutil.rmtree(self._folder / "_daily", ignore_errors=True)
        for old in (*self._folder.glob("part-*"), *self._folder.glob(".part-*")):
            old.unlink()
        for new in self._draft.iterdir():
            new.replace(self._folder / new.name)
        self._draft.rmdir()
        return visits.sparkSession.read.parquet(spark_uri(self._folder))
