"""Reading files in process."""

import pyarrow as pa

from hor_spark.tables.files import Files
from hor_spark.tables.parts import clues_of, common_schema, conformed, in_folders_only
from hor_spark.tables.request import Request
from hor_spark.tables.streams import reading
from hor_spark.tables.text_types import typed


def read_arrow(files: Files, request: Request) -> pa.Table:
    tables, layouts = [], []
    for file in (part.file for part in files.parts):
        with reading(str(file)), pa.OSFile(file.path) if file.is_local else file.open() as stream:
            rows, layout = files.format.read(stream, str(file), request)
        tables.append(rows)
        layouts.append(layout)
    schema = common_schema(files, layouts, request)
    table = pa.concat_tables(
        conformed(rows, part.values, schema, str(part.file))
        for rows, part in zip(tables, files.parts, strict=True)
    )
    texts = [own.name for own in schema if own.type == pa.string() and files.format.is_text]
    clues = clues_of(str(files.place), request, layouts)
    for name, use in request.use_of(texts or in_folders_only(files, layouts, schema)).items():
        table = table.set_column(
            schema.get_field_index(name), name, typed(table[name], name, use, clues)
        )
    return table
