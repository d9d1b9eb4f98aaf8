"""Writing a table of results. A path's ending chooses CSV; anything else is Parquet."""

import codecs
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.errors import InputError, first_line
from hor_spark.io.storage.copies import drafting_beside, replacing_file, writing_locally
from hor_spark.io.storage.filesystems import copy_access
from hor_spark.io.storage.locks import check_output, locked
from hor_spark.io.storage.parts import data_files, replacing
from hor_spark.io.storage.paths import PathLike, StoragePath, storage_path, table_name
from hor_spark.io.tables.formats.registry import CSV, PARQUET, format_of
from hor_spark.io.tables.opening import is_spark
from hor_spark.io.tables.request import Request, Use
from hor_spark.io.tables.streams import explaining_read_errors
from hor_spark.model.roles import SPARK_SCHEMA, recorded_roles
from hor_spark.model.spellings import FORMULA_START
from hor_spark.model.values import is_text, kind_of, plain

# Spreadsheets run a cell that starts like a formula, so CSV output puts a quote before it. A signed
# number or a lone sign is no formula, and is written unchanged.
_HARMLESS = r"^[+-]?[\d.,]*([eE][+-]?\d+)?$"
_FORMULA = f"^{FORMULA_START}"
_MARKS = {"scores": "hor_effect", "prices": "net_gain_high"}  # a column that shows a file as ours
# With this key in its metadata, a CSV file that is not ASCII gets the mark that Excel needs.
FOR_SPREADSHEETS = b"hor_spark.for_spreadsheets"
_SAMPLE_ROWS = 10_000  # examined to decide which columns get a Parquet dictionary
_ROW_GROUP_BYTES = 16 << 20  # small batches are gathered up to this size


def check_table_output(
    path: PathLike, kind: str, source: Any = None, table_format: str | None = None
) -> None:
    """Refuse, before any work, an output that would replace something that is not ours."""
    if name := table_name(path):
        from hor_spark.io.tables.catalog import check_table
        from hor_spark.spark.session import get_spark

        if name.lower() == (table_name(source) or "").lower():
            raise InputError(f"The output {path} would overwrite the input.")
        check_table(get_spark(), name, kind)
        return
    output = storage_path(path)
    if table_format:
        raise InputError(f"table_format is for a catalog table (table:NAME), and not for {output}.")
    is_other = format_of(output.name) not in (None, CSV, PARQUET)
    if is_other or output.name.lower().endswith((".tsv", ".txt", ".bz2", ".zst", ".zstd")):
        raise InputError(f"Tables are written as .csv, .csv.gz or Parquet, not as {output}.")
    if isinstance(source, str | os.PathLike) and not table_name(source):
        input_path, output_path = (
            os.path.realpath(p.path) if p.is_local else p.path
            for p in (storage_path(source), output)
        )
        if f"{input_path}/".startswith(f"{output_path}/"):
            raise InputError(f"The output {output} would overwrite the input.")
    if not (output.is_file() and kind in _MARKS and not output.is_on_hadoop):
        check_output(output, kind)
    elif _MARKS[kind] not in _column_names(output, _MARKS[kind]):
        raise InputError(f"{output} exists and holds no {kind}, so it is not overwritten.")


def _column_names(file: StoragePath, wanted: str) -> tuple[str, ...]:
    request, file_format = Request({wanted: Use.TEXT}), format_of(file.name) or PARQUET
    try:
        with explaining_read_errors(str(file)), file.open() as stream:
            return tuple(file_format.layout(stream, file.name, request, 1 << 20).schema.names)
    except InputError:
        return ()


def write_table(
    table: Any, path: PathLike, kind: str, table_format: str | None = None, in_parts: bool = False
) -> None:
    """Write the table, replacing the earlier output that `check_table_output` has approved.

    Spark writes a folder of parts. An Arrow table, or anything with its `schema` and `batches()`,
    becomes one file, unless it is to be written `in_parts`.
    """
    if name := table_name(path):
        from hor_spark.io.tables import catalog

        catalog.write_table(table, name, kind, table_format)
        return
    output = storage_path(path)
    if not (is_spark(table) or in_parts or output.is_folder()):
        with replacing_file(output) as draft:
            _write_arrow(table, draft, output.name)
    elif output.is_file() and not output.is_local:
        raise InputError(f"{output} is one file, and these {kind} have parts. Choose a new name.")
    elif output.is_file():
        # A folder cannot replace a file atomically, so it is completed beside the file first.
        with drafting_beside(output) as private:
            _write_parts(table, folder := private / "parts", kind, output.name)
            for written in (folder.path, *(part.path for part in data_files(folder))):
                copy_access(output.path, written)
            output.remove()
            folder.move(output)
    else:
        _write_parts(table, output, kind, output.name)


def _write_parts(table: Any, folder: StoragePath, kind: str, name: str) -> None:
    spark = table.sparkSession if is_spark(table) else None
    with locked(folder, kind) as lock, replacing(lock, spark=spark) as draft:
        if spark:
            from hor_spark.io.storage.sharing import require_shared

            require_shared(spark, lock.file)
            _write_spark(table, draft, name)
        else:
            ending = name if format_of(name) else ".parquet"
            with writing_locally(draft / f"part{draft.name}-{ending}") as path:
                _write_arrow(table, path, ending)


def write_new_csv(table: pa.Table, path: PathLike) -> None:
    """Write a file for people to fill in. It may hold their work, so it is never replaced."""
    file, content = storage_path(path), pa.BufferOutputStream()
    if file.entry():
        raise InputError(f"{file} exists, and is not overwritten. Choose a new file.")
    _write_csv(table, content, file.name)
    file.system.write(file.path, content.getvalue().to_pybytes())


