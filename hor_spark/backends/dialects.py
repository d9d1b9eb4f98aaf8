"""The SQL that differs between Spark and DuckDB, as macros with both spellings side by side.

Times are microseconds since 1970. A wall time is what a local clock shows, counted as if it were
UTC.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple


class Macro(NamedTuple):
    """Two SQL templates. `{0}` is the first argument, `{all}` all, `{rest}` all but the first."""

    spark: str
    duckdb: str


MACROS = {
    # Whole numbers. `div` rounds towards zero, and `hash` has 32 bits that differ by engine.
    "div": Macro("(({0}) DIV ({1}))", "(({0}) // ({1}))"),
    "pmod": Macro("pmod({0}, {1})", "((({0}) % ({1}) + ({1})) % ({1}))"),
    "hash": Macro("shiftright(xxhash64({all}), 32)", "CAST(hash({all}) >> 32 AS BIGINT)"),
    "shift": Macro("shiftright({0}, {1})", "(({0}) >> {1})"),
    "xor": Macro("(({0}) ^ ({1}))", "xor({0}, {1})"),
    "pick": Macro("array({rest})[CAST({0} AS INT)]", "list_extract([{rest}], {0} + 1)"),
    # Spark's hash of some constants, passed as one `listed` argument, followed by BIGINT keys.
    "salted": Macro("xxhash64({all})", "xxhash64_after(xxhash64({0}), {rest})"),
    "listed": Macro("{all}", "{all}"),
    "random": Macro("rand(0)", "random()"),
    # Text. `digits` writes a floating-point number as Java does.
    "among": Macro("({0} IN ({rest}))", "list_contains([{rest}], {0})"),
    "matches": Macro("({0} RLIKE {1})", "regexp_matches({0}, {1})"),
    "first_groups": Macro("regexp_replace({0}, {1}, '$1')", r"regexp_replace({0}, {1}, '\1', 'g')"),
    "strip": Macro("btrim({0}, {1})", "trim({0}, {1})"),
    "trim": Macro("trim({0})", "if(prefix({0}, ' ') OR suffix({0}, ' '), trim({0}, ' '), {0})"),
    "bytes": Macro("octet_length({0})", "strlen({0})"),
    "digits": Macro(
        "CAST({0} AS STRING)",
        "if({0} = 0 OR abs({0}) >= 1e-3 AND abs({0}) < 1e7, CAST({0} AS STRING),"
        " scientific(CAST({0} AS STRING)))",
    ),
    "fail": Macro("raise_error({0})", "error({0})"),
    "of_bytes": Macro(
        "CAST({0} AS STRING)",
        "CASE WHEN {0} IS NOT NULL THEN coalesce(try(decode({0})), error('Unreadable input: a "
        'column holds bytes that are no text. Convert it, as with sql = "hex(NAME)".\')) END',
    ),
    "of_instant": Macro("CAST({0} AS STRING)", "CAST(CAST({0} AS TIMESTAMP) AS STRING)"),
    # Structs, rows and windows. Spark pushes no filter down past an `opaque` value.
    "opaque": Macro("if(spark_partition_id() >= 0, {0}, NULL)", "{0}"),
    # Keys to partition a window by. A hash in front sorts much faster than text. The columns must
    # follow it: DuckDB's hash is the same for many ids that differ in a few digits.
    "partition": Macro("xxhash64({all}), {all}", "hash({all}), {all}"),
    "struct": Macro("named_struct({all})", "struct_pack({all})"),
    "field": Macro("'{0}', {1}", "{0} := {1}"),
    "each": Macro("explode(array({all}))", "unnest([{all}])"),
    "unnest": Macro("explode({0})", "unnest({0})"),
    "is_empty": Macro("(coalesce(size({0}), 0) <= 0)", "(coalesce(len({0}), 0) = 0)"),
    "listing": Macro("array({all})", "[{all}]"),
    "last_known": Macro("last({0}, true)", "last_value({0} IGNORE NULLS)"),
    # Times. Of a wall time that occurs twice, `from_wall` takes the first.
    "micros": Macro("unix_micros({0})", "epoch_us({0})"),
    "seconds": Macro(  # of a duration
        "CAST(CAST(CAST({0} AS INTERVAL SECOND) AS DECIMAL(19, 6)) AS DOUBLE)",
        "(epoch_us({0}) / 1e6)",
    ),
    "timestamp": Macro("timestamp_micros({0})", "make_timestamptz({0})"),
    "clock": Macro(  # seconds as text, in UTC
        "CAST(TIMESTAMP_NTZ '1970-01-01 00:00:00'"
        " + make_dt_interval(({0}) DIV 86400, 0, 0, ({0}) % 86400) AS STRING)",
        "CAST(make_timestamp(CAST({0} AS BIGINT) * 1000000) AS STRING)",
    ),
    "to_wall": Macro(
        "unix_micros(from_utc_timestamp(timestamp_micros({0}), {1}))",
        "epoch_us(timezone({1}, make_timestamptz({0})))",
    ),
    "from_wall": Macro(
        "unix_micros(to_utc_timestamp(timestamp_micros({0}), {1}))", "from_wall({0}, {1})"
    ),
    "wall_of_stamp": Macro(
        "unix_micros(try_cast(CAST(CAST({0} AS TIMESTAMP_NTZ) AS STRING) || 'Z' AS TIMESTAMP))",
        "epoch_us(CAST({0} AS TIMESTAMP))",
    ),
    "wall_of_text": Macro(
        "unix_micros(try_cast({0} || 'Z' AS TIMESTAMP))",
        "if(contains({0}, '24:00:00'), NULL, epoch_us(try_cast({0} AS TIMESTAMP)))",
    ),
    "of_text_and_zone": Macro(
        "unix_micros(try_cast({0} || {1} AS TIMESTAMP))", "of_text_and_zone({0}, {1})"
    ),
}

# Faster macros for a session in UTC, where Spark need not parse a zone with every value.
SPARK_IN_UTC = {"wall_of_text": "unix_micros(try_cast({0} AS TIMESTAMP))"}

# The functions that DuckDB's templates call. Of a wall time that occurs twice, DuckDB's ICU takes
# the second and Java the first, so `from_wall` corrects ICU.
DUCKDB_DEFINITIONS = """
CREATE TEMP MACRO by_icu(wall, zone) AS epoch_us(timezone(zone, make_timestamp(wall)));
CREATE TEMP MACRO hours_ago(wall, zone) AS by_icu(wall - 10800000000, zone) + 10800000000;
CREATE TEMP MACRO from_wall(wall, zone) AS if(
    epoch_us(timezone(zone, make_timestamptz(hours_ago(wall, zone)))) = wall,
    hours_ago(wall, zone),
    by_icu(wall, zone)
);
CREATE TEMP MACRO of_text_and_zone(text, zone) AS CASE
    WHEN contains(text, '24:00:00') THEN NULL
    WHEN zone = 'Z' OR zone < 'A' THEN epoch_us(try_cast(text || zone AS TIMESTAMPTZ))
    ELSE try(from_wall(epoch_us(CAST(text AS TIMESTAMP)), zone))
