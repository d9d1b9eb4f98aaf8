"""The base classes of all options: typed fields, with readable messages for users' mistakes."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Annotated, Any, ClassVar, Literal, Self, get_args, get_origin
from zoneinfo import ZoneInfo

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator
from pydantic.fields import FieldInfo

from hor_spark.errors import InputError, raise_all, suggestion


def _as_list(value: Any) -> Any:
    """Accept "a,b" and a lone value where a list is wanted."""
    if isinstance(value, str):
        return [part.strip() for part in value.split(",") if part.strip()]
    return [value] if isinstance(value, int | float) else value


Listed = BeforeValidator(_as_list)
Names = Annotated[tuple[str, ...], Listed]


class Declared(BaseModel):
    """A frozen group of options that refuses unknown names."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    @classmethod
    def parse(cls, given: Mapping[str, Any], where: str = "") -> Self:
        """Return the validated options, or raise one `InputError` that lists all the mistakes.

        A value of None means "not given". `where` names the options' source in each message.
        """
        prefix = f"{where}: " if where else ""
        problems = []
        stated = {k: v for k, v in given.items() if v is not None or k not in cls.names()}
        unknown = cls._unknown_name_problems(stated)
        try:
            parsed = cls.model_validate({k: v for k, v in stated.items() if k in cls.names()})
        except ValidationError as error:
            problems = [_describe(detail) for detail in error.errors()]
        raise_all([prefix + problem for problem in dict.fromkeys(unknown + problems)])
        return parsed

    @classmethod
    def names(cls) -> list[str]:
        """Return the options' names as users write them."""
        return [field.alias or name for name, field in cls.model_fields.items()]

    @classmethod
    def _unknown_name_problems(cls, given: Mapping[str, Any]) -> list[str]:
        """Return a message, with a suggestion, for each name in `given` that is not an option."""
        known = cls.names()
        return [
            f"Unknown option {name!r}. {suggestion(name, known)}"
            for name in given
            if name not in known
        ]

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown(cls, given: Any) -> Any:
        if isinstance(given, Mapping) and (unknown := cls._unknown_name_problems(given)):
            raise InputError(" ".join(unknown))
        return given

    def stated_among(self, names: Iterable[str]) -> list[str]:
        """Return those of `names` that the user set explicitly."""
        return [name for name in names if name in self.model_fields_set]

    def stated(self) -> dict[str, Any]:
        """Return the options that the user set explicitly, with their values."""
        return {name: getattr(self, name) for name in self.model_fields_set}


def _describe(detail: Mapping[str, Any]) -> str:
    """Return one of pydantic's validation errors as a sentence about the option."""
    location = ".".join(str(part) for part in detail["loc"])
    if detail["type"] == "missing":
        return f"{location} is required."
    if detail["type"] == "value_error":
        reason = str(detail["ctx"]["error"])
        return f"{location}: {reason}" if location else reason
    reason = detail["msg"].replace("Input should", "it should", 1)
    if detail["type"] == "too_long":
        reason = f"it takes at most {detail['ctx']['max_length']:,}"
    value = repr(detail["input"])
    return f"{location}={value if len(value) <= 200 else value[:200] + '…'} is not valid: {reason}."


def known_zone(name: str) -> str:
    """Return the name of a time zone, or raise if there is none of that name."""
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(f"{name!r} is not a time zone such as 'Europe/Paris'.") from None
    return name


def option(default: Any, text: str, **limits: Any) -> Any:
    """Declare an option with its default, its help text, and pydantic's limits such as `ge=0`."""
    return Field(default, description=text, **limits)


class WithPreset(Declared):
    """Options whose defaults `preset="paper"` replaces. A stated option still wins."""

    PAPER: ClassVar[dict[str, Any]] = {}

    preset: Literal["paper"] | None = option(None, "Use the published rules as the defaults.")

    def _other_defaults(self) -> dict[str, Any]:
        """Return the defaults that replace the declared ones, given the other options."""
        return self.PAPER if self.preset == "paper" else {}

    @model_validator(mode="after")
    def _apply_defaults(self) -> Self:
        return self.with_defaults(self._other_defaults())

    def with_defaults(self, defaults: Mapping[str, Any]) -> Self:
        """Set the options that the user did not state to these values, in place, and return self.

        Options are otherwise frozen, so call this only while parsing.
        """
        # Through __dict__, so that these values do not count as stated.
        self.__dict__.update({k: v for k, v in defaults.items() if k not in self.model_fields_set})
        return self


def type_parts(annotation: Any) -> Iterator[Any]:
    """Yield a type, and every type that it is made of."""
    yield annotation
    for argument in get_args(annotation):
        yield from type_parts(argument)


def choices(field: FieldInfo) -> list[str]:
    """Return the values of an option that is a `Literal`, or an empty list for any other."""
    literals = (part for part in type_parts(field.annotation) if get_origin(part) is Literal)
    return [word for literal in literals for word in get_args(literal)]
