"""The file index: what each file of a log holds for each day.

A run scans only new and changed files, and redoes the days whose entries have changed. Unchanged
files are read only if they hold rows of such a day.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import median
from typing import Any, NamedTuple, TypedDict

from hor_spark.backends.database import Database
from hor_spark.backends.sql_text import Rows, listed, name
from hor_spark.clickstream.calendar import Period
from hor_spark.clickstream.logs.parse_errors import ParseError
from hor_spark.clickstream.logs.sources import Log
from hor_spark.errors import InputError
from hor_spark.progress import log

_MIN_UNREADABLE_IN_FILE = 100  # fewer unreadable times do not show that a file has another format
_MIN_EXPECTED_ROWS = 15  # a day that should have fewer rows could be empty by chance
_THIN_FACTOR = 5  # a day is thin if it should have more than this many times its rows


class Entry(NamedTuple):
    """A summary of one file's rows with one day, drop reason and currency. Stored as a list."""

    day: int | None  # None for rows without a time
    drop_reason: str | None
    currency: str | None
    rows: int
    digest: int  # a sum of the rows' hashes, so neither order nor division into files matters
    latest: int | None  # the last time, in microseconds
    unreadable: int  # rows whose time cannot be read
    example: str | None  # of an unreadable time


class StoredFileIndex(TypedDict):
    """A file index as `index.json` stores it. `lines` are its entries, by file."""

    stamps: dict[str, list[int]]
    lines: dict[str, list[Entry]]


def scan(database: Database, rows: Rows) -> dict[Any, list[Entry]]:
    """Return the index entries of each `_file`, from one pass that shuffles no rows.

    Raises the first parse error. Each engine has its own hash, so a day counts as changed if the
    other engine scans one of its files again.
    """
    keys = ("_file", "_day", "_fate", "_currency")
    values = [
        name(column) for column in database.schema(rows).names if column not in ("_file", "_day")
    ]
    values += [f"{value} IS NULL" for value in values]  # a hash may skip nulls, and their places
    summaries = database.fetch(f"""(
        SELECT {listed(keys)}, count(*), sum($hash({listed(values)})), max(_time),
            count(_time_text), count(_complaint)
        FROM {rows} GROUP BY {listed(keys)})""")
    # Examples get a query of their own: a minimum of texts would slow every row of the pass above.
    if any(group[-1] for group in summaries):
        raise ParseError(database.fetch(f"(SELECT min(_complaint) FROM {rows})")[0][0])
    examples = {}
    if any(group[-2] for group in summaries):
        unreadable = f"FROM {rows} WHERE _time_text IS NOT NULL GROUP BY _file"
        examples = dict(database.fetch(f"(SELECT _file, min(_time_text) {unreadable})"))
    entries: dict[Any, list[Entry]] = {}
    for file, *figures, _ in summaries:
        entries.setdefault(file, []).append(Entry._make([*figures, examples.get(file)]))
    return entries


def thin_days(index: "FileIndex", other_index: "FileIndex", period: Period) -> list[int]:
    """Return the days on which a log has under a fifth of the rows that the other log suggests.

    The first day is skipped, as it may be incomplete. So is the last, unless the period has an end.
    """
    rows, other_rows = (
        {day: count for day, (count, _) in each.digests().items() if period.contains(day)}
        for each in (index, other_index)
    )
    ratio = median([rows[day] / count for day, count in other_rows.items() if day in rows] or [0])
    days = sorted(other_rows)[1 : None if period.has_end else -1]
    return [
        day
        for day in days
        if max(_THIN_FACTOR * rows.get(day, 0), _MIN_EXPECTED_ROWS) < ratio * other_rows[day]
        and other_rows[day] > _MIN_EXPECTED_ROWS
    ]


