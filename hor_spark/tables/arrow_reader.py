"""Reading files in process."""

import json
from dataclasses import replace
from functools import reduce
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.errors import InputError
from hor_spark.progress import log
from hor_spark.storage.places import Place
from hor_spark.tables.csv_layout import FALLBACK_ENCODING, CsvLayout, csv_layouts, decoded
from hor_spark.tables.csv_rows import text_batches
from hor_spark.tables.files import Files, head, reading
from hor_spark.tables.request import Request
from hor_spark.tables.text_types import typed


def read_arrow(files: Files, request: Request) -> pa.Table:
    if not files.place.is_local:
        raise InputError(f"Only Spark can read {files.place}. Use engine='spark'.")
    layouts = csv_layouts(files, request.options.encoding) if files.format == "csv" else {}
    try:
        if files.format == "parquet":
            return _parquet(files)
        if files.format == "json":
            table = _json(files)
        else:
            parts = [_csv(file, layout) for file, layout in layouts.items()]
            table = pa.concat_tables(part.select(parts[0].column_names) for part in parts)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{files.place} cannot be read: {error}") from None
    clues = request.clues(str(files.place), layouts.values())
    columns = dict(zip(table.column_names, table.columns, strict=True))
    for name in request.typed_columns(table.column_names):
        if columns[name].type == pa.string():
            columns[name] = typed(columns[name], name, clues)
    return pa.table(columns)


def _parquet(files: Files) -> pa.Table:
    from pyarrow import dataset

    # Spark stores instants as INT96, whose nanoseconds would overflow outside 1677 to 2262.
    parquet = dataset.ParquetFileFormat(coerce_int96_timestamp_unit="us")
    hive = {"partitioning": "hive", "partition_base_dir": files.place.path}
    where, paths = hive if files.is_folder else {}, [file.path for file in files.files]
    found = dataset.dataset(paths, format=parquet, **where)
    # Left alone, Arrow takes the first file's columns for those of all.
    schemas = [found.schema, *(part.physical_schema for part in found.get_fragments())]
    schema = pa.unify_schemas(schemas, promote_options="permissive")
    return dataset.dataset(paths, schema, format=parquet, **where).to_table()


def _csv(file: Place, layout: CsvLayout) -> pa.Table:
    """Return every column as trimmed text, with null for empty."""
    from pyarrow import csv

    if not layout.irregular:
        try:
            table = csv.read_csv(
                file.path,
                csv.ReadOptions(column_names=layout.names, use_threads=False),
                csv.ParseOptions(delimiter=layout.separator, newlines_in_values=True),
                csv.ConvertOptions(column_types=dict.fromkeys(layout.names, pa.string())),
            ).slice(1)
        except (pa.ArrowException, OSError) as error:
            # The careful reader copes, or tells the line.
            if "invalid UTF8" in str(error) and not layout.surely_encoded:
                log.warning("%s is not UTF-8, and is read as Windows-1252.", file)
                layout = replace(layout, encoding=FALLBACK_ENCODING)
        else:
            trimmed = [pc.utf8_trim(column, " ") for column in table.columns]
            if layout.quoted:  # as the other readers do
                trimmed = [pc.replace_substring(column, "\r\n", "\n") for column in trimmed]
            columns = [pc.if_else(pc.equal(column, ""), None, column) for column in trimmed]
            table = pa.table(columns, names=layout.names)
            if all(column.null_count for column in columns):
                return table.filter(reduce(pc.or_, map(pc.is_valid, columns)))
            return table
    schema = pa.schema([(name, pa.string()) for name in layout.names])
    with reading(str(file)), file.open() as stream:
        return pa.Table.from_batches(text_batches(stream, str(file), layout), schema)


def _json(files: Files) -> pa.Table:
    """Return the columns in the order of their names, and mixed types as text, as Spark does."""
    rows = [row for file in files.files for row in _objects(file)]
    names = sorted({name for row in rows for name in row})
    return pa.table({name: _json_column([row.get(name) for row in rows]) for name in names})


def _objects(file: Place) -> list[dict[str, object]]:
    text, _ = decoded(head(file, -1), str(file), "utf-8", whole=True)
    rows = []
    for number, line in enumerate(text.split("\n"), 1):
        try:
            found = json.loads(line) if line.strip() else []
            found = found if isinstance(found, list) else [found]
            if not all(isinstance(row, dict) for row in found):
                raise ValueError
        except (ValueError, RecursionError):
            raise InputError(
                f"{file}, line {number}, is not a JSON object: {line[:100]!r}. JSON Lines has "
                "one object on each line."
            ) from None
        rows += found
    return rows


def _json_column(values: list[Any]) -> pa.Array:
    try:
        if not {bool, float} <= set(map(type, values)):
            return pa.array(values)
    except (pa.ArrowException, OverflowError):
        pass
    texts = [v if v is None or isinstance(v, str) else json.dumps(v) for v in values]
    return pa.array(texts, pa.string())
