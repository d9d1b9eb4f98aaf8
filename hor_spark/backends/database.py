"""What the rules ask of an engine. `on_spark` and `on_duckdb` are the two that answer."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, Protocol

import pyarrow as pa

from hor_spark.backends.text import Rows, Sql
from hor_spark.errors import InputError
from hor_spark.io.storage.places import PathLike, Place
from hor_spark.io.tables.files import Files
from hor_spark.io.tables.formats.base import Format, Layout
from hor_spark.io.tables.memory import Memory
from hor_spark.io.tables.opening import Data
from hor_spark.io.tables.request import Request, Use
from hor_spark.io.tables.text_types import Clues
from hor_spark.model.roles import Roles

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

FILE = "_hor_file"
Reading = Callable[[pa.Array], pa.Array]  # from text to text


class UnresolvedError(InputError):
    """A query names what does not exist, or mixes types."""


class FileTable(Protocol):
    """A table of files. Some tables only Spark's session can list, and those have none `found`."""

    name: str
    found: Files | None
    format: Format
    layouts: list[Layout]
    folders: list[str]  # the columns that are in the names of folders only
    clues: Clues

    def table(self, only: Sequence[Place] | None = None, tagged: bool = False) -> Rows:
        """Return the rows of all files, or of `only` some. A CSV file's own columns are text.

        With `tagged`, the column `FILE` tells each row's file.
        """

    def key_of(self, tag: Any) -> str:
        """Return the `Place.key` of the file that a value of `FILE` means."""


class Database(Protocol):
    """One engine, for the length of one job. All that it holds is let go afterwards."""

    name: str  # as the option `engine` has it

    @property
    def spark(self) -> "SparkSession | None":
        """Return the session, if the engine is Spark."""

    def explaining(self) -> AbstractContextManager[None]:
        """Return a block that words the engine's errors, as the end of the job would."""

    # Where rows come from.

    def files(
        self, path: PathLike, request: Request, memory: Memory | None = None
    ) -> FileTable: ...

    def given(self, data: Data) -> Rows:
        """Return the rows of a DataFrame, an Arrow table or `table:NAME`."""

    def query(self, sql: str, source: Rows | None) -> Rows:
        """Return the rows of a user's query, in which {source} stands for `source`."""

    def read(self, folders: Sequence[Place], like: Rows) -> Rows:
        """Return what either engine's `write` put in these folders, in the columns of `like`."""

    # Questions. Their answers are small.

    def schema(self, rows: Rows) -> pa.Schema:
        """Return the columns, without reading a row. Raises `UnresolvedError`."""

    def fetch(self, rows: Rows) -> list[tuple[Any, ...]]: ...

    def session_zone(self) -> str:
        """Return the time zone that a user's SQL sees."""

    # Computing.

    def apply(self, reading: Reading, text: Sql) -> Sql:
        """Return the text as a Python function of Arrow arrays reads it."""

    def typed(self, rows: Rows, uses: Mapping[str, Use], clues: Clues) -> Rows:
        """Return the rows, each of these columns of text as the first type of all its values."""

    def cached(self, rows: Rows) -> Rows:
        """Return the rows, which are computed only once."""

    def computed(self, rows: Rows) -> Rows:
        """Return the rows, computed now, so that nothing they were made from is needed again."""

    def holding(self) -> AbstractContextManager[None]:
        """Return a block, at whose end what was `cached` in it is let go."""

    def small(self, rows: Rows, count: int, width: int = 8) -> Rows:
        """Return a table of known size, for a join that then need not move the other side."""

    def spread(self, rows: Rows, keys: Collection[str], tasks: int) -> Rows:
        """Return the rows, with equal keys together, in at least so many tasks."""

    # Where rows go. `roles` are recorded with them.

    def require_shared(self, file: Place) -> None:
        """Raise an `InputError` unless all that writes rows sees this file."""

    def scratch(self, folder: Place) -> Place:
        """Return where to put what only this job reads: in this folder, or somewhere nearer."""

    def write(
        self, rows: Rows, folder: Place, by: str | None = None, roles: Roles | None = None
    ) -> None:
        """Write Parquet files to a new folder, with a folder in it for each value of `by`."""

    def write_csv(self, rows: Rows, file: Place) -> None:
        """Replace a CSV file with the rows, in their order. On Hadoop it has parts."""

    def frame(self, rows: Rows, roles: Roles | None = None) -> Data:
        """Return the rows as a Spark DataFrame or an Arrow table, for use within the job."""

    def result(self, rows: Rows, roles: Roles | None = None) -> Data:
        """Return the same, in a form that outlasts the job."""
