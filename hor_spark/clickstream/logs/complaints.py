"""Typed columns that carry their complaints about values which do not have the type."""

from collections.abc import Mapping
from typing import NamedTuple

from hor_spark.backends.text import NO_TEXT, Sql, listed


class Checked(NamedTuple):
    value: Sql
    complaints: tuple[Sql, ...] = ()  # each is a message, or null where the value is sound

    def otherwise(self, default: Sql) -> "Checked":
        """Return the column with `default` in place of null."""
        return Checked(f"coalesce({self.value}, {default})", self.complaints)


def with_complaint(columns: Mapping[str, Sql | Checked]) -> dict[str, Sql]:
    """Return the columns, and then `_complaint`: a row's first complaint about them, or null."""
    checked = {n: own if isinstance(own, Checked) else Checked(own) for n, own in columns.items()}
    complaints = [complaint for own in checked.values() for complaint in own.complaints]
    first = f"coalesce({listed([*complaints, NO_TEXT])})"
    return {name: own.value for name, own in checked.items()} | {"_complaint": first}
