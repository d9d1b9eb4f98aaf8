"""From logs to the visit table, in two stages: each day by itself, and then the whole period."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

from hor_spark.backends.database import Database
from hor_spark.backends.sql_text import Rows
from hor_spark.clickstream.calendar import Period, date_of, day_of
from hor_spark.clickstream.days.file_index import FileIndex
from hor_spark.clickstream.days.first_stage import FirstStage, Work
from hor_spark.clickstream.days.stores import Store
from hor_spark.clickstream.logs.mapping import LogMapping
from hor_spark.clickstream.logs.sources import Sources
from hor_spark.clickstream.notes import notes
from hor_spark.clickstream.receipts.days import read_days
from hor_spark.clickstream.receipts.stage import ReceiptStage
from hor_spark.clickstream.table import public_columns, visit_roles
from hor_spark.clickstream.window.funnels import UnbalancedError
from hor_spark.clickstream.window.side_tables import read_side_tables
from hor_spark.clickstream.window.visits import SecondStage
from hor_spark.io.tables.request import Use
from hor_spark.model.funnel import Funnel
from hor_spark.model.roles import Roles
from hor_spark.options import PeriodOptions, SessionOptions
from hor_spark.progress import log, step

_SECOND_STAGE = "Adding prices and features"  # the step's name in the log and the timings


@dataclass(frozen=True)
class Sessionized:
    """The visits and all that is recorded about them."""

    database: Database
    visits: Rows
    roles: Roles  # of their columns
    funnel: Funnel
    work: Work
    last_day: str  # the last ISO date on which the logs have a view or a receipt, up to today
    weekly: Rows | None  # of receipts: each customer's purchases by product and week


class _Made(NamedTuple):
    """The result of both stages, before the visits get their public columns."""

    visits: Rows
    funnel: Funnel
    work: Work
    file_index: FileIndex  # of the log that dates the visits
    weekly: Rows | None = None


@contextmanager
def sessionized(
    sources: Sources,
    mapping: LogMapping,
    options: SessionOptions,
    dates: PeriodOptions,
    store: Store,
) -> Iterator[Sessionized]:
    """Yield the visits. Write or collect them within the block, whose end frees their inputs."""
    database, period = sources.database, Period.of(dates, options.time_zone)
    with sources.locating_errors(), database.holding():
        side_tables = read_side_tables(sources)  # first, as they are quick to check

        def from_views(from_scratch: bool) -> _Made:
            first = FirstStage(sources, mapping, options, period, store, reads_once=from_scratch)
            days = first.run(from_scratch or dates.rebuild)
            with step(_SECOND_STAGE, done=0.7):
                second = SecondStage(
                    database, days, side_tables, sources.view_columns, mapping, options, period
                )
                return _Made(*second.run(), days.work, days.views)

        def from_receipts(from_scratch: bool) -> _Made:
            days = read_days(
                sources, mapping, options, period, store, from_scratch or dates.rebuild
            )
            with step("Turning trips into visits"):
                tables = ReceiptStage(sources, days, side_tables, mapping, options, period).run()
            return _Made(tables.visits, tables.funnel, days.work, days.index, tables.weekly)

        both_stages = from_views if mapping.views else from_receipts
        try:
            made = both_stages(from_scratch=False)
        except UnbalancedError as error:
            log.warning("%s Stored days or logs have changed, so all days are redone.", error)
            made = both_stages(from_scratch=True)
        with step(_SECOND_STAGE, done=0.8):
            visits = public_columns(made.visits, mapping, sources.features, options.time_zone)
            if sources.untyped and mapping.views:
                uses = dict.fromkeys(sources.untyped, Use.VALUE)
                visits = database.typed(database.cached(visits), uses, sources.clues)
            funnel = replace(made.funnel, notes=notes(mapping, options, made.funnel))
            for note in funnel.notes:
                log.warning("%s", note)
            funnel = funnel.shareable()  # only the warnings above show real ids
            roles = visit_roles(mapping, [*sources.features, *mapping.visit_features()], funnel)
            if sources.has_zoneless_times and "time_zone" not in options.model_fields_set:
                roles = replace(roles, time_is_clock=True)
            last_day = _last_day(made.file_index, period)
            yield Sessionized(database, visits, roles, funnel, made.work, last_day, made.weekly)


def _last_day(index: FileIndex, period: Period) -> str:
    """Return the log's last date, up to today. A wrong clock can date rows years ahead."""
    today = day_of(datetime.now(ZoneInfo(period.zone)).date())
    return str(date_of(max((day for day in index.digests() if day <= today), default=today)))
