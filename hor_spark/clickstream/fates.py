"""A row's `_fate` is the first reason to drop it, or null. The funnel counts the fates."""

from collections.abc import Mapping

from hor_spark.backends.text import Rows, Sql


def fate(reasons: Mapping[str, Sql]) -> Sql:
    cases = " ".join(f"WHEN {applies} THEN '{name}'" for name, applies in reasons.items())
    return f"CASE {cases} END"


def survivors(rows: Rows) -> Rows:
    return f"(SELECT * FROM {rows} WHERE _fate IS NULL)"
