"""Numbers as people write them: 1,234.5 and 1.234,5, with a currency, or (negative).

The patterns mean the same to Python, Arrow and Spark.
"""

import re
from collections.abc import Iterable
from typing import Literal

Decimal = Literal["point", "comma"]

WHOLE = r"(0|[1-9]\d{0,17}|[1-8]\d{18})"
CURRENCY = r"(?:(?:US|R|C|A)?\$|[€£¥￥₹₩₽₺]|USD|EUR|GBP|CHF|JPY|CNY|kr|zł)"
MARKS: dict[Decimal, str] = {"point": ".", "comma": ","}
NEGATIVE = r"^[^\d]*[(−-]"


def pattern(decimal: Decimal, whole: bool = False) -> str:
    mark, group = (r"\.", ",") if decimal == "point" else (",", r"\.")
    digits = rf"([1-9]\d{{0,2}}([{group}'’ ]\d{{3}}){{1,5}}|{WHOLE})"
    if decimal == "point":
        digits = rf"({digits}|[1-9]\d?(,\d\d){{1,6}},\d{{3}})"  # as in India
    body = digits if whole else rf"({digits}({mark}\d*)?|{mark}\d+)([eE][+-]?\d{{1,3}})?"
    amount = rf"({CURRENCY} ?)?{body}( ?{CURRENCY})?"
    return rf"^([+−-]?{amount}|{CURRENCY} ?[−-]{body}|\({amount}\))$"


def rewrites(decimal: Decimal) -> list[tuple[str, str]]:
    """Return the replacements that lead from a match of `pattern` to its unsigned digits."""
    group = "," if decimal == "point" else "."
    return [(CURRENCY, ""), (rf"[{group}'’ ()]", ""), (r"^[+−-]", ""), (",", ".")]


_PATTERNS = {decimal: re.compile(pattern(decimal)) for decimal in MARKS}


def decimal_of(values: Iterable[str]) -> Decimal | None:
    """Return the decimal mark, if some values allow only that one and none only the other."""
    marked = {value for value in values if len(value) < 40 and ("," in value or "." in value)}
    readings = {tuple(d for d in MARKS if _PATTERNS[d].match(value)) for value in marked}
    sure = [reading[0] for reading in readings if len(reading) == 1]
    return sure[0] if len(sure) == 1 else None
