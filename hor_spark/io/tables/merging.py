"""Merging many files into one table, though their columns differ in order, case, type or number."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace

import pyarrow as pa

from hor_spark.errors import InputError, first_line, listing
from hor_spark.io.tables.casting import cast
from hor_spark.io.tables.files import Files, Part
from hor_spark.io.tables.formats.base import FileLayout
from hor_spark.io.tables.formats.columnar import FIELD_ID
from hor_spark.io.tables.lakes.base import Values
from hor_spark.io.tables.request import Request, Use, respelled
from hor_spark.io.tables.text_types import Clues
from hor_spark.model.values import is_text as is_text_type
from hor_spark.progress import log

_HEAD_BYTES = 1 << 20  # read from a large file to find its layout
_WHOLE_BYTES = 32 << 20  # read from a small file: one of under half this size, so all of it
_ALL_WHOLE_BYTES = 256 << 20  # in a larger table, no file counts as small


def bytes_to_sniff(files: Files, part: Part) -> int:
    """Return how many bytes to read for a file's layout: all, if it and the table are small."""
    is_small = files.size <= _ALL_WHOLE_BYTES and 2 * part.size < _WHOLE_BYTES
    return _WHOLE_BYTES if is_small else _HEAD_BYTES


def layout_of(
    files: Files, part: Part, request: Request, reader: str, sniff: Callable[[int], FileLayout]
) -> FileLayout:
    """Return a file's layout for this `reader`, from the cache or else from `sniff(max_bytes)`."""
    max_bytes, uses = bytes_to_sniff(files, part), sorted(request.uses.items())
    asked = uses, request.others, request.options, request.takes_all
    topic = "layout", reader, max_bytes, asked, files.declared_ids
    return FileLayout.from_record(
        files.file_cache.get_or_compute(topic, [part], lambda: sniff(max_bytes).to_record())
    )


def common_schema(files: Files, layouts: Sequence[FileLayout], request: Request) -> pa.Schema:
    """Return the table's schema. Columns that only folder names give are text, and come last."""
    for remark in {
        k: v for layout in reversed(layouts) for k, v in layout.remarks.items()
    }.values():
        log.warning("%s", remark)
    if files.declared:
        return files.declared
    types: dict[str, dict[pa.DataType, str]] = {}  # each column's types, with a file that has each
    first_types: dict[str, pa.DataType] = {}
    columns_by_file = []
    for part, layout in zip(files.parts, layouts, strict=True):
        names = respelled(layout.schema.names, first_types)
        if len(set(names)) < len(names):
            repeated = sorted({name for name in names if names.count(name) > 1})
            raise InputError(f"{part.file} has several columns named {listing(repeated)}.")
        for name, field in zip(names, layout.schema, strict=True):
            first_types.setdefault(name, field.type)
            if field.name not in layout.void:
                types.setdefault(name, {}).setdefault(field.type, str(part.file))
        columns_by_file.append(set(names))
    order = sorted(first_types) if files.format.is_sparse else first_types
    strict = () if files.format.is_text else request.needed(list(first_types))
    columns = {n: _common_type(n, types.get(n), n in strict) or first_types[n] for n in order}
    for part, file_columns in zip(files.parts, columns_by_file, strict=True):
        file_columns.update(names := respelled(list(part.values), columns))
        columns |= {name: pa.string() for name in names if name not in columns}
    _check_needed(files, layouts, columns_by_file, request.needed(list(columns)))
    return pa.schema(columns, layouts[0].schema.metadata)


def of_all_pieces(layouts: Sequence[FileLayout]) -> FileLayout:
    """Return a file's layout from those of its pieces. Only in JSON do their columns differ."""
    types: dict[str, dict[pa.DataType, str]] = {}
    for layout in layouts:
        for field in layout.schema:
            types.setdefault(field.name, {}).update(
                {} if field.name in layout.void else {field.type: ""}
            )
    void = frozenset(name for name, column_types in types.items() if not column_types)
    if all(layout.schema == layouts[0].schema for layout in layouts):
        return replace(layouts[-1], void=void)
    columns = {name: _common_type(name, types[name], False) or pa.null() for name in sorted(types)}
    return replace(layouts[-1], schema=pa.schema(columns), void=void)


