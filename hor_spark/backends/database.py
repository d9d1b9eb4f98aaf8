"""The `Database` interface to a SQL engine. `on_spark` and `on_duckdb` implement it."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, Protocol

import pyarrow as pa

from hor_spark.backends.sql_text import Rows, Sql
from hor_spark.errors import InputError
from hor_spark.io.storage.paths import PathLike, StoragePath
from hor_spark.io.tables.file_cache import FileCache
from hor_spark.io.tables.files import Files
from hor_spark.io.tables.formats.base import FileLayout, Format
from hor_spark.io.tables.opening import Data
from hor_spark.io.tables.request import Request, Use
from hor_spark.io.tables.text_types import Clues
from hor_spark.model.roles import Roles

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

FILE = "_hor_file"  # the column that tells each row's file
TextParser = Callable[[pa.Array], pa.Array]  # turns text into plain text that a cast accepts


class UnresolvedError(InputError):
    """A query names a column or table that does not exist, or mixes types."""


class FileTable(Protocol):
    """A table that is read from files."""

    name: str
    listed: Files | None  # None if only the Spark session can list the files
    format: Format
    layouts: list[FileLayout]
    # The columns whose values come only from folder names, as in date=2026-03-01.
    folders: list[str]
    clues: Clues

    def table(self, only: Sequence[StoragePath] | None = None, tagged: bool = False) -> Rows:
        """Return the rows of all files, or of `only` some. Columns read from CSV are text.

        With `tagged`, the column `FILE` tells each row's file.
        """

    def key_of(self, tag: Any) -> str:
        """Return the `StoragePath.key` of the file that a value of `FILE` means."""


class Database(Protocol):
    """One engine, for the length of one job. Its tables and caches are dropped afterwards."""

    name: str  # "spark" or "local", as in the option `engine`

    @property
    def spark(self) -> "SparkSession | None":
        """Return the session, if the engine is Spark."""

    def explaining(self) -> AbstractContextManager[None]:
        """Return a context that turns the engine's errors into messages, as the job's end does."""

    # Reading.

    def files(
        self, path: PathLike, request: Request, file_cache: FileCache | None = None
    ) -> FileTable: ...

    def given(self, data: Data) -> Rows:
        """Return the rows of a DataFrame, an Arrow table or `table:NAME`."""

    def query(self, sql: str, source: Rows | None) -> Rows:
        """Return the rows of a user's query, in which {source} stands for `source`."""

    def read(self, folders: Sequence[StoragePath], like: Rows) -> Rows:
        """Return what either engine's `write` put in these folders, in the columns of `like`."""

    # Queries with small results.

    def schema(self, rows: Rows) -> pa.Schema:
        """Return the columns, without reading a row. Raises `UnresolvedError`."""

    def fetch(self, rows: Rows) -> list[tuple[Any, ...]]: ...

    def session_zone(self) -> str:
        """Return the time zone that a user's SQL sees."""

    # Computing.

    def apply(self, parser: TextParser, text: Sql) -> Sql:
        """Return an expression that applies a Python function of Arrow arrays to `text`."""

    def typed(self, rows: Rows, uses: Mapping[str, Use], clues: Clues) -> Rows:
        """Return the rows, with each text column in `uses` as the first type that fits it all."""

    def cached(self, rows: Rows) -> Rows:
        """Return the rows, cached so that they are computed only once."""

    def computed(self, rows: Rows) -> Rows:
        """Compute the rows now and return them, so that their inputs are not needed again."""

    def holding(self) -> AbstractContextManager[None]:
        """Return a context at whose end everything that was `cached` in it is released."""

    def small(self, rows: Rows, count: int, width: int = 8) -> Rows:
        """Mark a table of `count` rows and `width` columns for a broadcast join, if it is small."""

    def spread(self, rows: Rows, keys: Collection[str], tasks: int) -> Rows:
        """Return the rows partitioned by `keys`, into at least `tasks` partitions."""

    # Writing. `roles` are recorded in the schema.

    def require_shared(self, file: StoragePath) -> None:
        """Raise an `InputError` unless every process that writes rows can see this file."""

    def scratch(self, folder: StoragePath) -> StoragePath:
        """Return a folder for this job's temporary files: the given one, or a local one."""

    def write(
        self, rows: Rows, folder: StoragePath, by: str | None = None, roles: Roles | None = None
    ) -> None:
        """Write Parquet files to a new folder, with a folder in it for each value of `by`."""

    def write_csv(self, rows: Rows, file: StoragePath) -> None:
        """Replace a CSV file with the rows, in order. On Hadoop it is a folder of parts."""

    def frame(self, rows: Rows, roles: Roles | None = None) -> Data:
        """Return the rows as a Spark DataFrame or an Arrow table, for use within the job."""

    def result(self, rows: Rows, roles: Roles | None = None) -> Data:
        """Like `frame`, but the result stays valid after the job."""
