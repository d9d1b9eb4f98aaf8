"""Finding a mapped table's rows: in the catalog, in files, or in the source itself."""

from typing import NamedTuple

from hor_spark.backends.database import Database, FileTable
from hor_spark.backends.sql_text import Rows
from hor_spark.clickstream.logs.mapping import Table
from hor_spark.errors import InputError
from hor_spark.io.storage.paths import is_remote, table_name
from hor_spark.io.tables.file_cache import FileCache
from hor_spark.io.tables.opening import Data, is_path
from hor_spark.io.tables.request import Request, Use, Written


class Located(NamedTuple):
    rows: Rows
    origin: str  # for messages and the manifest
    files: FileTable | None = None


def location_of(source: Data, name: str, table: Table) -> Data:
    """Return the path, the `table:NAME` or the DataFrame that the mapping's table `name` reads."""
    path = table.path
    if in_catalog := table.table or table_name(path or source):
        return f"table:{in_catalog}"
    if path and not (is_remote(path) or path.startswith(("/", "file:"))):
        if not is_path(source) or table_name(source):
            raise InputError(f"[{name}] reads {path}, so the source must be its folder.")
        return f"{str(source).rstrip('/')}/{path}"
    if not path and source is None:
        raise InputError(f"[{name}] has no path, table or sql, and there is no source.")
    return path or source


def locate(database: Database, source: Data, name: str, table: Table, memory: FileCache) -> Located:
    """Return the rows of the mapping's table `name`, before its `sql` and `where`."""
    data = location_of(source, name, table)
    if table_name(data) or not is_path(data):
        return Located(database.given(data), data if is_path(data) else "a DataFrame")
    files = database.files(data, request_for(table), memory)
    return Located(files.table(), files.name, files)


def request_for(table: Table) -> Request:
    """Return the columns and the options with which the table's files are read."""
    return Request(dict.fromkeys(table.needed(), Use.MAPPED), Use.MAPPED, Written.of(table))
