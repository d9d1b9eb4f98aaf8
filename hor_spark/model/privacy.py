"""Keeping people's ids out of the files that are meant for sharing.

Reports, models, manifests and status files show an id's pattern, such as `aaaa0@aaaaaaa.aaa`. The
id itself appears in the terminal only.
"""

import re
from collections.abc import Collection

EMAIL = r"[^\s@'\",;<>/=]+@[^\s@'\",;<>/]+\.[A-Za-z]{2,}"
_TIME = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}([ T][\d:.]+ ?([AP]M|Z|[+-][\d:]+)?)?")
# An apostrophe within a word, as in o'brien, neither opens nor closes a quotation.
_QUOTED_OR_EMAIL = re.compile(
    rf"""(?<!\w)(['"])(.*?)\1(?=$|[\s)\]:?]|[,.](?:$|\s))|{EMAIL}""", re.S
)


def pattern_of(value: str) -> str:
    """Return the value with "a" or "A" for each letter, and "0" for each digit."""
    return "".join(
        "0" if char.isdigit() else "A" if char.isupper() else "a" if char.isalnum() else char
        for char in value
    )


def shareable_value(value: str) -> str:
    """Return a data value masked by `pattern_of`, unless it looks like a date or a timestamp."""
    return value if _TIME.fullmatch(value) else pattern_of(value)


def shareable_word(value: str) -> str:
    """Mask a value as `shareable_value` does, but keep a word of letters only, like "unknown"."""
    return value if value.isalpha() else shareable_value(value)


def shareable_message(message: str, names: Collection[str] = ()) -> str:
    """Return the message with its quoted values and email addresses masked by their patterns.

    Quoted values that are among `names` stay readable, and so do dates.
    """

    def masked(match: re.Match[str]) -> str:
        return match[0] if match[2] in names else _masked_match(match)

    return _QUOTED_OR_EMAIL.sub(masked, message)


def _masked_match(match: re.Match[str]) -> str:
    """Return a matched quotation or email address masked, with any quotation marks kept."""
    quote, value = (match[1], match[2]) if match[1] else ("", match[0])
    return quote + shareable_value(value) + quote
