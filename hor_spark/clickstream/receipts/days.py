"""Reading receipts day by day. A later run stores anew only the days whose files have changed."""

from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

from hor_spark.backends.sql_text import Rows
from hor_spark.clickstream.calendar import Period, date_of
from hor_spark.clickstream.days import daily
from hor_spark.clickstream.days.currencies import require_one_currency
from hor_spark.clickstream.days.file_index import FileIndex, scan_log
from hor_spark.clickstream.days.first_stage import Work, settings_digest
from hor_spark.clickstream.days.stores import Store
from hor_spark.clickstream.logs.mapping import LogMapping
from hor_spark.clickstream.logs.sources import Sources
from hor_spark.errors import InputError
from hor_spark.options import SessionOptions
from hor_spark.progress import log, step


@dataclass(frozen=True)
class ReceiptDays:
    """The period's distinct lines, each with its store as `channel`."""

    lines: Rows
    index: FileIndex
    work: Work


def read_days(
    sources: Sources,
    mapping: LogMapping,
    options: SessionOptions,
    period: Period,
    store: Store,
    rebuild: bool,
) -> ReceiptDays:
    """Return the period's lines, after storing the days that are new or changed."""
    database = sources.database
    earlier = store.open(settings_digest(sources, mapping, options), rebuild)
    mark = partial(daily.mark_lines, options=options, currency=mapping.currency)
    with ExitStack() as held, step("Reading receipts"):

        def hold(rows: Rows) -> Rows:
            return held.enter_context(store.hold(rows))

        known = earlier.get("orders")
        scanned = scan_log(database, "orders", sources.lines, mark, known, None if known else hold)
        index = scanned.file_index
        _require_lines(index, period)
        if not mapping.currency:
            require_one_currency(None, FileIndex(), index, period)
        digests = {day: digest for day, digest in index.digests().items() if period.contains(day)}
        stored = store.fingerprints("lines")
        stale = {day: digest for day, digest in digests.items() if stored.get(day) != digest}
        lines = daily.distinct_lines(scanned.of_days(set(stale), lambda rows: rows), "channel")
        store.write("lines", lines, stale)
    store.commit({"orders": index.stored()}, {"lines": index.digests().keys()}, sources.memory)
    if earlier:
        log.info("Read %d of %d days anew.", len(stale), len(digests))
    redone = [str(date_of(day)) for day in sorted(stale)]
    work = Work(len(digests), redone, redone, len(scanned.files_read(set(stale))))
    return ReceiptDays(store.read("lines", digests), index, work)


def _require_lines(index: FileIndex, period: Period) -> None:
    counts = index.drop_counts(period)
    if counts[None]:
        return
    reasons = ", ".join(f"{rows:,} {why}".replace("_", " ") for why, rows in counts.items() if why)
    days = sorted(index.digests())
    raise InputError(
        "No order line of the period is a purchase with a user, a product and a time."
        + f" Left out: {reasons}." * bool(reasons)
        + (f" The lines run from {date_of(days[0])} to {date_of(days[-1])}." if days else "")
    )
