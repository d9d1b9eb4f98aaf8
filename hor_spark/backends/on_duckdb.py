"""The `Database` on DuckDB, in this process. Data that exceeds its memory spills to disk."""

import re
import secrets
import uuid
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from decimal import Decimal
from functools import cache, partial
from typing import Any, NamedTuple

import duckdb
import pyarrow as pa

from hor_spark.backends.database import TextParser, UnresolvedError
from hor_spark.backends.dialects import DUCKDB, DUCKDB_DEFINITIONS
from hor_spark.backends.duckdb_errors import explained
from hor_spark.backends.duckdb_files import DuckFiles, file_list
from hor_spark.backends.sql_text import Rows, Sql, aliased, listed, literal, name
from hor_spark.backends.xxhash import xxhash64, xxhash64_after
from hor_spark.errors import InputError, first_line, listing
from hor_spark.host.scratch import scratch_folder
from hor_spark.host.signals import cancelling_on_signal
from hor_spark.io.storage.copies import Copies, writing_locally
from hor_spark.io.storage.parts import data_files
from hor_spark.io.storage.paths import PathLike, StoragePath, storage_path, without_secrets
from hor_spark.io.tables.file_cache import FileCache
from hor_spark.io.tables.files import find_files
from hor_spark.io.tables.opening import Data, as_arrow
from hor_spark.io.tables.request import Request, Use
from hor_spark.io.tables.spark_types import for_spark, spark_layout
from hor_spark.io.tables.text_profile import TextProfile
from hor_spark.io.tables.text_types import Clues, choose, converted
from hor_spark.model.roles import SPARK_SCHEMA, Roles

# DuckDB must not download or load extensions by itself.
_SETTINGS = {"autoinstall_known_extensions": False, "autoload_known_extensions": False}
# Matches a deferred table's name in a query.
_DEFERRED = re.compile(r"\bhor_[0-9a-f]{16}_deferred\b")
_ZONED = "TIMESTAMP WITH TIME ZONE"  # DuckDB's name for an instant


@contextmanager
def on_duckdb(memory_limit: str | None = None) -> Iterator["OnDuckDB"]:
    """Yield the engine. Without a limit, it takes up to four fifths of the usable memory."""
    with scratch_folder() as spill:
        settings: dict[str, Any] = _SETTINGS | {"temp_directory": str(spill)}
        settings |= {"memory_limit": memory_limit} if memory_limit else {}
        copies = Copies(str(spill))
        with (
            explained(copies.with_remote_names),
            duckdb.connect(config=settings) as connection,
            cancelling_on_signal(connection.interrupt),
        ):
            yield OnDuckDB(connection, storage_path(spill), copies)


class _Deferred(NamedTuple):
    """A table whose files are opened only once its rows are asked for."""

    columns: Rows  # with no rows
    rows: Callable[[], Rows]


