"""One table from many files, whose columns may differ in order, case, type and number."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace

import pyarrow as pa

from hor_spark.errors import InputError, first_line, listing
from hor_spark.io.tables.casting import cast
from hor_spark.io.tables.files import Files, Part
from hor_spark.io.tables.formats.base import Layout
from hor_spark.io.tables.formats.columnar import FIELD_ID
from hor_spark.io.tables.lakes.base import Values
from hor_spark.io.tables.request import Request, Use, respelled
from hor_spark.io.tables.text_types import Clues
from hor_spark.model.values import is_text as is_text_type
from hor_spark.progress import log

_HEAD_BYTES, _WHOLE_BYTES, _ALL_WHOLE_BYTES = 1 << 20, 32 << 20, 256 << 20


def bytes_to_look_at(files: Files, part: Part) -> int:
    """Return how much of a file tells its layout: all of it, if it and the table are small."""
    is_small = files.size <= _ALL_WHOLE_BYTES and 2 * part.size < _WHOLE_BYTES
    return _WHOLE_BYTES if is_small else _HEAD_BYTES


def layout_of(
    files: Files, part: Part, request: Request, reader: str, look: Callable[[int], Layout]
) -> Layout:
    """Return a file's layout for this `reader`. `look` is told how many bytes to look at."""
    most, uses = bytes_to_look_at(files, part), sorted(request.uses.items())
    asked = uses, request.others, request.options, request.takes_all
    topic = "layout", reader, most, asked, files.declared_ids
    return Layout.of_fact(files.memory.recall(topic, [part], lambda: look(most).as_fact()))


def common_schema(files: Files, layouts: Sequence[Layout], request: Request) -> pa.Schema:
    """Return the table's columns. One that only folders name is text, and comes last."""
    for remark in {k: v for own in reversed(layouts) for k, v in own.remarks.items()}.values():
        log.warning("%s", remark)
    if files.declared:
        return files.declared
    types: dict[str, dict[pa.DataType, str]] = {}  # each with a file that has values of it
    first: dict[str, pa.DataType] = {}
    held = []
    for part, layout in zip(files.parts, layouts, strict=True):
        names = respelled(layout.schema.names, first)
        if len(set(names)) < len(names):
            repeated = sorted({name for name in names if names.count(name) > 1})
            raise InputError(f"{part.file} has several columns named {listing(repeated)}.")
        for name, own in zip(names, layout.schema, strict=True):
            first.setdefault(name, own.type)
            if own.name not in layout.void:
                types.setdefault(name, {}).setdefault(own.type, str(part.file))
        held.append(set(names))
    order = sorted(first) if files.format.is_sparse else first
    strict = () if files.format.is_text else request.needed(list(first))
    columns = {n: _common_type(n, types.get(n), n in strict) or first[n] for n in order}
    for part, own in zip(files.parts, held, strict=True):
        own.update(names := respelled(list(part.values), columns))
        columns |= {name: pa.string() for name in names if name not in columns}
    _check_needed(files, layouts, held, request.needed(list(columns)))
    return pa.schema(columns, layouts[0].schema.metadata)


def of_all_pieces(layouts: Sequence[Layout]) -> Layout:
    """Return a file's layout from those of its pieces. Only in JSON do their columns differ."""
    types: dict[str, dict[pa.DataType, str]] = {}
    for layout in layouts:
        for own in layout.schema:
            types.setdefault(own.name, {}).update({} if own.name in layout.void else {own.type: ""})
    void = frozenset(name for name, found in types.items() if not found)
    if all(layout.schema == layouts[0].schema for layout in layouts):
        return replace(layouts[-1], void=void)
    columns = {name: _common_type(name, types[name], False) or pa.null() for name in sorted(types)}
    return replace(layouts[-1], schema=pa.schema(columns), void=void)


