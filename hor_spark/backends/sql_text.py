"""Building the SQL text that both engines run.

It is the SQL that Spark and DuckDB share, with a `$macro(...)` from `dialects` wherever they
differ. User input enters it only through `literal`, `name` and `verbatim`.
"""

import re
from collections.abc import Iterable, Mapping

Sql = str  # an expression
Rows = str  # a table, as it can stand after FROM: a name, or a query in brackets

NO_TEXT = "CAST(NULL AS STRING)"
NO_NUMBER = "CAST(NULL AS DOUBLE)"
SO_FAR = "ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW"  # the window of a running total


def literal(value: str | float) -> Sql:
    if isinstance(value, str):
        is_plain = re.fullmatch(r"[\w .:/+-]*", value, re.ASCII)
        return f"'{value}'" if is_plain else f"$text({_hex(value)})"
    return f"CAST('{float(value)!r}' AS DOUBLE)" if isinstance(value, float) else f"({value})"


def name(column: str) -> Sql:
    """Return the column with exactly this name, whatever its characters."""
    return f"$name({_hex(column)})"


def verbatim(sql: str) -> Sql:
    """Return a user's expression, which reaches the engine as it was written."""
    return f"$verbatim({_hex(sql)})"


def _hex(text: str) -> str:
    """Encode the text as hex, so that macro expansion meets no quote or bracket in it."""
    return text.encode(errors="replace").hex()


def listed(parts: Iterable[Sql]) -> Sql:
    return ", ".join(parts)


def aliased(columns: Mapping[str, Sql]) -> Sql:
    """Return a SELECT list, such as `a + 1 AS b`, from column names and their expressions."""
    return listed(f"{value} AS {name(column)}" for column, value in columns.items())


def among(value: Sql, choices: Iterable[str]) -> Sql:
    return f"$among({value}, {listed(map(literal, sorted(choices)))})"


def matches(text: Sql, pattern: str) -> Sql:
    """Return the condition that `text` matches a pattern, which must suit both Java and RE2."""
    return f"$matches({text}, {literal(pattern)})"


def struct(**fields: Sql) -> Sql:
    """Return a struct. The engines sort its nulls differently, so use `ranked` for sorting."""
    return f"$struct({listed(f'$field({field}, {value})' for field, value in fields.items())})"


def ranked(**fields: Sql) -> Sql:
    """Return a struct that sorts by its fields in turn, with nulls first."""
    flagged: dict[str, Sql] = {}
    for field, value in fields.items():
        flagged |= {f"has_{field}": f"({value}) IS NOT NULL", field: value}
    return struct(**flagged)


def count_where(condition: Sql) -> Sql:
    return f"count(CASE WHEN {condition} THEN 1 END)"


def rounded(number: Sql) -> Sql:
    """Round the number to nine decimals. The engines' own `round`s treat halves differently."""
    return f"if(abs({number}) < 4e6, floor(({number}) * 1e9 + 5e-1) / 1e9, {number})"


class Steps:
    """Named intermediate columns, so that each expression is written and computed only once."""

    _STEP = re.compile(r"\b_hor_step\d+\b")

    def __init__(self) -> None:
        self._names: dict[Sql, str] = {}
        self._depths: dict[str, int] = {}

    def let(self, value: Sql) -> Sql:
        """Return the name of a column that holds `value`, which may refer to earlier steps."""
        if value not in self._names:
            step = self._names[value] = f"_hor_step{len(self._names)}"
            used = (self._depths[earlier] for earlier in self._STEP.findall(value))
            self._depths[step] = 1 + max(used, default=0)
        return self._names[value]

    def select(self, columns: Mapping[str, Sql], rows: Rows) -> Rows:
        """Return a query for these columns, with nested SELECTs for the steps that they need.

        The columns are `opaque`. Otherwise Spark would push a later filter below the steps, and
        inline each step wherever it is used. That grows exponentially, until the driver is out of
        memory.
        """
        selected = aliased({column: f"$opaque({value})" for column, value in columns.items()})
        needed, layers = set(self._STEP.findall(selected)), dict[int, list[Sql]]()
        for value, step in reversed(self._names.items()):
            if step in needed:
                needed.update(self._STEP.findall(value))
                layers.setdefault(self._depths[step], []).append(f"{value} AS {step}")
        for depth in sorted(layers):
            rows = f"(SELECT *, {listed(layers[depth])} FROM {rows})"
        return f"(SELECT {selected} FROM {rows})"
