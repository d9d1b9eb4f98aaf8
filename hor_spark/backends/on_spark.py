"""The `Database` on a Spark session. DataFrames enter the SQL as temporary views."""

import secrets
import shutil
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import partial
from typing import Any
from urllib.parse import unquote, urlsplit

import pyarrow as pa
from pyspark import StorageLevel
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from hor_spark.backends.database import TextParser, UnresolvedError
from hor_spark.backends.dialects import SPARK, SPARK_IN_UTC
from hor_spark.backends.sql_text import Rows, Sql, listed
from hor_spark.errors import first_line
from hor_spark.host.signals import cancelling_on_signal
from hor_spark.io.storage.paths import PathLike, StoragePath, table_name
from hor_spark.io.storage.sharing import require_shared
from hor_spark.io.tables import spark_types
from hor_spark.io.tables.file_cache import FileCache
from hor_spark.io.tables.opening import Data, is_spark, to_spark
from hor_spark.io.tables.request import Request, Use
from hor_spark.io.tables.spark_errors import strict_reading
from hor_spark.io.tables.spark_reader import SparkFiles, read_table
from hor_spark.io.tables.text_types import Clues
from hor_spark.model.roles import Roles
from hor_spark.spark import frames
from hor_spark.spark.holding import checkpoint, let_go, persisted
from hor_spark.spark.session import using
from hor_spark.spark.settings import in_force, setting, shuffle_partitions, stated

_ANSI = "spark.sql.ansi.enabled"  # makes a bad cast an error instead of null
_BROADCAST_ROWS = 1_000_000  # a longer table is not copied to every executor
_BROADCAST_VALUES = 8_000_000  # nor is one with more rows times columns
# These columns have so many values that a Parquet dictionary costs more time than writing them.
_NO_DICTIONARY = {
    f"parquet.enable.dictionary#{name}": "false"
    for name in ("user_id", "session_id", "viewed_at", "_time", "_start", "_first", "_last")
}


@contextmanager
def on_spark(spark: SparkSession, source: str = "The input") -> Iterator["OnSpark"]:
    """Yield the engine. Within the block, `get_spark` gives its session."""
    with (
        using(spark),
        # Unless the session says otherwise, a mapping's bad cast is an error on Spark 3.5 too.
        setting(spark, _ANSI, stated(spark, _ANSI) or "true"),
        # The JVM does not compile methods above this size, so Spark should split them.
        setting(spark, "spark.sql.codegen.hugeMethodLimit", "8000"),
        # The constraints that Spark infers from a filter double with each column that is renamed.
        setting(spark, "spark.sql.constraintPropagation.enabled", "false"),
        strict_reading(spark, source),
        cancelling_on_signal(partial(_cancel_jobs, spark)),
        ExitStack() as cleanup,
    ):
        yield OnSpark(spark, cleanup, source)


def _cancel_jobs(spark: SparkSession) -> None:
    """Cancel running jobs, which would otherwise write into the folders being cleared."""
    with suppress(Exception):  # the signal may have ended the JVM too
        spark.interruptAll() if frames.is_connect(spark) else spark.sparkContext.cancelAllJobs()


