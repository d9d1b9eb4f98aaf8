"""A `Request`: which columns a reader is asked for, what they are for, and the read options."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import NamedTuple


class Use(Enum):
    """What a column is for, which decides how its text is parsed."""

    VALUE = "a number, a flag or a time, however it is spelled"
    ARM = "the same, but 'none' may be the name of an arm"
    NUMBER = "a number, as a price must be: other text is an error"
    ORDERED = "the same, as a dose or a model's feature must be. The month 01 is 1, and 10% is 0.1"
    TIME = "a date, a time or a duration: other text is an error"
    KEPT = "an id, or only passed through: it gets a type only if that loses nothing"
    TEXT = "text"
    UNIFIED = "text, with plain spaces and digits"
    MAPPED = "as the file has it, for a log's mapping to read"

    @property
    def needs_a_type(self) -> bool:
        """Whether text must be parsed for this use, even in a table that declares it as text."""
        return self in (Use.NUMBER, Use.ORDERED, Use.TIME)


def folded(name: str) -> str:
    """Return a name's form for comparison, ignoring case, and spaces against underscores."""
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name)).strip().casefold()


def respelled(names: Sequence[str], wanted: Collection[str]) -> list[str]:
    """Return a table's `names`, in the `wanted` spelling where only case or spaces differ."""
    result, absent = list(names), set(wanted) - set(names)
    folded_names = [folded(name) for name in names] if absent else []
    for name in sorted(absent):
        if (
            folded_names.count(folded(name)) == 1
            and result[folded_names.index(folded(name))] not in wanted
        ):
            result[folded_names.index(folded(name))] = name
    return result


def names_in(sql: str) -> set[str]:
    """Return the words of some SQL that may be columns."""
    return {a or b for a, b in re.findall(r"'[^']*'|`([^`]+)`|([^\W\d]\w*)", sql) if a or b}


class Written(NamedTuple):
    """The values of `ReadOptions`, for executors, which need not have pydantic."""

    encoding: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    columns: tuple[str, ...] | None = None
    sheet: str | None = None

    @classmethod
    def of(cls, options: object) -> "Written":
        return cls._make(getattr(options, name) for name in cls._fields)


@dataclass(frozen=True)
class Request:
    uses: Mapping[str, Use] = field(default_factory=dict)  # the columns that will be asked for
    others: Use = Use.VALUE  # the use of the columns that `uses` does not name
    options: Written = field(default_factory=Written)
    takes_all: bool = False  # every column is needed, named or not
    passes_all_on: bool = False  # every column will be written out again

    def with_encoding(self, encoding: str | None) -> "Request":
        return replace(self, options=self.options._replace(encoding=encoding))

    def every_use(self, names: Sequence[str]) -> dict[str, Use]:
        """Return the use of each of a table's columns."""
        uses = (self.uses.get(name, self.others) for name in respelled(names, self.uses))
        return dict(zip(names, uses, strict=True))

    def use_of(self, names: Sequence[str]) -> dict[str, Use]:
        """Like `every_use`, but without the columns whose text stays as it is."""
        uses = self.every_use(names).items()
        return {name: use for name, use in uses if use not in (Use.TEXT, Use.MAPPED)}

    def needed(self, names: Sequence[str]) -> list[str]:
        """Return those of a table's columns that will be asked for."""
        asked = zip(names, respelled(names, self.uses), strict=True)
        return [name for name, spelled in asked if self.takes_all or spelled in self.uses]
