"""Why a row is dropped. The funnel counts the rows by this reason.

The column `_fate` holds a row's first drop reason, or null. Stored days have it under that name.
"""

from collections.abc import Mapping

from hor_spark.backends.sql_text import Rows, Sql


def drop_reason(reasons: Mapping[str, Sql]) -> Sql:
    """Return the name of the first reason whose condition holds, or null."""
    cases = " ".join(f"WHEN {applies} THEN '{name}'" for name, applies in reasons.items())
    return f"CASE {cases} END"


def kept_rows(rows: Rows) -> Rows:
    return f"(SELECT * FROM {rows} WHERE _fate IS NULL)"
