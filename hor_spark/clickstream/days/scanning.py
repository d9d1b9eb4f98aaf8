"""A log with its ledger. Files that the ledger knows are read only for days to redo."""

from collections.abc import Callable
from dataclasses import dataclass

from hor_spark.backends.database import Database
from hor_spark.backends.text import Rows, listed
from hor_spark.clickstream.days.ledger import Ledger, StoredLedger, scan
from hor_spark.clickstream.logs.sources import Log
from hor_spark.progress import log

Step = Callable[[Rows], Rows]


@dataclass(frozen=True)
class ScannedLog:
    source: Log
    mark: Step  # gives rows their days and fates
    ledger: Ledger
    fresh: list[str]  # the files that are new or changed, and so were scanned
    held: Rows | None  # all rows, if the scan kept them

    def of_days(self, days: set[int], hold: Step) -> Rows:
        """Return the rows of these days. `hold` keeps those that have to be read."""
        if self.held is not None:
            return within(self.held, days)
        if files := self.ledger.files_with(days):
            return hold(within(self.mark(self.source.rows(files)), days))
        return within(self.mark(self.source.rows([])), set())

    def files_read(self, days: set[int]) -> set[str]:
        """Return the files that the scan and `of_days(days)` read between them."""
        if self.held is not None or not self.source.stamps:
            return set(self.fresh)
        return {*self.fresh, *self.ledger.files_with(days)}


def scan_log(
    database: Database,
    name: str,
    source: Log,
    mark: Step,
    earlier: StoredLedger | None,
    hold: Step | None,
) -> ScannedLog:
    """Return the log with the `earlier` ledger brought up to date.

    `hold` keeps the rows that are read, where all of them will be needed.
    """
    stamps, known = source.stamps, Ledger.restore(earlier) if earlier else Ledger()
    if gone := sorted(known.stamps.keys() - stamps.keys()):
        log.warning("%d files are gone since the last run, such as %s.", len(gone), gone[0])
    kept = {file for file, stamp in stamps.items() if known.stamps.get(file) == stamp}
    lines = {file: own for file, own in known.lines.items() if file in kept}
    fresh, held = [file for file in stamps if file not in kept], None
    if fresh or not stamps:
        rows = mark(source.rows(fresh))
        held = hold(rows) if hold else None
        found = scan(database, rows if held is None else held)
        lines |= {source.file_named(file, fresh): own for file, own in found.items()}
    ledger = Ledger(stamps, lines)
    ledger.check_times(name)
    return ScannedLog(source, mark, ledger, fresh, held)


def within(rows: Rows, days: set[int]) -> Rows:
    """Return the rows whose `_day` is one of these."""
    wanted = f"_day IN ({listed(map(str, sorted(days)))})" if days else "false"
    if days and len(days) == max(days) - min(days) + 1:
        wanted = f"_day BETWEEN {min(days)} AND {max(days)}"
    return f"(SELECT * FROM {rows} WHERE {wanted})"
