"""Dates and times as people write them, and their ISO form."""

import pyarrow as pa
import pyarrow.compute as pc

_MONTHS = "january february march april may june july august september october november december"
_NAME = "|".join(f"{month[:3]}(?:{month[3:]})?" for month in _MONTHS.split())
_YEAR = r"(?P<year>\d{4})"
# A year of two digits needs slashes, or version numbers would pass for dates.
_SHORT = r"(?:[-./](?P<year>\d{4})|/(?P<short>\d\d))"
DATES = {
    "ymd": _YEAR + r"[-./](?P<month>\d\d?)[-./](?P<day>\d\d?)",
    "dmy": r"(?P<day>\d\d?)[-./](?P<month>\d\d?)" + _SHORT,
    "mdy": r"(?P<month>\d\d?)[-/](?P<day>\d\d?)" + _SHORT,
    "d month y": rf"(?P<day>\d\d?)[- ](?P<name>{_NAME})[- ]{_YEAR}",
    "month d y": rf"(?P<name>{_NAME}) (?P<day>\d\d?),? {_YEAR}",
}
_CLOCK = (
    r",?[ T](?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?P<part>\.\d{1,6})?\d{0,3})?"
    r"(?: ?(?P<half>[AP]M))?"
)
_ZONE = r" ?(?:Z|UTC|GMT|(?P<east>[+-]\d\d)(?::?(?P<extra>\d\d))?)"
TAILS = {"date": "", "timestamp_ntz": f"(?:{_CLOCK})?", "timestamp": _CLOCK + _ZONE}


def pattern(order: str, dtype: str) -> str:
    return f"(?i)^{DATES[order]}{TAILS[dtype]}$"


def iso(order: str, dtype: str, text: pa.Array) -> pa.Array:
    """Return matches of `pattern` as ISO text. Two-digit years run from 1969 to 2068."""
    found = pc.extract_regex(text, pattern(order, dtype))
    groups = dict(zip((group.name for group in found.type), found.flatten(), strict=True))

    def joined(*parts: object) -> pa.Array:
        return pc.binary_join_element_wise(*parts, "")

    def two(digits: pa.Array) -> pa.Array:
        return pc.utf8_lpad(digits.cast(pa.string()), 2, "0")

    year, month = groups["year"], groups.get("month")
    if "short" in groups:
        century = pc.if_else(pc.less(groups["short"], "69"), "20", "19")
        year = pc.if_else(pc.equal(year, ""), joined(century, groups["short"]), year)
    if month is None:
        names = pa.array(["", *(name[:3] for name in _MONTHS.split())])
        month = pc.index_in(pc.utf8_lower(pc.utf8_slice_codeunits(groups["name"], 0, 3)), names)
    date = joined(year, "-", two(month), "-", two(groups["day"]))
    if dtype == "date":
        return date
    hour, half = two(groups["hour"]).cast(pa.int32()), pc.utf8_upper(groups["half"])
    hour = pc.if_else(pc.and_(pc.not_equal(half, ""), pc.equal(hour, 12)), 0, hour)
    hour = pc.add(hour, pc.if_else(pc.equal(half, "PM"), 12, 0))
    clock = (two(hour), ":", two(groups["minute"]), ":", two(groups["second"]), groups["part"])
    if dtype == "timestamp_ntz":
        return joined(date, " ", *clock)
    east = pc.if_else(pc.equal(groups["east"], ""), "+00", groups["east"])
    return joined(date, " ", *clock, east, ":", two(groups["extra"]))
