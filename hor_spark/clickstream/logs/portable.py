"""Finding the parts of a mapping that only Spark can run.

A user's SQL is never translated, since a translator can silently change its meaning. The few
expressions of the built-in layouts are written so that both engines run them unchanged.
"""

from collections.abc import Iterator
from functools import cache

from hor_spark.clickstream.logs.mapping import LAYOUTS, LogMapping, Value, mapping_tables


def spark_only_part(mapping: LogMapping) -> str | None:
    """Describe the first part of the mapping that uses Spark's SQL or time patterns, if any."""
    for name, table in mapping.tables().items():
        if table.sql or table.time_format:
            return f"[{name}] has {'sql' if table.sql else 'a time_format'}"
    with_custom_sql = (name for name, sql in _expressions(mapping) if sql not in _built_in())
    return next((f"[{name}] has SQL of its own" for name in with_custom_sql), None)


def _expressions(mapping: LogMapping) -> Iterator[tuple[str, str]]:
    """Yield each SQL expression of the mapping, with the name of its table."""
    for name, table in mapping.tables().items():
        values = [*vars(table).values(), *getattr(table, "features", {}).values()]
        expressions = (table.where, *(value.sql for value in values if isinstance(value, Value)))
        yield from ((name, sql) for sql in expressions if sql)


@cache
def _built_in() -> set[str]:
    layouts = (LogMapping.parse(mapping_tables(layout)) for layout in LAYOUTS)
    return {sql for layout in layouts for _, sql in _expressions(layout)}
