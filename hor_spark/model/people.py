"""Detecting columns that identify people, whose values must stay out of the model and report."""

import re
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.model.privacy import EMAIL

# Words in column names: for a person, for anything else whose id identifies one, and for an id.
_PERSON = (
    "user|customer|cust|client|member|visitor|shopper|buyer|household|patient|person|subscriber"
    "|recipient|respondent|participant|employee|kunden?"
)
_HAS_AN_ID = f"{_PERSON}|account|contact|cookie|device|loyalty|card|anonymous|distinct"
_ID = "pseudo_id|id|no|nr|num|number|nummer|key|code|name|uuid|guid|hash|ref|card|login"
# Names in lower case, with "_" between their words. A plural, such as "visitors", is a count.
_NAMES_OF_IDS = rf"^({_PERSON}|uid|ssn)$|(^|_)(({_HAS_AN_ID})_?({_ID})|({_ID})_({_PERSON}))"
_NAMES_OF_NUMBERS = re.compile(rf"{_NAMES_OF_IDS}(_[xy]|_hash)?$|^(tele)?phone(_number)?$")
_NAMES_OF_TEXT = re.compile(
    rf"{_NAMES_OF_IDS}(_|$)|^(name|id|mobile|login|ip|address)$|(^|_)(e_?mail(_address)?|iban"
    r"|(tele)?phone(_number)?|(ip|street|billing|shipping)_address\d?"
    r"|(first|last|full|sur|billing|shipping)_?name)$"
)
# Patterns of values, not of column names.
_PHONE_OR_IP = r"^\+\d[\d ()./-]{7,}$|^\d{2,3}(\.\d{1,3}){3}$"
_IMAGE = r"@\dx\."  # as in banner@2x.png, which is no address
_HASH = r"(?i)^[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12,}$"  # a UUID or a hex digest
LEADERS = 100  # how many of the busiest ids `count_shared_ids` needs to see
_MOST_SHARED = 3  # such as "guest", "0" and "unknown"
_FEWEST_PEOPLE = 20  # with fewer values, a column "customer" probably holds customer types


def snake_case(name: str) -> str:
    """Return a column's name in lower case, with "_" between its words."""
    return re.sub(r"[\W_]+", "_", re.sub("([a-z])([A-Z])", r"\1_\2", name)).lower().strip("_")


def is_named_for_people(name: str, distinct_values: int, is_text: bool) -> bool:
    """Return whether a column's name, such as "customer_id", suggests that it identifies people.

    A column with fewer than `_FEWEST_PEOPLE` distinct values never does.
    """
    pattern = _NAMES_OF_TEXT if is_text else _NAMES_OF_NUMBERS
    return distinct_values >= _FEWEST_PEOPLE and bool(pattern.search(snake_case(name)))


def holds_personal_values(values: pa.ChunkedArray) -> bool:
    """Return whether categories hold e-mail addresses, or mostly phone numbers or IP addresses."""
    is_address = pc.and_not(
        *(pc.match_substring_regex(values, pattern) for pattern in (EMAIL, _IMAGE))
    )
    if pc.any(is_address).as_py():
        return True
    return len(values) >= _FEWEST_PEOPLE and _mostly(values, _PHONE_OR_IP)


def looks_hashed(values: pa.ChunkedArray) -> bool:
    """Return whether most values are UUIDs or hexadecimal hashes of 32 or more digits."""
    return _mostly(values, _HASH)


def _mostly(values: pa.ChunkedArray, pattern: str) -> bool:
    return bool(pc.mean(pc.match_substring_regex(values, pattern)).as_py() > 0.5)


def count_shared_ids(leaders: Sequence[float], total: float) -> int:
    """Return how many of the busiest ids have so absurd a share of the rows that they are no ids.

    `leaders` has the rows of the `LEADERS` busiest, in descending order. An absurd one has over 2%
    of the `total`, and ten times the rows of the busiest real one.
    """
    counts = range(1, _MOST_SHARED + 1) if len(leaders) >= LEADERS else ()
    absurd = (n for n in counts if leaders[n - 1] > max(0.02 * total, 10 * leaders[n]))
    return max(absurd, default=0)