END;
"""

_TOKEN = re.compile(r"(\$\w+\(|'[^']*'|[(),])")  # a macro's opening, a string, a bracket or a comma


class MacroDialect(NamedTuple):
    macros: Mapping[str, str]
    quote: str  # around a name
    has_safe_literals: bool  # a literal may hold any character, whatever the session's settings

    def expand(self, sql: str) -> str:
        """Return the SQL with all macros expanded for this engine."""
        # Each open bracket has its opening token, and its arguments so far.
        stack: list[tuple[str, list[str]]] = [("", [""])]
        for token in _TOKEN.split(sql):
            opening, arguments = stack[-1]
            if token.endswith("("):
                stack.append((token, [""]))
            elif token == ")":
                stack.pop()
                stack[-1][1][-1] += self._expand_bracket(opening, arguments)
            elif token == "," and opening.startswith("$"):
                arguments.append("")
            else:
                arguments[-1] += token
        ((_, (expanded,)),) = stack
        return expanded

    def _expand_bracket(self, opening: str, arguments: list[str]) -> str:
        if opening == "(":
            return f"({arguments[0]})"
        macro, arguments = opening[1:-1], [argument.strip() for argument in arguments]
        if macro in ("text", "name", "verbatim"):
            return self._decode_hex(macro, arguments[0])
        all_arguments, rest = ", ".join(arguments), ", ".join(arguments[1:])
        return self.macros[macro].format(*arguments, all=all_arguments, rest=rest)

    def _decode_hex(self, macro: str, hex_text: str) -> str:
        text = bytes.fromhex(hex_text).decode()
        if macro == "verbatim":
            return f"({text}\n)"  # it may end in a comment
        if macro == "text" and not self.has_safe_literals:
            return f"CAST(X'{hex_text}' AS STRING)"
        quote = "'" if macro == "text" else self.quote
        return quote + text.replace(quote, quote * 2) + quote


SPARK = MacroDialect({name: macro.spark for name, macro in MACROS.items()}, "`", False)
DUCKDB = MacroDialect({name: macro.duckdb for name, macro in MACROS.items()}, '"', True)