@dataclass
class FileIndex:
    """The entries of all files of one log."""

    stamps: dict[str, list[int]] = field(default_factory=dict)  # size and change time, by file
    entries: dict[str, list[Entry]] = field(default_factory=dict)  # by file

    @classmethod
    def restore(cls, record: StoredFileIndex) -> "FileIndex":
        entries = {
            file: [Entry(*entry) for entry in stored] for file, stored in record["lines"].items()
        }
        return cls(record["stamps"], entries)

    def stored(self) -> StoredFileIndex:
        """Return what `restore` reads."""
        return StoredFileIndex(stamps=self.stamps, lines=self.entries)

    def _all(self) -> list[Entry]:
        return [entry for entries in self.entries.values() for entry in entries]

    def digests(self) -> dict[int, list[int]]:
        """Return each day's number of rows and the sum of their hashes."""
        by_day: dict[int, list[int]] = {}
        for entry in self._all():
            if entry.day is not None:
                rows, digest = by_day.get(entry.day, (0, 0))
                by_day[entry.day] = [rows + entry.rows, digest + entry.digest]
        return by_day

    def files_with(self, days: set[int]) -> list[str]:
        return [
            file
            for file, entries in self.entries.items()
            if any(entry.day in days for entry in entries)
        ]

    def drop_counts(self, period: Period | None) -> Counter[str | None]:
        """Count the period's rows, and those without a time, by drop reason. None means kept."""
        counts: Counter[str | None] = Counter()
        for entry in self._all():
            if entry.day is None or (period and period.contains(entry.day)):
                counts[entry.drop_reason] += entry.rows
        return counts

    def currencies(self, first: int | None, last: int) -> Counter[str]:
        """Count by currency the rows of these days that state one."""
        counts: Counter[str] = Counter()
        for entry in self._all():
            if (
                entry.currency
                and entry.day is not None
                and (first or entry.day) <= entry.day <= last
            ):
                counts[entry.currency] += entry.rows
        return counts

    def latest_until(self, last_day: int) -> int | None:
        """Return the time of the last row up to the end of this day."""
        dated = (entry for entry in self._all() if entry.day is not None and entry.day <= last_day)
        return max((entry.latest or 0 for entry in dated), default=None)

    def unreadable_example(self) -> str | None:
        return min((entry.example for entry in self._all() if entry.example), default=None)

    def check_times(self, table: str) -> None:
        """Raise an error if over a fifth of the times are unreadable, in a file or in all."""
        files = [(file, entries, _MIN_UNREADABLE_IN_FILE) for file, entries in self.entries.items()]
        for file, entries, minimum in (*files, ("", self._all(), 1)):
            unreadable = sum(entry.unreadable for entry in entries)
            readable = sum(entry.rows for entry in entries if entry.day is not None)
            if unreadable >= minimum and 4 * unreadable > readable:
                example = min(entry.example for entry in entries if entry.example)
                where = f" in {file}" if file else ""
                raise InputError(
                    f"[{table}] {unreadable:,} times{where} cannot be read, "
                    f"such as {example!r}. Give their pattern in the mapping, for example "
                    'time_format = "dd/MM/yyyy HH:mm".'
                )


Transform = Callable[[Rows], Rows]


@dataclass(frozen=True)
class ScannedLog:
    """A log with its up-to-date file index."""

    source: Log
    mark: Transform  # adds each row's day and drop reason
    file_index: FileIndex
    scanned_files: list[str]  # the files that are new or changed, and so were scanned
    held: Rows | None  # all rows, if the scan kept them

    def of_days(self, days: set[int], hold: Transform) -> Rows:
        """Return the rows of these days. If files have to be read, `hold` keeps their rows."""
        if self.held is not None:
            return within(self.held, days)
        if files := self.file_index.files_with(days):
            return hold(within(self.mark(self.source.rows(files)), days))
        return within(self.mark(self.source.rows([])), set())

    def files_read(self, days: set[int]) -> set[str]:
        """Return the files that the scan and `of_days(days)` read between them."""
        if self.held is not None or not self.source.stamps:
            return set(self.scanned_files)
        return {*self.scanned_files, *self.file_index.files_with(days)}


def scan_log(
    database: Database,
    name: str,
    source: Log,
    mark: Transform,
    earlier: StoredFileIndex | None,
    hold: Transform | None,
) -> ScannedLog:
    """Scan the log's new and changed files, and return it with the `earlier` index updated.

    If `hold` is given, it keeps the scanned rows, so that they need not be read again.
    """
    stamps, previous = source.stamps, FileIndex.restore(earlier) if earlier else FileIndex()
    if gone := sorted(previous.stamps.keys() - stamps.keys()):
        log.warning("%d files are gone since the last run, such as %s.", len(gone), gone[0])
    unchanged = {file for file, stamp in stamps.items() if previous.stamps.get(file) == stamp}
    entries = {file: in_file for file, in_file in previous.entries.items() if file in unchanged}
    scanned_files, held = [file for file in stamps if file not in unchanged], None
    if scanned_files or not stamps:
        rows = mark(source.rows(scanned_files))
        held = hold(rows) if hold else None
        scanned = scan(database, rows if held is None else held)
        entries |= {
            source.file_named(file, scanned_files): in_file for file, in_file in scanned.items()
        }
    file_index = FileIndex(stamps, entries)
    file_index.check_times(name)
    return ScannedLog(source, mark, file_index, scanned_files, held)


def within(rows: Rows, days: set[int]) -> Rows:
    """Return the rows whose `_day` is one of these."""
    condition = f"_day IN ({listed(map(str, sorted(days)))})" if days else "false"
    if days and len(days) == max(days) - min(days) + 1:
        condition = f"_day BETWEEN {min(days)} AND {max(days)}"
    return f"(SELECT * FROM {rows} WHERE {condition})"
