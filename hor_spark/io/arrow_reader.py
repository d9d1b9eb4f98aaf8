"""Reading files in process."""

from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.errors import InputError
from hor_spark.io.files import CsvLayout, Files, csv_layouts
from hor_spark.io.text_types import WantsType, typed


def read_arrow(files: Files, wants_type: WantsType) -> pa.Table:
    if not files.files:
        raise InputError(f"Only Spark can read {files.path}. Use engine='spark'.")
    try:
        if files.format == "parquet":
            return _parquet(files)
        if files.format == "json":
            from pyarrow import json

            parts = [json.read_json(file) for file in files.files]
            return pa.concat_tables(parts, promote_options="permissive")
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{files.path} cannot be read: {error}") from None
    parts = [_csv(file, layout) for layout, group in csv_layouts(files).items() for file in group]
    text = pa.concat_tables(part.select(parts[0].column_names) for part in parts)
    return pa.table({n: typed(text[n]) if wants_type(n) else text[n] for n in text.column_names})


def _parquet(files: Files) -> pa.Table:
    from pyarrow import dataset

    # Spark stores instants as INT96, whose nanoseconds would overflow outside 1677 to 2262.
    parquet = dataset.ParquetFileFormat(coerce_int96_timestamp_unit="us")
    where = (
        {"partitioning": "hive", "partition_base_dir": str(files.folder)} if files.folder else {}
    )
    paths = [str(file) for file in files.files]
    found = dataset.dataset(paths, format=parquet, **where)
    # Left alone, Arrow takes the first file's columns for those of all.
    schemas = [found.schema, *(part.physical_schema for part in found.get_fragments())]
    schema = pa.unify_schemas(schemas, promote_options="permissive")
    return dataset.dataset(paths, schema, format=parquet, **where).to_table()


def _csv(file: Path, layout: CsvLayout) -> pa.Table:
    """Every column as trimmed text, with null for empty."""
    from pyarrow import csv

    try:
        table = csv.read_csv(
            file,
            csv.ReadOptions(column_names=layout.names, use_threads=False),
            csv.ParseOptions(delimiter=layout.separator, newlines_in_values=True),
            csv.ConvertOptions(column_types=dict.fromkeys(layout.names, pa.string())),
        ).slice(1)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{file} cannot be read: {error}") from None
    trimmed = [pc.utf8_trim(column, " ") for column in table.columns]
    columns = [pc.if_else(pc.equal(column, ""), None, column) for column in trimmed]
    return pa.table(columns, names=layout.names)
