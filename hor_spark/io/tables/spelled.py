"""Parsing numbers and times as people write them, for tables and logs on any engine.

A parser turns text such as "1.234,5 €" into plain text that every engine can cast, or into null.
This module is pickled by value for executors, so it imports nothing from hor-spark.
"""

import zoneinfo
from collections.abc import Callable
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

# A currency's sign or code.
CURRENCY = r"(?:(?:US|R|C|A)?\$|[€£¥￥₹₩₽₺]|USD|EUR|GBP|CHF|JPY|CNY|kr|zł)"
DAY_OR_MONTH_FIRST = r"^\d\d?[-./]\d\d?[-./](\d{4}|\d\d)\b"  # as in 03/04/2026
_WHOLE = r"(0|[1-9]\d{0,17}|[1-8]\d{18})"  # 007 and integers past 64 bits are no numbers
_POWER = r"([eE][+-]?\d{1,3})?"  # an exponent
_PLAIN = rf"^-?(({_WHOLE}(\.\d*)?|\.\d+){_POWER}|(?i:inf|infinity))$"  # needs only a cast
# Spaces, digits and points that only look like ASCII's, with their replacements.
_LOOKALIKES = dict(zip("\u00a0\u202f\u2009０１２３４５６７８９．", "   0123456789.", strict=True))

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
# Matches "jan" or "january", and so on.
_MONTH_NAME = "|".join(f"{name[:3]}(?:{name[3:]})?" for name in _MONTH_NAMES.split())
# Lookup tables from a day, month or hour as it is written to its two digits, as "1pm" to "13".
_DIGITS = {written: f"{n:02}" for n in range(32) for written in (str(n), f"{n:02}")}
_MONTHS = {written: n for written, n in _DIGITS.items() if "01" <= n <= "12"}
_HOURS = _DIGITS | {
    written + half: f"{int(n) % 12 + hours:02}"
    for written, n in (_MONTHS | {"0": "0", "00": "0"}).items()
    for half, hours in (("am", 0), ("pm", 12))
}
_MONTHS |= {name[:3]: f"{n:02}" for n, name in enumerate(_MONTH_NAMES.split(), 1)}
# A date or time that needs only a cast.
_ISO = r"^\d{4}-\d\d-\d\d([ T]\d\d:\d\d:\d\d(\.\d{1,6})?(Z|[+-](0\d|1[0-7]):[0-5]\d)?)?$"
# The short zone names and offsets that we accept. Java knows more, but its BST is Bangladesh and
# its AST is Alaska.
_ZONE = r"^(|Z|CAT|CST|EAT|IST|JST|PST|(UTC?|GMT)?[+-](0?\d|1[0-7])(:?[0-5]\d){0,2})$"
_ZONE_NAMES: list[str] = []  # filled on first use
# A date with the year first, and an optional clock time and zone.
_MOMENT = (
    rf"(?i)^(?P<year>\d{{4}})[-./](?P<month>\d\d?|{_MONTH_NAME})[-./](?P<day>\d\d?)"
    r"(?:,?[ T](?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:(?P<part>\.\d{1,6})\d*)?)?"
    r" ?(?P<half>[AP]M\b)? ?(?P<zone>[A-Z+-][\w/+:-]*)?)?$"
)
# A duration or a time of day.
_DURATION = (
    r"(?i)^(?:(?P<days>-?\d{1,6}) days?,? \+?)?(?P<hour>\d{1,4}):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-5]\d)(?:\.(?P<part>\d{1,6})\d*)?)? ?(?P<half>[AP]M)?$"
)


def unified(text: pa.Array) -> pa.Array:
    """Return the text with plain spaces and digits, in place of those that only look like them."""
    if pc.all(pc.string_is_ascii(text)).as_py():
        return text
    return _rewritten(pc.utf8_normalize(text, "NFC"), *_LOOKALIKES.items())


def numbers(mark: str, text: pa.Array) -> pa.Array:
    """Read 1,234.5 or 1.234,5 by their decimal `mark`, with a currency, as 10%, or (negative)."""
    is_plain = pc.match_substring_regex(text, _PLAIN if mark == "." else rf"^-?{_WHOLE}$")
    if not is_plain.false_count:
        return text
    group, signed = "," if mark == "." else ".", pc.utf8_trim(unified(text), " \t")
    digits = rf"([1-9]\d{{0,2}}([{group}'’ ]\d{{3}}){{1,5}}|{_WHOLE}"
    digits += r"|[1-9]\d?(,\d\d){1,6},\d{3})" if mark == "." else ")"  # as in India
    fraction = rf"({digits}([{mark}]\d*)?|[{mark}]\d+)"
    body = rf"({fraction}{_POWER}|(?i:inf|infinity))"
    amount = rf"(({CURRENCY} ?)?{body}( ?{CURRENCY})?|{fraction} ?%)"
    pattern = rf"^([+−-]?{amount}|{CURRENCY} ?[−-]{body}|\({amount}\))$"
    number = pc.if_else(pc.match_substring_regex(signed, pattern), signed, None)
    bare = _rewritten(number, (rf"{CURRENCY}|^\+|[{group}'’ )]", ""), ("^[(−]", "-"), (",", "."))
    return pc.replace_substring(bare, "%", "e-2")


