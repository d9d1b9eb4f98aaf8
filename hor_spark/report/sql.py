"""The tree as a SQL expression. It routes every value as `FittedModel.assign` does."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from textwrap import indent

import numpy as np

from hor_spark.errors import InputError, suggestion
from hor_spark.model.bins import Feature
from hor_spark.model.conditions import Condition, value_text
from hor_spark.model.scope import DIGEST_DIGITS, NO_OVERLAP, UNSEEN_VALUE, Bound, ValuesMet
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

    def name(self, column: str) -> str:
        """Return a column's name, quoted."""
        quoted = self.quote + column.replace(self.quote, 2 * self.quote) + self.quote
        is_expanded = self.quote == "`" and "${" in quoted
        return f"IDENTIFIER({_spark_text(quoted)})" if is_expanded else quoted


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
    ids, spelling = model.segment_ids(), dialect_named(dialect)
    results = list(map(str, ids.values())) if values is None else literals(values, spelling)

    def expression(index: int, margin: str) -> str:
        node = model.nodes[index]
        if not (node.split and node.children):
            return results[ids[index]]
        left, right = (expression(child, margin + "  ") for child in node.children)
        goes_left = _predicate(Condition.of(model, node.split, left=True), spelling)
        return f"CASE\n{margin}  WHEN {goes_left} THEN {left}\n{margin}  ELSE {right}\n{margin}END"

    return expression(0, "") if len(ids) > 1 else f"CASE WHEN TRUE THEN {results[0]} END"


def dialect_named(dialect: str) -> Dialect:
    name = {"postgres": "postgresql"}.get(dialect.lower(), dialect.lower())
    if name not in DIALECTS:
        raise InputError(f"Unknown dialect {dialect!r}. {suggestion(dialect, DIALECTS)}")
    return DIALECTS[name]


def in_scope_sql(
    model: FittedModel,
    dialect: str,
    inside: str,
    outside: Mapping[str, str | float | None],
    is_text: bool,
) -> str:
    """Return SQL that gives `inside` for the rows in the model's scope, as `Scope.outside` does.

    The other rows get the value that `outside` has for their reason.
    """
    spelling, scope = dialect_named(dialect), model.scope
    unseen = [
        _unseen(f, scope.met[f.name], spelling)
        for f in model.used_features()
        if f.name in scope.met
    ]
    tests = {
        NO_OVERLAP: [" AND ".join(_bound(b, spelling) for b in box) for box in scope.no_overlap],
        UNSEEN_VALUE: [test for of_feature in unseen for test in of_feature],
    }
    values = np.array([outside[reason] for reason in tests], dtype=object if is_text else float)
    cases = [
        f"  WHEN {test} THEN {value}\n"
        for of_reason, value in zip(tests.values(), literals(values, spelling), strict=True)
        for test in of_reason
    ]
    return f"CASE\n{''.join(cases)}  ELSE {indent(inside, '  ').lstrip()}\nEND" if cases else inside


def _bound(bound: Bound, dialect: Dialect) -> str:
    bins = frozenset(bound.bins)
    holds = f"coalesce({_predicate(Condition(bound.feature, bins, bins), dialect)}, FALSE)"
    return holds if bound.inside else f"NOT {holds}"


def _unseen(feature: Feature, met: ValuesMet, dialect: Dialect) -> list[str]:
    """Return conditions, of which one holds if the fit never met the row's value."""
    tests = [] if met.missing else [_is_missing(feature, dialect)]
    if not feature.ordered and met.pooled is not None:
        text = _as_text(feature, dialect)
        # PostgreSQL writes NULL for a name that its text cannot hold, and NOT IN would never hold.
        is_named = f"coalesce({_among(feature, feature.categories, dialect)}, FALSE)"
        tests.append(f"{text} IS NOT NULL AND NOT {is_named}")
        if met.pooled:
            pooled = ", ".join(map(dialect.text, met.pooled))
            tests[-1] += f" AND substr(md5({text}), 1, {DIGEST_DIGITS}) NOT IN ({pooled})"
    return tests


def literals(values: Array, dialect: Dialect) -> list[str]:
    """Return a SQL literal for each string or double in `values`. Nulls are cast to their type."""
    if values.dtype == object:
        null = f"CAST(NULL AS {dialect.string_type})"
        return [null if value is None else dialect.text(value) for value in values]
    texts = ("NULL" if math.isnan(value) else f"'{value!r}'" for value in values.tolist())
    return [f"CAST({text} AS {dialect.double_type})" for text in texts]


def _is_missing(feature: Feature, dialect: Dialect) -> str:
    column = dialect.name(feature.name)
    is_nan = dialect.is_nan.format(dialect.double.format(column))
    return f"{column} IS NULL" + f" OR {is_nan}" * (feature.kind == "number")


def _as_text(feature: Feature, dialect: Dialect) -> str:
    """Return a categorical column as the text that is compared with its categories."""
    text = f"CAST({dialect.name(feature.name)} AS {dialect.string_type})"
    text = f"lower({text})" if feature.is_flag else text
    return dialect.trimmed.format(text) if feature.trims else text


def _among(feature: Feature, names: Sequence[str], dialect: Dialect) -> str:
    literals = ", ".join(dialect.text(feature.compared(name)) for name in names)
    return f"{_as_text(feature, dialect)} IN ({literals})"


def _predicate(left: Condition, dialect: Dialect) -> str:
    """Return the SQL condition for a split's left child. If it is null, a row goes to the right."""
    feature = left.feature
    column, missing = dialect.name(feature.name), _is_missing(feature, dialect)
    terms = [missing] if left.takes_missing else []
    if not feature.ordered:
        if names := left.categories(left.bins):
            terms.append(_among(feature, names, dialect))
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