class OnDuckDB:
    name, spark = "local", None

    def __init__(
        self, connection: duckdb.DuckDBPyConnection, spill: StoragePath, copies: Copies
    ) -> None:
        self._connection, self._spill, self.copies = connection, spill, copies
        self._deferred: dict[Rows, _Deferred] = {}
        self._functions: dict[TextParser, str] = {}
        self._cached: list[Rows] = []
        connection.execute(
            "SET TimeZone = 'UTC'; SET enable_progress_bar = false;"
            "SET python_enable_replacements = false; SET enable_external_file_cache = false;"
        )
        connection.execute(DUCKDB_DEFINITIONS)
        connection.create_function("scientific", _scientific, [self._text], self._text)
        arrow_options: dict[str, Any] = {"type": "arrow"}
        for function in (xxhash64, xxhash64_after):
            connection.create_function(
                function.__name__, function, None, self._long, **arrow_options
            )

    @property
    def _long(self) -> Any:
        return self._connection.type("BIGINT")

    @property
    def _text(self) -> Any:
        return self._connection.type("VARCHAR")

    def explaining(self) -> AbstractContextManager[None]:
        return explained(self.copies.with_remote_names)

    def deferred(self, types: Mapping[str, str], rows: Callable[[], Rows]) -> Rows:
        """Return a table with columns of these types. `rows` is called only when rows are read."""
        null_columns = aliased(
            {column: f"CAST(NULL AS {dtype})" for column, dtype in types.items()}
        )
        table = f"{_new_name()}_deferred"
        self._deferred[table] = _Deferred(f"(SELECT {null_columns} WHERE false)", cache(rows))
        return table

    def _with_rows(self, sql: str) -> str:
        return _DEFERRED.sub(lambda table: self._deferred[table[0]].rows(), sql)

    def _without_rows(self, sql: str) -> str:
        return _DEFERRED.sub(lambda table: self._deferred[table[0]].columns, sql)

    def _relation(self, rows: Rows) -> duckdb.DuckDBPyRelation:
        query = DUCKDB.expand(self._with_rows(f"SELECT * FROM {rows}"))
        try:
            return self._connection.sql(query)
        except (duckdb.BinderException, duckdb.CatalogException) as error:
            candidates = re.search("Candidate bindings: (.*)", str(error))
            hint = f" The nearest are {candidates[1]}." if candidates else ""
            raise UnresolvedError(first_line(error).removeprefix("Binder Error: ") + hint) from None

    def _execute_unordered(self, statement: str) -> None:
        """Run a statement that stores rows. Keeping their order would cost time and memory."""
        statement = DUCKDB.expand(self._with_rows(statement))
        self._connection.execute("SET preserve_insertion_order = false")
        self._connection.execute(statement)
        self._connection.execute("SET preserve_insertion_order = true")

    def types(self, schema: pa.Schema, source: str = "A table") -> dict[str, str]:
        """Return DuckDB's names for the types that Spark would give these columns."""
        counts = Counter(map(str.lower, schema.names))
        if duplicates := [column for column in schema.names if counts[column.lower()] > 1]:
            raise InputError(
                f"{source} has the columns {listing(duplicates)}, and SQL ignores case. Rename one."
            )
        empty = for_spark(schema.empty_table())
        duckdb_types = self._connection.from_arrow(empty).types
        return {
            field.name: "STRING" if field.type == pa.null() else str(dtype)
            for field, dtype in zip(empty.schema, duckdb_types, strict=True)
        }

    def files(
        self, path: PathLike, request: Request, file_cache: FileCache | None = None
    ) -> DuckFiles:
        return DuckFiles(self, find_files(path, file_cache), request, without_secrets(str(path)))

    def given(self, data: Data) -> Rows:
        table, view = for_spark(as_arrow(data)), _new_name()
        types = self.types(table.schema)
        self._connection.register(view, table)
        return f"(SELECT {_cast(types)} FROM {view})"

    def stored(self, table: pa.Table) -> Rows:
        """Copy the table into DuckDB, which can spill its own tables to disk but not Arrow's."""
        view = _new_name()
        self._connection.register(view, for_spark(table))
        self._connection.execute(f"CREATE TEMP TABLE {view}_copy AS FROM {view}")
        self._connection.unregister(view)
        return f"{view}_copy"

    def query(self, sql: str, source: Rows | None) -> Rows:
        raise InputError("A mapping's sql is Spark's, and so needs engine='spark'.")

    def read(self, folders: Sequence[StoragePath], like: Rows) -> Rows:
        files = [folder.at(file.path) for folder in folders for file in data_files(folder)]
        like = self._without_rows(like)
        if not files:
            return self.computed(f"(SELECT * FROM {like} LIMIT 0)")
        relation = self._relation(like)
        types = dict(zip(relation.columns, map(str, relation.types), strict=True))
        scan = f"read_parquet({file_list(self.copies.of(*files))}, hive_partitioning = false)"
        return f"(SELECT {_cast(types)} FROM {scan})"

    def schema(self, rows: Rows) -> pa.Schema:
        return pa.table(self._relation(self._without_rows(rows)).limit(0)).schema

    def fetch(self, rows: Rows) -> list[tuple[Any, ...]]:
        return self._relation(rows).fetchall()

    def _profiles(self, rows: Rows, uses: Mapping[str, Use]) -> dict[str, TextProfile]:
        profiles = {column: TextProfile() for column in uses}
        selected = self._relation(f"(SELECT {listed(map(name, uses))} FROM {rows})")
        for batch in pa.RecordBatchReader.from_stream(selected):
            for column, use in uses.items():
                profiles[column].merge(TextProfile.of(batch[column], use))
        return profiles

    def session_zone(self) -> str:
        return "UTC"

    def apply(self, parser: TextParser, text: Sql) -> Sql:
        if parser not in self._functions:
            read = partial(_on_distinct, parser)
            self._functions[parser] = self.function(read, ["VARCHAR"], "VARCHAR")
        return f"CASE WHEN {text} IS NOT NULL THEN {self._functions[parser]}({text}) END"

    def function(
        self, compute: Callable[..., pa.Array], argument_types: list[str], return_type: str
    ) -> str:
        """Register a function of Arrow arrays, and return the name by which SQL calls it."""
        sql_name, sql_type = _new_name(), self._connection.type
        options: dict[str, Any] = {"type": "arrow", "null_handling": "special"}
        self._connection.create_function(
            sql_name, compute, list(map(sql_type, argument_types)), sql_type(return_type), **options
        )
        return sql_name

    def typed(self, rows: Rows, uses: Mapping[str, Use], clues: Clues) -> Rows:
        columns = {column: name(column) for column in self._relation(rows).columns}
        for column, profile in self._profiles(rows, uses).items():
            if conversion := choose(profile, column, uses[column], clues):
                convert = partial(converted, conversion)
                dtype = self.types(pa.schema({column: convert(pa.array([], pa.string())).type}))[
                    column
                ]
                columns[column] = f"{self.function(convert, ['VARCHAR'], dtype)}({name(column)})"
        return f"(SELECT {aliased(columns)} FROM {rows})"

    def cached(self, rows: Rows) -> Rows:
        self._cached.append(self.computed(rows))
        return self._cached[-1]

    def computed(self, rows: Rows) -> Rows:
        table = _new_name()
        self._execute_unordered(f"CREATE TEMP TABLE {table} AS SELECT * FROM {rows}")
        return table

    @contextmanager
    def holding(self) -> Iterator[None]:
        cached_before = len(self._cached)
        yield  # after an error, the connection's end drops them
        while len(self._cached) > cached_before:
            self._connection.execute(f"DROP TABLE {self._cached.pop()}")

    def small(self, rows: Rows, count: int, width: int = 8) -> Rows:
        return rows

    def spread(self, rows: Rows, keys: Collection[str], tasks: int) -> Rows:
        return rows

    def require_shared(self, file: StoragePath) -> None:
        pass

    def scratch(self, folder: StoragePath) -> StoragePath:
        return folder if folder.is_local else self._spill

    def write(
        self, rows: Rows, folder: StoragePath, by: str | None = None, roles: Roles | None = None
    ) -> None:
        """Write as Spark does: its file names, its schema record, and instants without a zone."""
        relation = self._relation(rows)
        columns = {
            column: f"make_timestamp(epoch_us({name(column)}))"
            if str(dtype) == _ZONED
            else name(column)
            for column, dtype in zip(relation.columns, relation.types, strict=True)
        }
        schema = pa.schema([field for field in self.schema(rows) if field.name != by])
        spark_json = literal(spark_layout(schema, roles))
        options = f"KV_METADATA {{'{SPARK_SCHEMA.decode()}': {spark_json}}}"
        if by:
            options += f", PARTITION_BY ({by}), FILENAME_PATTERN 'part-{{i}}-{{uuid}}', APPEND"
        with writing_locally(folder) as path:
            path.mkdir(exist_ok=True)
            target = path if by else path / f"part-0-{uuid.uuid4()}.parquet"
            self._execute_unordered(
                f"COPY (SELECT {aliased(columns)} FROM {rows}) TO {literal(str(target))} "
                f"(FORMAT parquet, {options})"
            )
            (path / "_SUCCESS").touch()

    def write_csv(self, rows: Rows, file: StoragePath) -> None:
        options = "FORMAT csv, HEADER true, USE_TMP_FILE true"
        with writing_locally(file) as path:
            statement = f"COPY {self._with_rows(rows)} TO {literal(str(path))} ({options})"
            self._connection.execute(DUCKDB.expand(statement))

    def result(self, rows: Rows, roles: Roles | None = None) -> pa.Table:
        return self.frame(rows, roles)

    def frame(self, rows: Rows, roles: Roles | None = None) -> pa.Table:
        table = pa.table(self._relation(rows))
        return table.replace_schema_metadata({SPARK_SCHEMA: spark_layout(table.schema, roles)})


def _new_name() -> str:
    return f"hor_{secrets.token_hex(8)}"


def _cast(types: Mapping[str, str]) -> Sql:
    return aliased({column: f"CAST({name(column)} AS {dtype})" for column, dtype in types.items()})


def _on_distinct(parser: TextParser, texts: pa.ChunkedArray) -> pa.Array:
    """Run the parser on each distinct value only once."""
    values = texts.combine_chunks().dictionary_encode()
    return parser(values.dictionary).take(values.indices)


def _scientific(number: str) -> str:
    """Return 1.5E-7 for 1.5e-07, and 1.0E8 for 100000000.0."""
    text = f"{Decimal(number).normalize():E}".replace("+", "")
    return re.sub(r"^(-?\d)E", r"\1.0E", text)