def sure_numbers(point_is_likely: bool, text: pa.Array) -> pa.Array:
    """Read the numbers that have a decimal point or no mark, unless a comma would do as well."""
    point, comma = numbers(".", text), numbers(",", text)
    is_sure = pc.fill_null(pc.equal(point, comma), True)
    is_likely = pc.and_not(point_is_likely, pc.match_substring(text, ","))
    return pc.if_else(pc.or_(is_sure, is_likely), point, None)


def decimal_mark(text: pa.Array) -> str | None:
    """Return the mark that some values need, unless others need the other one."""
    point, comma = (numbers(mark, text).is_valid() for mark in ".,")
    needs = {
        "point": pc.and_not(point, comma).true_count,
        "comma": pc.and_not(comma, point).true_count,
    }
    return None if all(needs.values()) else next(filter(needs.get, needs), None)


def times(order: str | None, text: pa.Array) -> pa.Array:
    """Read a date, perhaps with a clock and a zone, as ISO. Short years run from 1969 to 2068."""
    if not pc.match_substring_regex(text, _ISO).false_count:
        return text
    if not order:
        text = pc.if_else(pc.match_substring_regex(text, DAY_OR_MONTH_FIRST), None, text)
    day_and_month = r"(\d\d?)[-./](\d\d?)" if order == "dmy" else r"(\d\d?)[-/](\d\d?)"
    year_first = _rewritten(
        unified(text),
        (r"^(\d\d?[-./ ]\w+[-./ ])(69|[7-9]\d)(\D|$)", r"\119\2\3"),
        (r"^(\d\d?[-./ ]\w+[-./ ])(\d\d)(\D|$)", r"\120\2\3"),
        (rf"(?i)^(\d\d?)[- ]({_MONTH_NAME})[- ](\d{{4}})", r"\3-\2-\1"),
        (rf"(?i)^({_MONTH_NAME}) (\d\d?),? (\d{{4}})", r"\3-\1-\2"),
        (rf"^{day_and_month}[-./](\d{{4}})", r"\3-\2-\1" if order == "dmy" else r"\3-\1-\2"),
    )
    fields = pc.extract_regex(year_first, _MOMENT).flatten()
    year, month, day, hour, minute, second, fraction, half, zone = fields
    month = _looked_up(pc.utf8_slice_codeunits(month, 0, 3), _MONTHS)
    date = _joined(year, "-", month, "-", _looked_up(day, _DIGITS))
    clock = (
        _looked_up(_joined(hour, half), _HOURS),
        ":",
        minute,
        ":",
        pc.utf8_lpad(second, 2, "0"),
    )
    moment = _joined(date, " ", *clock, fraction, _known_zones(zone))
    return pc.if_else(pc.equal(hour, ""), date, moment)


def _known_zones(zone: pa.Array) -> pa.Array:
    zone = _rewritten(zone, ("(?i)^(z|UTC|GMT)$", "Z"))
    is_known = pc.match_substring_regex(zone, _ZONE)
    if is_known.false_count:
        is_known = pc.or_(is_known, pc.is_in(zone, _zone_names()))
    return pc.if_else(is_known, zone, None)


def _zone_names() -> pa.Array:
    if not _ZONE_NAMES:  # Spark would pickle a cached function by its name
        _ZONE_NAMES.extend(zoneinfo.available_timezones())
    return pa.array(_ZONE_NAMES)


def durations(text: pa.Array) -> pa.Array:
    """Read 13:45, 1:45:30 PM or pandas' "3 days 04:00:00" as microseconds."""
    fields = pc.extract_regex(text, _DURATION).flatten()
    days, hour, minute, second, fraction, half = fields
    hour = pc.if_else(pc.equal(half, ""), hour, _looked_up(_joined(hour, half), _HOURS))
    total = pa.scalar(0)
    for digits, size in ((days, 1), (hour, 24), (minute, 60), (second, 60)):
        total = pc.add(pc.multiply(total, size), pc.utf8_lpad(digits, 1, "0").cast(pa.int64()))
    micros = pc.utf8_rpad(fraction, 6, "0").cast(pa.int64())
    return pc.add(pc.multiply(total, 1_000_000), micros).cast(pa.string())


def flags(text: pa.Array) -> pa.Array:
    return pc.if_else(pc.match_substring_regex(text, "(?i)^(true|false)$"), text, None)


def _rewritten(text: pa.Array, *steps: tuple[str, str]) -> pa.Array:
    for old, new in steps:
        text = pc.replace_substring_regex(text, old, new)
    return text


def _joined(*parts: pa.Array | str) -> pa.Array:
    return pc.binary_join_element_wise(*parts, "")


def _looked_up(text: pa.Array, table: dict[str, str]) -> pa.Array:
    return pa.array(table.values()).take(pc.index_in(pc.utf8_lower(text), pa.array(table.keys())))


# The parsers by name.
PARSERS: dict[str, Callable[[pa.Array], pa.Array]] = {
    "point": partial(numbers, "."),
    "comma": partial(numbers, ","),
    "sure": partial(sure_numbers, False),
    "likely point": partial(sure_numbers, True),
    "flag": flags,
    "duration": durations,
    "ymd": partial(times, None),
    "dmy": partial(times, "dmy"),
    "mdy": partial(times, "mdy"),
    "unified": unified,
}
