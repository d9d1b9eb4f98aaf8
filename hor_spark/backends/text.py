"""Writing the SQL that both engines run.

It is the SQL that Spark and DuckDB share. Where they differ, a `$macro(...)` of `dialects` stands.
Nothing from outside goes into it but through `literal`, `name` and `verbatim`.
"""

import re
from collections.abc import Iterable, Mapping

Sql = str  # an expression
Rows = str  # a table, as it can stand after FROM: a name, or a query in brackets

NO_TEXT, NO_NUMBER = "CAST(NULL AS STRING)", "CAST(NULL AS DOUBLE)"
SO_FAR = "ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW"


def literal(value: str | float) -> Sql:
    if isinstance(value, str):
        is_plain = re.fullmatch(r"[\w .:/+-]*", value, re.ASCII)
        return f"'{value}'" if is_plain else f"$text({_packed(value)})"
    return f"CAST('{float(value)!r}' AS DOUBLE)" if isinstance(value, float) else f"({value})"


def name(column: str) -> Sql:
    """Return the column with exactly this name, whatever its characters."""
    return f"$name({_packed(column)})"


def verbatim(sql: str) -> Sql:
    """Return a user's expression, which reaches the engine as it was written."""
    return f"$verbatim({_packed(sql)})"


def _packed(text: str) -> str:
    return text.encode(errors="replace").hex()


def listed(parts: Iterable[Sql]) -> Sql:
    return ", ".join(parts)


def aliased(columns: Mapping[str, Sql]) -> Sql:
    """Return a SELECT's list of these columns."""
    return listed(f"{value} AS {name(own)}" for own, value in columns.items())


def among(value: Sql, choices: Iterable[str]) -> Sql:
    return f"$among({value}, {listed(map(literal, sorted(choices)))})"


def matches(text: Sql, pattern: str) -> Sql:
    """Return whether the text has the pattern, which must suit both Java and RE2."""
    return f"$matches({text}, {literal(pattern)})"


def struct(**fields: Sql) -> Sql:
    """Return a struct. Engines differ on where its nulls sort, so to rank it, use `ranked`."""
    return f"$struct({listed(f'$field({own}, {value})' for own, value in fields.items())})"


def ranked(**fields: Sql) -> Sql:
    """Return a struct that sorts by its fields in turn, with nulls first."""
    flagged: dict[str, Sql] = {}
    for own, value in fields.items():
        flagged |= {f"has_{own}": f"({value}) IS NOT NULL", own: value}
    return struct(**flagged)


def count_where(condition: Sql) -> Sql:
    return f"count(CASE WHEN {condition} THEN 1 END)"


def rounded(number: Sql) -> Sql:
    """Return the number to nine places. Each engine's own `round` settles halves in its way."""
    return f"if(abs({number}) < 4e6, floor(({number}) * 1e9 + 5e-1) / 1e9, {number})"


class Steps:
    """Columns that are added to a table in turn, so that each is written and computed once."""

    _STEP = re.compile(r"\b_hor_step\d+\b")

    def __init__(self) -> None:
        self._names: dict[Sql, str] = {}
        self._depths: dict[str, int] = {}

    def let(self, value: Sql) -> Sql:
        """Return the column that holds the value, which may use earlier ones."""
        if value not in self._names:
            own = self._names[value] = f"_hor_step{len(self._names)}"
            used = (self._depths[earlier] for earlier in self._STEP.findall(value))
            self._depths[own] = 1 + max(used, default=0)
        return self._names[value]

    def select(self, columns: Mapping[str, Sql], rows: Rows) -> Rows:
        """Return these columns of the rows, by way of the steps that they need.

        To move a later filter below the steps, Spark would write each one out wherever it is
        used. That grows exponentially, until the driver is out of memory.
        """
        selected = aliased({own: f"$opaque({value})" for own, value in columns.items()})
        needed, layers = set(self._STEP.findall(selected)), dict[int, list[Sql]]()
        for value, own in reversed(self._names.items()):
            if own in needed:
                needed.update(self._STEP.findall(value))
                layers.setdefault(self._depths[own], []).append(f"{value} AS {own}")
        for depth in sorted(layers):
            rows = f"(SELECT *, {listed(layers[depth])} FROM {rows})"
        return f"(SELECT {selected} FROM {rows})"
