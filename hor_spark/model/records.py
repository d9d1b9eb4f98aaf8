"""Frozen records, and the plain JSON values that users and stored files see of them.

A record is a frozen dataclass, and its fields' names are its keys. Markers on a field say where
the stored form differs from that: `optional`, `inlined`, `unlisted` and `stored_as`.
"""

from dataclasses import field, fields, is_dataclass
from typing import Any, TypeVar

R = TypeVar("R")


def optional(key: str | None = None) -> Any:
    """Mark a field that defaults to None, and is left out of the plain form when it is None.

    `key` is its key in the plain form, if that differs from the field's name.
    """
    return field(default=None, metadata={"optional": True} | ({"alias": key} if key else {}))


def inlined(**default: Any) -> Any:
    """Mark a nested record whose keys `as_plain` merges into its parent's dict.

    `from_plain` does not undo that: the caller must nest the keys again first.
    """
    return field(metadata={"inlined": True}, **default)


def unlisted() -> Any:
    """Mark a field that `as_plain` leaves out, because only code reads it."""
    return field(metadata={"unlisted": True})


def stored_as(key: str) -> Any:
    """Mark a field whose key in the plain form is `key`, in place of the field's name."""
    return field(metadata={"alias": key})


def as_plain(record: Any) -> dict[str, Any]:
    """Return a record as new dicts and lists, which share nothing with it."""
    plain: dict[str, Any] = {}
    for record_field in fields(record):
        if record_field.metadata.get("unlisted"):
            continue
        value = _plain_value(getattr(record, record_field.name))
        if record_field.metadata.get("inlined"):
            plain |= value or {}
        elif value is not None or not record_field.metadata.get("optional"):
            plain[record_field.metadata.get("alias", record_field.name)] = value
    return plain


def stored_fields(record: Any) -> dict[str, Any]:
    """Return a record's fields as a shallow dict, without the optional ones that are None."""
    return {
        record_field.name: value
        for record_field in fields(record)
        if (value := getattr(record, record_field.name)) is not None
        or not record_field.metadata.get("optional")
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
