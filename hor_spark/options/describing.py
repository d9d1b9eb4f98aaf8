"""Reads from an option's type annotation which values the option accepts."""

from collections.abc import Iterator
from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo


def type_parts(annotation: Any) -> Iterator[Any]:
    """Yield a type, and every type that it is made of."""
    yield annotation
    for argument in get_args(annotation):
        yield from type_parts(argument)


def choices(field: FieldInfo) -> list[str]:
    """Return the values of an option that is a `Literal`, or an empty list for any other."""
    literals = (part for part in type_parts(field.annotation) if get_origin(part) is Literal)
    return [word for literal in literals for word in get_args(literal)]
