"""Typed columns that carry their complaints about values which do not have the type."""

from dataclasses import dataclass

from pyspark.sql import Column
from pyspark.sql import functions as F


@dataclass(frozen=True)
class Checked:
    column: Column
    complaints: tuple[Column, ...] = ()  # each is a message, or null where the value is sound

    def alias(self, name: str) -> "Checked":
        return Checked(self.column.alias(name), self.complaints)

    def otherwise(self, default: bool) -> "Checked":
        """Return the column with `default` in place of null."""
        return Checked(F.coalesce(self.column, F.lit(default)), self.complaints)


def with_complaint(*columns: Column | Checked) -> list[Column]:
    """Return the columns, and then `_complaint`: a row's first complaint about them, or null."""
    checked = [own if isinstance(own, Checked) else Checked(own) for own in columns]
    complaints = [complaint for own in checked for complaint in own.complaints]
    first = F.coalesce(*complaints, F.lit(None).cast("string")).alias("_complaint")
    return [*(own.column for own in checked), first]
