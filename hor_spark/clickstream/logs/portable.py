"""What in a mapping only Spark can run.

A user's SQL is never translated, since a translator can change its meaning without a word. The
few expressions of the built-in layouts are written so that both engines take them as they are.
"""

from collections.abc import Iterator
from functools import cache

from hor_spark.clickstream.logs.mapping import LAYOUTS, LogMapping, Value, mapping_tables


def sparks_own(mapping: LogMapping) -> str | None:
    """Return the first part of the mapping that is in Spark's SQL or letters, if there is one."""
    for name, table in mapping.tables().items():
        if table.sql or table.time_format:
            return f"[{name}] has {'sql' if table.sql else 'a time_format'}"
    foreign = (name for name, sql in _expressions(mapping) if sql not in _built_in())
    return next((f"[{name}] has SQL of its own" for name in foreign), None)


def _expressions(mapping: LogMapping) -> Iterator[tuple[str, str]]:
    for name, table in mapping.tables().items():
        values = [*vars(table).values(), *getattr(table, "features", {}).values()]
        own = (table.where, *(value.sql for value in values if isinstance(value, Value)))
        yield from ((name, sql) for sql in own if sql)


@cache
def _built_in() -> set[str]:
    layouts = (LogMapping.parse(mapping_tables(layout)) for layout in LAYOUTS)
    return {sql for layout in layouts for _, sql in _expressions(layout)}
