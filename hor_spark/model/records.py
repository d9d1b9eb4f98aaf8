"""Frozen records, and the plain JSON values that users and stored files see of them.

A record is a frozen dataclass, and its fields' names are its keys. Markers on a field say where
the stored form differs from that: `optional`, `inlined`, `unlisted` and `stored_as`.
"""

from dataclasses import field, fields, is_dataclass
from typing import Any, TypeVar

R = TypeVar("R")


def optional(key: str | None = None) -> Any:
    """Mark a field that defaults to None, and then has no key. `key` replaces its name."""
    return field(default=None, metadata={"optional": True} | ({"alias": key} if key else {}))


def inlined(**default: Any) -> Any:
    """Mark a field whose own keys stand among its parent's. `from_plain` needs them nested."""
    return field(metadata={"inlined": True}, **default)


def unlisted() -> Any:
    """Mark a field that has no key: only code reads it."""
    return field(metadata={"unlisted": True})


def stored_as(key: str) -> Any:
    """Mark a field whose key is not its name."""
    return field(metadata={"alias": key})


def as_plain(record: Any) -> dict[str, Any]:
    """Return a record as new dicts and lists, which share nothing with it."""
    plain: dict[str, Any] = {}
    for own in fields(record):
        if own.metadata.get("unlisted"):
            continue
        value = _plain_value(getattr(record, own.name))
        if own.metadata.get("inlined"):
            plain |= value or {}
        elif value is not None or not own.metadata.get("optional"):
            plain[own.metadata.get("alias", own.name)] = value
    return plain


def stored_fields(record: Any) -> dict[str, Any]:
    """Return a record's own fields as they are, without the optional ones that are None."""
    return {
        own.name: value
        for own in fields(record)
        if (value := getattr(record, own.name)) is not None or not own.metadata.get("optional")
    }


def _plain_value(value: Any) -> Any:
    if is_dataclass(value):
        return as_plain(value)
    if isinstance(value, dict):
        return {key: _plain_value(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_plain_value(inner) for inner in value]
    return value


def from_plain(kind: type[R], plain: dict[str, Any]) -> R:
    """Return the record that `as_plain` wrote. Raises a `ValueError` if `plain` is not one."""
    from pydantic import TypeAdapter  # here, because executors import this module

    return TypeAdapter(kind).validate_python(plain)