class OnSpark:
    name = "spark"

    def __init__(self, spark: SparkSession, cleanup: ExitStack, source: str) -> None:
        self.spark, self._cleanup, self._source = spark, cleanup, source
        self._views: dict[Rows, DataFrame] = {}
        self._functions: dict[TextParser, str] = {}
        self._cached: list[DataFrame] = []
        self._keeps_views = False
        faster = SPARK_IN_UTC if self.session_zone() == "UTC" else {}
        self._dialect = SPARK._replace(macros={**SPARK.macros, **faster})

    def explaining(self) -> AbstractContextManager[None]:
        return strict_reading(self.spark, self._source)

    def frame(self, rows: Rows, roles: Roles | None = None) -> DataFrame:
        """Return the rows as a DataFrame, which is valid until the job ends."""
        frame = self._views.get(rows)
        if frame is None:
            with _resolving():
                frame = frames.resolved(
                    self.spark.sql(self._dialect.expand(f"SELECT * FROM {rows}"))
                )
        return frame.withMetadata(roles.outcome, roles.as_metadata()) if roles else frame

    def view(self, frame: DataFrame) -> Rows:
        name = f"hor_{secrets.token_hex(8)}"
        frame.createTempView(name)
        self._views[name] = frame
        self._cleanup.callback(self._drop, f"DROP VIEW IF EXISTS {name}")
        return name

    def _drop(self, statement: str) -> None:
        if not self._keeps_views:
            with suppress(Exception):  # a lost session must not hide the error that lost it
                self.spark.sql(statement)

    def files(
        self, path: PathLike, request: Request, file_cache: FileCache | None = None
    ) -> "_Files":
        with _resolving():
            return _Files(self, path, request, file_cache)

    def given(self, data: Data) -> Rows:
        if name := table_name(data):
            data = read_table(self.spark, name)
        frame = data if is_spark(data) else to_spark(self.spark, data)
        # Dropping a view of the user's own DataFrame would also drop their cache of it.
        return self.view(frame.where(F.lit(True)))

    def query(self, sql: str, source: Rows | None) -> Rows:
        with _resolving():
            frame = self.spark.sql(sql.replace("{source}", source) if source else sql)
            return self.view(frame.where(F.lit(True)))

    def read(self, folders: Sequence[StoragePath], like: Rows) -> Rows:
        if not folders:
            return self.view(self.frame(like).limit(0))
        reader = self.spark.read.schema(self.frame(like).schema)
        return self.view(reader.parquet(*(folder.pattern for folder in folders)))

    def schema(self, rows: Rows) -> pa.Schema:
        with _without_error_log():
            return frames.arrow_schema(self.frame(rows))

    def fetch(self, rows: Rows) -> list[tuple[Any, ...]]:
        return [tuple(row) for row in self.frame(rows).collect()]

    def session_zone(self) -> str:
        return str(self.spark.conf.get("spark.sql.session.timeZone"))

    def apply(self, parser: TextParser, text: Sql) -> Sql:
        if parser not in self._functions:
            name = self._functions[parser] = f"hor_{secrets.token_hex(8)}"
            self.spark.udf.register(name, spark_types.text_function(parser))
            self._cleanup.callback(self._drop, f"DROP TEMPORARY FUNCTION IF EXISTS {name}")
        return f"{self._functions[parser]}({text})"

    def typed(self, rows: Rows, uses: Mapping[str, Use], clues: Clues) -> Rows:
        return self.view(spark_types.with_types(self.frame(rows), uses, clues))

    def cached(self, rows: Rows) -> Rows:
        self._cached.append(persisted(self.frame(rows), StorageLevel.MEMORY_AND_DISK_DESER))
        return self.view(self._cached[-1])

    def computed(self, rows: Rows) -> Rows:
        return self.view(checkpoint(self.frame(rows)))

    @contextmanager
    def holding(self) -> Iterator[None]:
        cached_before = len(self._cached)
        try:
            yield
        finally:
            while len(self._cached) > cached_before:
                let_go(self._cached.pop())

    def small(self, rows: Rows, count: int, width: int = 8) -> Rows:
        """Add a broadcast hint. Going by its own size estimate, Spark would shuffle all visits."""
        limit = in_force(self.spark, "spark.sql.autoBroadcastJoinThreshold") or ""
        if limit.startswith("-") or count > min(_BROADCAST_ROWS, _BROADCAST_VALUES / width):
            return rows
        return f"(SELECT /*+ BROADCAST(small) */ * FROM {rows} small)"

    def spread(self, rows: Rows, keys: Collection[str], tasks: int) -> Rows:
        tasks = max(tasks, shuffle_partitions(self.spark))
        return f"(SELECT /*+ REPARTITION({tasks}, {listed(keys)}) */ * FROM {rows})"

    def require_shared(self, file: StoragePath) -> None:
        require_shared(self.spark, file)

    def scratch(self, folder: StoragePath) -> StoragePath:
        return folder

    def write(
        self, rows: Rows, folder: StoragePath, by: str | None = None, roles: Roles | None = None
    ) -> None:
        writer = self.frame(rows, roles).write.mode("append").options(**_NO_DICTIONARY)
        # With a writer for each value, Spark need not sort the rows.
        with setting(self.spark, "spark.sql.maxConcurrentOutputFileWriters", "64"):
            writer.parquet(folder.uri, partitionBy=by)

    def write_csv(self, rows: Rows, file: StoragePath) -> None:
        frame = self.frame(rows)
        if not file.is_local:
            frame.write.mode("overwrite").csv(file.uri, header=True)
            return
        parts = file.parent / f"_{file.name}"
        frame.write.mode("overwrite").csv(parts.uri)
        part_files = [part for part in parts.children() if part.name.startswith("part-")]
        with open((parts / "whole").path, "wb") as merged:
            merged.write((",".join(frame.columns) + "\n").encode())
            for part in sorted(part_files, key=lambda part: int(part.name.split("-")[1])):
                with part.open() as stream:
                    shutil.copyfileobj(stream, merged)
                part.remove()
        (parts / "whole").move(file)
        parts.remove()

    def result(self, rows: Rows, roles: Roles | None = None) -> DataFrame:
        frame = self.frame(rows, roles)
        checkpointed = checkpoint(frame)
        self._keeps_views |= checkpointed is frame  # Connect 3.5 sends the query again at each use
        return checkpointed


class _Files(SparkFiles):
    def __init__(
        self, database: OnSpark, path: PathLike, request: Request, file_cache: FileCache | None
    ) -> None:
        super().__init__(database.spark, path, request, file_cache)
        self._database = database

    def table(self, only: Sequence[StoragePath] | None = None, tagged: bool = False) -> Rows:
        with _resolving():
            return self._database.given(self.rows(only, tagged))

    def key_of(self, tag: Any) -> str:
        return unquote(urlsplit(tag).path)


@contextmanager
def _without_error_log() -> Iterator[None]:
    """Mute the stack that Spark 4 logs for an unknown name: we may only be testing for a field."""

    def never(record: object) -> bool:
        return False

    with ExitStack() as cleanup:
        with suppress(ImportError):
            from pyspark.logger import PySparkLogger

            logger = PySparkLogger.getLogger("SQLQueryContextLogger")
            logger.addFilter(never)
            cleanup.callback(logger.removeFilter, never)
        yield


@contextmanager
def _resolving() -> Iterator[None]:
    """Raise Spark's analysis errors in this block as `UnresolvedError`."""
    try:
        yield
    except AnalysisException as error:
        raise UnresolvedError(first_line(error)) from None
