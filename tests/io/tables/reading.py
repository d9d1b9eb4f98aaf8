"""A path's rows as plain Python, from either engine."""

import pyarrow as pa

from hor_spark.io.tables.opening import opened
from hor_spark.io.tables.request import Request, Use, Written
from hor_spark.spark.frames import to_arrow


def rows(path, engine, asked=(), **options):
    request = Request(dict.fromkeys(asked, Use.VALUE), options=Written(**options))
    with opened(path, engine, request) as table:
        return (table if isinstance(table, pa.Table) else to_arrow(table)).to_pylist()


def in_order(records):
    return sorted(records, key=lambda row: [str(row[name]) for name in sorted(row)])


def write(file, content):
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_bytes(content if isinstance(content, bytes) else content.encode())
    return file
