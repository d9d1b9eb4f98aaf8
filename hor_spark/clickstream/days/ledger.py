"""What each file of a log holds for each day. A day whose entries change must be redone."""

from collections import Counter
from dataclasses import dataclass, field
from statistics import median
from typing import Any, NamedTuple, TypedDict

from hor_spark.backends.database import Database
from hor_spark.backends.text import Rows, listed, name
from hor_spark.clickstream.calendar import Period
from hor_spark.errors import InputError

_MANY_UNREADABLE = 100  # in one file
_FEW_EXPECTED = 15  # below this, chance could empty a day


class Line(NamedTuple):
    day: int | None  # None for rows without a time
    fate: str | None
    currency: str | None
    rows: int
    digest: int  # a sum of the rows' hashes, so neither order nor division into files matters
    latest: int | None
    unreadable: int
    example: str | None  # of an unreadable time


class StoredLedger(TypedDict):
    """A ledger as a store's index keeps it. In JSON, each line is a plain list."""

    stamps: dict[str, list[int]]
    lines: dict[str, list[Line]]


def scan(database: Database, rows: Rows) -> dict[Any, list[Line]]:
    """Return the ledger lines of each `_file`, from one pass with no shuffle of rows.

    Raises the first complaint about a value. Each engine has its own hash, so a file that the
    other one scans anew counts as changed.
    """
    groups = ("_file", "_day", "_fate", "_currency")
    values = [name(own) for own in database.schema(rows).names if own not in ("_file", "_day")]
    values += [f"{value} IS NULL" for value in values]  # a hash may skip nulls, and their places
    found = database.fetch(f"""(
        SELECT {listed(groups)}, count(*), sum($hash({listed(values)})), max(_time),
            count(_time_text), count(_complaint)
        FROM {rows} GROUP BY {listed(groups)})""")
    # The least of some texts would slow every row of the pass above.
    if any(group[-1] for group in found):
        raise InputError(database.fetch(f"(SELECT min(_complaint) FROM {rows})")[0][0])
    examples = {}
    if any(group[-2] for group in found):
        unreadable = f"FROM {rows} WHERE _time_text IS NOT NULL GROUP BY _file"
        examples = dict(database.fetch(f"(SELECT _file, min(_time_text) {unreadable})"))
    lines: dict[Any, list[Line]] = {}
    for file, *figures, _ in found:
        lines.setdefault(file, []).append(Line._make([*figures, examples.get(file)]))
    return lines


def thin_days(own: "Ledger", other: "Ledger", period: Period) -> list[int]:
    """Return the days on which a log has under a fifth of the rows that the other one suggests.

    Unless the period says where the logs end, their first and last days may be parts of days.
    """
    rows, others = (
        {d: n for d, (n, _) in x.digests().items() if period.holds(d)} for x in (own, other)
    )
    usual = median([rows[day] / n for day, n in others.items() if day in rows] or [0])
    days = sorted(others)[1 : None if period.has_end else -1]
    return [
        d
        for d in days
        if max(5 * rows.get(d, 0), _FEW_EXPECTED) < usual * others[d] and others[d] > _FEW_EXPECTED
    ]


@dataclass
class Ledger:
    stamps: dict[str, list[int]] = field(default_factory=dict)  # by file; none if not in files
    lines: dict[str, list[Line]] = field(default_factory=dict)

    @classmethod
    def restore(cls, record: StoredLedger) -> "Ledger":
        lines = {file: [Line(*line) for line in own] for file, own in record["lines"].items()}
        return cls(record["stamps"], lines)

    def stored(self) -> StoredLedger:
        """Return what `restore` reads."""
        return StoredLedger(stamps=self.stamps, lines=self.lines)

    def _all(self) -> list[Line]:
        return [line for own in self.lines.values() for line in own]

    def digests(self) -> dict[int, list[int]]:
        """Return, for each day, its rows and their digest."""
        found: dict[int, list[int]] = {}
        for line in self._all():
            if line.day is not None:
                rows, digest = found.get(line.day, (0, 0))
                found[line.day] = [rows + line.rows, digest + line.digest]
        return found

    def files_with(self, days: set[int]) -> list[str]:
        return [file for file, own in self.lines.items() if any(line.day in days for line in own)]

    def fates(self, period: Period | None) -> Counter[str | None]:
        """Count by fate the rows that have no time, and those of the period. None is "kept"."""
        counted: Counter[str | None] = Counter()
        for line in self._all():
            if line.day is None or (period and period.holds(line.day)):
                counted[line.fate] += line.rows
        return counted

    def currencies(self, first: int | None, last: int) -> Counter[str]:
        """Count by currency the rows of these days that state one."""
        counted: Counter[str] = Counter()
        for line in self._all():
            if line.currency and line.day is not None and (first or line.day) <= line.day <= last:
                counted[line.currency] += line.rows
        return counted

    def latest_until(self, last_day: int) -> int | None:
        dated = (line for line in self._all() if line.day is not None and line.day <= last_day)
        return max((line.latest or 0 for line in dated), default=None)

    def unreadable_example(self) -> str | None:
        return min((line.example for line in self._all() if line.example), default=None)

    def check_times(self, table: str) -> None:
        """Stop if over a fifth of the times are unreadable, in all or in one file."""
        parts = [(file, own, _MANY_UNREADABLE) for file, own in self.lines.items()]
        for file, own, many in (*parts, ("", self._all(), 1)):
            unreadable = sum(line.unreadable for line in own)
            if unreadable >= many and 4 * unreadable > sum(
                x.rows for x in own if x.day is not None
            ):
                example = min(line.example for line in own if line.example)
                where = f" in {file}" if file else ""
                raise InputError(
                    f"[{table}] {unreadable:,} times{where} cannot be read, "
                    f"such as {example!r}. Give their pattern in the mapping, for example "
                    'time_format = "dd/MM/yyyy HH:mm".'
                )