def _common_type(
    name: str, types: dict[pa.DataType, str] | None, is_strict: bool
) -> pa.DataType | None:
    if not types or len(types) == 1:
        return next(iter(types or ()), None)
    plain = [own.value_type if pa.types.is_dictionary(own) else own for own in types]
    plain = [pa.timestamp(own.unit, "UTC") if getattr(own, "tz", None) else own for own in plain]
    if any(map(pa.types.is_decimal, plain)):
        plain = [pa.decimal128(20) if pa.types.is_integer(own) else own for own in plain]
    try:
        schemas = [pa.schema({name: own}) for own in plain]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except pa.ArrowException:
        if not is_strict:
            return pa.string()
    seen = " and ".join(f"{dtype} in {file}" for dtype, file in types.items())
    seen = seen.replace("large_string", "string")
    raise InputError(f"The column {name!r} is {seen}. Write it with one type.")


def _check_needed(
    files: Files, layouts: Sequence[Layout], held: list[set[str]], names: list[str]
) -> None:
    """Stop if a part lacks a needed column, which would be null there without a word."""
    for name in names:
        having = {
            part.file: own for part, own in zip(files.parts, held, strict=True) if name in own
        }
        usual = set().union(*having.values())
        for part, layout, own in zip(files.parts, layouts, held, strict=True):
            if name in own or (files.format.is_sparse and not layout.is_whole):
                continue
            lack = f"{part.file} lacks the column {name!r}, which {next(iter(having))} has."
            if not files.format.is_sparse or own - usual:
                instead = f" It has {listing(sorted(own - usual))} instead." if own - usual else ""
                raise InputError(f"{lack}{instead} Mend that part, or leave it out by a pattern.")
            log.warning("%s It is missing on those rows.", lack)
            break


def own_names(own: pa.Schema, table: pa.Schema) -> dict[str, str]:
    """Return a file's names, by the table's. Iceberg's ids follow a column through renamings."""
    ids, wanted = (
        {(f.metadata or {}).get(FIELD_ID): f.name for f in schema} for schema in (own, table)
    )
    if None not in ids and None not in wanted:
        return {name: ids[number] for number, name in wanted.items() if number in ids}
    return dict(zip(respelled(own.names, table.names), own.names, strict=True))


def own_values(values: Values, held: Collection[str], table: pa.Schema) -> Values:
    """Return a part's values by the table's names, for the columns that its file lacks."""
    named = zip(respelled(list(values), table.names), values.values(), strict=True)
    return {name: value for name, value in named if name not in held}


def conformed(rows: pa.Table, values: Values, table: pa.Schema, file: str) -> pa.Table:
    """Return one file's rows in the table's columns and types."""
    names, columns = own_names(rows.schema, table), []
    values = own_values(values, names, table)
    for field in table:
        own = names.get(field.name)
        column = (
            rows[own]
            if own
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


def in_folders_only(files: Files, layouts: Iterable[Layout], table: pa.Schema) -> list[str]:
    """Return the columns whose text comes from the names of folders."""
    if files.declared or not any(part.values for part in files.parts):
        return []
    held = {name for layout in layouts for name in own_names(layout.schema, table)}
    return [name for name in table.names if name not in held]


def to_be_typed(
    table: pa.Schema, is_text: bool, folders: Collection[str], request: Request
) -> dict[str, Use]:
    """Return the columns whose text is read for a type, with their uses.

    In a format with types, text stays text, unless a folder's name gave it or a use needs more.
    """
    uses = request.use_of(table.names)
    return {
        own.name: uses[own.name]
        for own in table
        if own.name in uses
        if is_text_type(own.type.value_type if pa.types.is_dictionary(own.type) else own.type)
        if is_text or own.name in folders or uses[own.name].needs_a_type
    }


def clues_of(source: str, request: Request, layouts: Sequence[Layout] = ()) -> Clues:
    seen = {layout.decimal for layout in layouts} - {None}
    decimal = request.options.decimal or (seen.pop() if len(seen) == 1 else None)
    likely = all(layout.point_is_likely for layout in layouts)
    return Clues(source, decimal, request.options.date_format, likely)
