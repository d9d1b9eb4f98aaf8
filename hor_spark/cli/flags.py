"""Command-line flags, derived from the options' declarations."""

import datetime
from collections.abc import Callable
from typing import Any, TypeVar, get_origin

import click
from pydantic.fields import FieldInfo

from hor_spark.options.base import Declared, choices, type_parts

Command = TypeVar("Command", bound=Callable[..., Any])

json_flag = click.option("--json", "as_json", is_flag=True, help="Print JSON instead of text.")
details_flag = click.option("--details", is_flag=True, help="Also print the estimates and tests.")
audited_flag = click.option(
    "--audited", metavar="PATH", help="Audited views: user_id, item_id, viewed_at, discounted."
)


def _takes_value_per_arm(field: FieldInfo) -> bool:
    return any(get_origin(part) is dict for part in type_parts(field.annotation))


def _parse_per_arm(context: click.Context, flag: click.Parameter, text: str | None) -> Any:
    """Return "a=1,b=2" as a mapping. Any other text stays as it is."""
    pairs = [part.rpartition("=") for part in (text or "").split(",")]
    return (
        {arm: value.strip() for arm, _, value in pairs} if all(pair[0] for pair in pairs) else text
    )


def value_hint(field: FieldInfo) -> str:
    """Return the placeholder for a flag's value in its help, such as DATE or A,B."""
    parts = list(type_parts(field.annotation))
    if words := choices(field):
        return "|".join(words)
    if datetime.date in parts:
        return "DATE"
    if float in parts and str in parts:
        return "NAME|X|ARM=X,..." if _takes_value_per_arm(field) else "NAME|X"
    if any(get_origin(part) is tuple for part in parts):
        return "A,B"
    return next(({int: "N", float: "X"}[kind] for kind in parts if kind in (int, float)), "NAME")


def default_text(field: FieldInfo) -> str:
    """Return an option's default as it would be typed, or "" if it has none."""
    default = field.default
    if isinstance(default, tuple):
        return ",".join(map(default_value, default))
    return "" if default is None else default_value(default)


def default_value(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:g}" if isinstance(value, float) else str(value)


def flags(*groups: type[Declared], only: tuple[str, ...] = ()) -> Callable[[Command], Command]:
    """Return a decorator that adds one flag per option, or per option named in `only`.

    Values arrive as text or None, and the options' class checks them.
    """
    fields = {name: field for group in groups for name, field in group.model_fields.items()}
    fields = {name: fields[name] for name in only or fields}

    def decorate(command: Command) -> Command:
        for name, field in reversed(fields.items()):
            flag, default = name.replace("_", "-"), default_text(field)
            help_text = (
                f"{field.description} [default: {default}]"
                if default and not only
                else field.description
            )
            if field.annotation is bool:
                command = click.option(f"--{flag}/--no-{flag}", default=None, help=help_text)(
                    command
                )
            else:
                hint, callback = (
                    value_hint(field),
                    _parse_per_arm if _takes_value_per_arm(field) else None,
                )
                command = click.option(
                    f"--{flag}", metavar=hint, help=help_text, callback=callback
                )(command)
        return command

    return decorate
