"""Features that name people. Their values would stand in the model and in the report."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.model.privacy import EMAIL

_PERSON = (
    "user|customer|cust|client|member|visitor|shopper|buyer|household|patient|person|subscriber"
    "|account|cookie|device|loyalty|contact|recipient|respondent|participant|employee|kunde[nr]?"
)
_ITS_ID = "pseudo_id|id|no|nr|num|number|key|code|name|uuid|guid|hash|ref|card|login|mail|email"
_OWN_NAME = (
    "e_?mail(_address)?|mail|(tele)?phone(_number)?|mobile_number|(first|last|full|sur)_?name|login"
    "|ssn|iban|ip(_address)?|(street_)?address"
)
_NAMED_AS_PEOPLE = re.compile(rf"(^|_)(({_PERSON})s?_?({_ITS_ID})?|{_OWN_NAME})$")
_PERSONAL_VALUE = rf"{EMAIL}|^\+\d[\d ()./-]{{7,}}$|^\d{{1,3}}(\.\d{{1,3}}){{3}}$"
_HASH = r"(?i)^[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12,}$"
_FEWEST_PEOPLE = 20  # with fewer values, a column "customer" rather holds kinds of customers


def is_named_for_people(name: str, values: int) -> bool:
    """Return whether a column with so many different values is, by its name, one of people."""
    words = re.sub(r"[\W_]+", "_", re.sub("([a-z])([A-Z])", r"\1_\2", name)).lower().strip("_")
    found = _NAMED_AS_PEOPLE.search(words)
    # "orders_per_customer" is a measurement, and "billing_email" is not.
    is_measure = bool(re.search(r"(^|_)(per|of|as|since|n|num)_", words))
    return bool(found) and not is_measure and values >= _FEWEST_PEOPLE


def holds_personal_values(values: pa.ChunkedArray) -> bool:
    """Return whether categories hold e-mail addresses, or mostly phone numbers or IP addresses."""
    if pc.any(pc.match_substring_regex(values, EMAIL)).as_py():
        return True
    return len(values) >= _FEWEST_PEOPLE and _mostly(values, _PERSONAL_VALUE)


def looks_hashed(values: pa.ChunkedArray) -> bool:
    return _mostly(values, _HASH)


def _mostly(values: pa.ChunkedArray, pattern: str) -> bool:
    return bool(pc.mean(pc.match_substring_regex(values, pattern)).as_py() > 0.5)