def _escape_formulas(text: pa.ChunkedArray) -> pa.ChunkedArray:
    """Put a quote before each value that a spreadsheet would run as a formula."""
    text = text.cast(pa.string())
    initials = pc.unique(pc.binary_slice(text.cast(pa.binary()), 0, 1))
    if not pc.any(pc.match_substring_regex(initials, _FORMULA)).as_py():  # which saves two passes
        return text
    harmless = pc.match_substring_regex(text, _HARMLESS)
    return pc.if_else(harmless, text, pc.replace_substring_regex(text, f"({_FORMULA})", r"'\1"))


def _escape_names(names: list[str]) -> list[str]:
    return _escape_formulas(pa.chunked_array([names], pa.string())).to_pylist()


def _write_arrow(table: Any, path: Path, name: str) -> None:
    if format_of(name) is CSV:
        _write_csv(table, pa.OSFile(str(path), "wb"), name)
        return
    # Spark cannot read nanoseconds. The writer refuses to drop any that are not zero.
    try:
        _write_parquet(table, path, "us")
    except pa.ArrowInvalid:
        _write_parquet(table, path, None)


def _write_batches(batches: Iterator[pa.Table], write: Callable[[pa.Table], object]) -> None:
    """Write each batch on another thread, while this one makes the next."""
    with ThreadPoolExecutor(1) as pool:
        writing: Future[object] = pool.submit(object)
        for rows in batches:
            writing.result()
            writing = pool.submit(write, rows)
        writing.result()


def _batches(table: Any) -> Iterator[pa.Table]:
    """Yield the rows in batches that suit a row group. A table without rows gives one too."""
    pending, size = [pa.Table.from_batches([], table.schema)], 0
    for rows in [table] if isinstance(table, pa.Table) else table.batches():
        pending.append(rows)
        if (size := size + rows.nbytes) >= _ROW_GROUP_BYTES:
            yield pa.concat_tables(pending)
            pending, size = [], 0
    if pending:
        yield pa.concat_tables(pending)


def _for_csv(table: pa.Table) -> pa.Table:
    columns = [
        _escape_formulas(c)
        if is_text(getattr(c.type, "value_type", c.type)) and not c.type.num_fields
        else c
        for c in table.columns
    ]
    columns = [_clock_text(c) if pa.types.is_duration(c.type) else c for c in columns]
    return pa.table(columns, names=_escape_names(table.column_names))


def _clock_text(durations: pa.ChunkedArray) -> pa.Array:
    """Return durations as text. Arrow would write a bare count without its unit."""
    series = durations.to_pandas()
    return pa.array(series.astype(str).where(series.notna(), None), pa.string(), from_pandas=True)


def _is_ascii(table: pa.Table) -> bool:
    texts = [pa.array(table.column_names), *(own for own in table.columns if is_text(own.type))]
    return all(pc.all(pc.string_is_ascii(own), min_count=0).as_py() for own in texts)


def _write_csv(table: Any, stream: pa.NativeFile, name: str) -> None:
    from pyarrow import csv

    schema = _for_csv(pa.Table.from_batches([], table.schema)).schema
    try:
        with pa.CompressedOutputStream(stream, "gzip") if name.endswith(".gz") else stream as out:
            if FOR_SPREADSHEETS in (table.schema.metadata or ()) and not _is_ascii(table):
                out.write(codecs.BOM_UTF8)
            with csv.CSVWriter(out, schema) as writer:
                _write_batches(_batches(table), lambda rows: writer.write_table(_for_csv(rows)))
    except pa.ArrowException as error:
        raise InputError(f"This table cannot be written as CSV ({error}). Use Parquet.") from None


def _write_parquet(table: Any, path: Path, time_unit: str | None) -> None:
    from pyarrow import parquet

    schema = table.schema
    if roles := recorded_roles(schema):  # Spark sees only the columns that this record lists
        from hor_spark.io.tables.spark_types import spark_layout

        schema = schema.with_metadata({SPARK_SCHEMA: spark_layout(schema, roles)})
    first = next(batches := _batches(table))
    options = {"coerce_timestamps": time_unit, "use_dictionary": _repetitive(first)}
    with parquet.ParquetWriter(path, schema, **options) as writer:
        _write_batches(chain([first], batches), writer.write_table)


def _repetitive(rows: pa.Table) -> list[str]:
    """Return the columns that are worth a dictionary, which takes most of a writer's time."""
    sample = rows[:_SAMPLE_ROWS]
    return [
        name
        for name, column in zip(sample.column_names, sample.columns, strict=True)
        if kind_of(column.type) and column.type != pa.float16()
        if 10 * len(pc.unique(plain(column))) <= 9 * len(sample)
    ]


def _write_spark(frame: Any, folder: StoragePath, name: str) -> None:
    from pyspark.errors import AnalysisException
    from pyspark.sql import functions as F

    from hor_spark.spark.frames import named

    def escape_formulas(text: Any) -> Any:
        is_formula = text.rlike(_FORMULA) & ~text.rlike(_HARMLESS)
        return F.when(is_formula, F.concat(F.lit("'"), text)).otherwise(text)

    try:
        if format_of(name) is not CSV:
            frame.write.parquet(folder.uri)
            return
        columns = [
            escape_formulas(named(c)) if dtype == "string" else named(c)
            for c, dtype in frame.dtypes
        ]
        compression = "gzip" if name.endswith(".gz") else None
        safe = frame.select(columns).toDF(*_escape_names(frame.columns))
        safe.write.csv(folder.uri, header=True, escape='"', compression=compression)
    except AnalysisException as error:
        raise InputError(f"{folder.parent} cannot be written: {first_line(error)}") from None
