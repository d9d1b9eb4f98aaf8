"""The ways in which people write yes, no and nothing. All are compared in lower case."""

YES = frozenset({"1", "1.0", "true", "t", "yes", "y"})
NO = frozenset({"0", "0.0", "false", "f", "no", "n"})
NOTHING = frozenset(
    {"", "na", "n/a", "#n/a", "null", "nan", "\\n", "<na>", "nat", "(null)", "<null>", "-nan"}
    | {"#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!", "#na", "n.a."}
)
# Among numbers, times and ids these mean nothing too. An arm or a category may have such a name.
BLANK = NOTHING | {"none", "nil", "undefined", "missing", "-", "--", "–", "—", ".", "?"}
# In microseconds, from 2 January 1901 to the end of 2098. For "no time", systems write the years 1,
# 1753, 1899, 1900, 2099, 2999 and 9999.
REAL_TIMES = (-2_177_366_400_000_000, 4_070_908_799_999_999)
PADDING = " \t\u00a0"  # characters that are ignored around a number or one of these words
# Text that starts so would run as a formula in a spreadsheet. An apostrophe before it stops that.
FORMULA_START = r"[=+\-@\t\r]"


def as_flag(text: str) -> int | None:
    """Return 1 for yes, 0 for no, and None for any other text."""
    folded = text.strip().lower()
    return 1 if folded in YES else 0 if folded in NO else None