def _common_type(
    name: str, types: dict[pa.DataType, str] | None, is_strict: bool
) -> pa.DataType | None:
    if not types or len(types) == 1:
        return next(iter(types or ()), None)
    plain = [dtype.value_type if pa.types.is_dictionary(dtype) else dtype for dtype in types]
    plain = [
        pa.timestamp(dtype.unit, "UTC") if getattr(dtype, "tz", None) else dtype for dtype in plain
    ]
    if any(map(pa.types.is_decimal, plain)):
        plain = [pa.decimal128(20) if pa.types.is_integer(dtype) else dtype for dtype in plain]
    try:
        schemas = [pa.schema({name: dtype}) for dtype in plain]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except pa.ArrowException:
        if not is_strict:
            return pa.string()
    conflicts = " and ".join(f"{dtype} in {file}" for dtype, file in types.items())
    conflicts = conflicts.replace("large_string", "string")
    raise InputError(f"The column {name!r} is {conflicts}. Write it with one type.")


def _check_needed(
    files: Files, layouts: Sequence[FileLayout], columns_by_file: list[set[str]], names: list[str]
) -> None:
    """Raise if a file lacks a needed column, which would otherwise be null there unnoticed."""
    for name in names:
        having = {
            part.file: columns
            for part, columns in zip(files.parts, columns_by_file, strict=True)
            if name in columns
        }
        usual = set().union(*having.values())
        for part, layout, columns in zip(files.parts, layouts, columns_by_file, strict=True):
            if name in columns or (files.format.is_sparse and not layout.is_whole):
                continue
            lack = f"{part.file} lacks the column {name!r}, which {next(iter(having))} has."
            if not files.format.is_sparse or columns - usual:
                instead = (
                    f" It has {listing(sorted(columns - usual))} instead."
                    if columns - usual
                    else ""
                )
                raise InputError(f"{lack}{instead} Mend that part, or leave it out by a pattern.")
            log.warning("%s It is missing in those records.", lack)
            break


def names_in_file(file_schema: pa.Schema, table: pa.Schema) -> dict[str, str]:
    """Map the table's column names to a file's. Iceberg's ids follow a column through renames."""
    ids, wanted = (
        {(f.metadata or {}).get(FIELD_ID): f.name for f in schema}
        for schema in (file_schema, table)
    )
    if None not in ids and None not in wanted:
        return {name: ids[number] for number, name in wanted.items() if number in ids}
    return dict(zip(respelled(file_schema.names, table.names), file_schema.names, strict=True))


def partition_values(values: Values, file_columns: Collection[str], table: pa.Schema) -> Values:
    """Return a file's partition values by the table's names, except for its `file_columns`."""
    named = zip(respelled(list(values), table.names), values.values(), strict=True)
    return {name: value for name, value in named if name not in file_columns}


def conformed(rows: pa.Table, values: Values, table: pa.Schema, file: str) -> pa.Table:
    """Return one file's rows in the table's columns and types."""
    names, columns = names_in_file(rows.schema, table), []
    values = partition_values(values, names, table)
    for field in table:
        source = names.get(field.name)
        column = (
            rows[source]
            if source
            else pa.repeat(pa.scalar(values.get(field.name), pa.string()), len(rows))
        )
        try:
            is_void = column.null_count == len(rows)
            columns.append(pa.nulls(len(rows), field.type) if is_void else cast(column, field.type))
        except pa.ArrowException as error:
            raise InputError(
                f"In {file}, column {field.name!r} does not fit the other parts' type "
                f"{field.type}: {first_line(error)}"
            ) from None
    return pa.table(columns, table.names, metadata=table.metadata)


def in_folders_only(files: Files, layouts: Iterable[FileLayout], table: pa.Schema) -> list[str]:
    """Return the columns whose values come only from the names of folders."""
    if files.declared or not any(part.values for part in files.parts):
        return []
    in_files = {name for layout in layouts for name in names_in_file(layout.schema, table)}
    return [name for name in table.names if name not in in_files]


def to_be_typed(
    table: pa.Schema, is_text: bool, folders: Collection[str], request: Request
) -> dict[str, Use]:
    """Return the text columns that must be parsed, with their uses.

    In a format with types, text stays text, unless it comes from a folder's name or its use needs a
    type.
    """
    uses = request.use_of(table.names)
    return {
        field.name: uses[field.name]
        for field in table
        if field.name in uses
        if is_text_type(field.type.value_type if pa.types.is_dictionary(field.type) else field.type)
        if is_text or field.name in folders or uses[field.name].needs_a_type
    }


def clues_of(source: str, request: Request, layouts: Sequence[FileLayout] = ()) -> Clues:
    """Return the hints for parsing text: from the options, or else from the files' layouts."""
    marks = {layout.decimal for layout in layouts} - {None}
    decimal = request.options.decimal or (marks.pop() if len(marks) == 1 else None)
    likely = all(layout.point_is_likely for layout in layouts)
    return Clues(source, decimal, request.options.date_format, likely)
