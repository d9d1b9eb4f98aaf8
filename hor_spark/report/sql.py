"""The tree as a SQL expression. It routes every value as `FittedModel.assign` does."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal

from hor_spark.errors import InputError, suggestion
from hor_spark.model.bins import Feature
from hor_spark.model.conditions import Condition, value_text
from hor_spark.model.tree import FittedModel
from hor_spark.stats.cells import Array


def _spark_text(value: str) -> str:
    # Spark replaces ${...} by a setting's value before it parses, even within quotes. And it
    # reads '' as two strings side by side.
    return "'" + value.replace("\\", "\\\\").replace("'", "\\'").replace("${", "$\\{") + "'"


def _duckdb_text(value: str) -> str:
    return " || chr(0) || ".join("'" + part.replace("'", "''") + "'" for part in value.split("\0"))


def _postgresql_text(value: str) -> str:
    """Return a literal. An E string means the same whatever `standard_conforming_strings` is."""
    if "\0" in value:
        return "NULL"  # no text there can hold it
    opening = "E'" if "\\" in value else "'"
    return opening + value.replace("\\", "\\\\").replace("'", "''") + "'"


@dataclass(frozen=True)
class Dialect:
    """How one SQL dialect writes names, literals, types and the tests that a split needs."""

    quote: str  # the character around a column's name
    text: Callable[[str], str]  # writes a string literal
    string_type: str
    double_type: str
    double: str  # a column as the nearest double
    is_nan: str
    instant: str  # the type of a timestamp with a time zone
    wall_time: str  # the type of one without
    lasts_at_most: str  # a column's duration or time of day, against seconds or microseconds
    trimmed: str = "trim({0})"  # strips plain spaces only, and no other white space


DIALECTS = {
    "spark": Dialect(
        "`",
        _spark_text,
        "STRING",
        "DOUBLE",
        "CAST({0} AS DOUBLE)",
        "isnan({0})",
        "TIMESTAMP",
        "TIMESTAMP_NTZ",
        "CAST({column} AS INTERVAL HOUR TO SECOND) <= INTERVAL '{seconds}' SECOND",
    ),
    "postgresql": Dialect(
        '"',
        _postgresql_text,
        "TEXT",
        "DOUBLE PRECISION",
        "CAST({0} AS DOUBLE PRECISION)",
        "{0} = 'NaN'",
        "TIMESTAMPTZ",
        "TIMESTAMP",
        "EXTRACT(EPOCH FROM {column}) <= {seconds}",
    ),
    # DuckDB's own cast of a wide decimal can miss the nearest double, and so cross a cut.
    "duckdb": Dialect(
        '"',
        _duckdb_text,
        "VARCHAR",
        "DOUBLE",
        "if(typeof({0}) LIKE 'DECIMAL%', {0}::VARCHAR::DOUBLE, {0}::DOUBLE)",
        "isnan({0})",
        "TIMESTAMPTZ",
        "TIMESTAMP",
        "epoch_us({column}) <= {micros}",
        "trim({0}, ' ')",
    ),
}


def segment_sql(model: FittedModel, dialect: str = "spark", values: Array | None = None) -> str:
    """Return a SQL `CASE` expression that gives each row its segment id.

    With `values` [segment], it gives the segment's value in place of the id.
    """
    name = {"postgres": "postgresql"}.get(dialect.lower(), dialect.lower())
    if name not in DIALECTS:
        raise InputError(f"Unknown dialect {dialect!r}. {suggestion(dialect, DIALECTS)}")
    ids = model.segment_ids()
    results = list(map(str, ids.values())) if values is None else _literals(values, DIALECTS[name])

    def expression(index: int, indent: str) -> str:
        node = model.nodes[index]
        if not (node.split and node.children):
            return results[ids[index]]
        left, right = (expression(child, indent + "  ") for child in node.children)
        goes_left = _predicate(Condition.of(model, node.split, left=True), DIALECTS[name])
        return f"CASE\n{indent}  WHEN {goes_left} THEN {left}\n{indent}  ELSE {right}\n{indent}END"

    return expression(0, "") if len(ids) > 1 else f"CASE WHEN TRUE THEN {results[0]} END"


def _literals(values: Array, dialect: Dialect) -> list[str]:
    """Return a SQL literal for each string or double in `values`. Nulls are cast to their type."""
    if values.dtype == object:
        null = f"CAST(NULL AS {dialect.string_type})"
        return [null if value is None else dialect.text(value) for value in values]
    texts = ("NULL" if math.isnan(value) else f"'{value!r}'" for value in values.tolist())
    return [f"CAST({text} AS {dialect.double_type})" for text in texts]


def _predicate(left: Condition, dialect: Dialect) -> str:
    """Return the SQL condition for a split's left child. If it is null, a row goes to the right."""
    feature, quote = left.feature, dialect.quote
    column = quote + feature.name.replace(quote, 2 * quote) + quote
    if quote == "`" and "${" in column:
        column = f"IDENTIFIER({_spark_text(column)})"
    missing = f"{column} IS NULL"
    if feature.kind == "number":
        missing += " OR " + dialect.is_nan.format(dialect.double.format(column))
    terms = [missing] if left.takes_missing else []
    if not feature.ordered:
        if names := left.categories(left.bins):
            text = f"CAST({column} AS {dialect.string_type})"
            text = f"lower({text})" if feature.is_flag else text
            text = dialect.trimmed.format(text) if feature.trims else text
            literals = ", ".join(dialect.text(feature.compared(name)) for name in names)
            terms.append(f"{text} IN ({literals})")
    elif (high := left.bounds()[1]) is None:
        terms.append(f"NOT ({missing})")
    else:
        terms.append(_at_most(column, feature, high, dialect))
    return " OR ".join(terms)


def _at_most(column: str, feature: Feature, cut: int | float, dialect: Dialect) -> str:
    """Return the SQL for `column <= cut`. NaN fails it, as all three dialects sort NaN last."""
    if feature.kind == "duration":
        seconds = f"{Decimal(cut).scaleb(-6):f}"
        return dialect.lasts_at_most.format(column=column, seconds=seconds, micros=cut)
    text = value_text(feature, cut)
    times = {"date": "DATE", "timestamp": dialect.instant, "local-timestamp": dialect.wall_time}
    if feature.kind in times:
        return f"{column} <= {times[feature.kind]} '{text}'"
    # Small whole numbers are exact in every type, and large ones only as integers.
    if isinstance(cut, int) and not 2**24 <= abs(cut) < 2**53:
        return f"{column} <= {text}"
    # Without an exponent, a fraction would be a decimal and not a double.
    return f"{dialect.double.format(column)} <= {text}{'' if 'e' in text else 'e0'}"
