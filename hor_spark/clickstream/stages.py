"""From logs to the visit table, in two stages: each day by itself, and then the whole period."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from zoneinfo import ZoneInfo

from hor_spark.backends.database import Database
from hor_spark.backends.sql_text import Rows
from hor_spark.clickstream.calendar import Period, date_of, day_of
from hor_spark.clickstream.days.first_stage import Days, FirstStage, Work
from hor_spark.clickstream.days.stores import Store
from hor_spark.clickstream.logs.mapping import LogMapping
from hor_spark.clickstream.logs.sources import Sources
from hor_spark.clickstream.notes import notes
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
    last_day: str  # the last ISO date on which the logs have a view, up to today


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

        def both_stages(from_scratch: bool) -> tuple[Rows, Funnel, Days]:
            first = FirstStage(sources, mapping, options, period, store, reads_once=from_scratch)
            days = first.run(from_scratch or dates.rebuild)
            with step(_SECOND_STAGE):
                second = SecondStage(
                    database, days, side_tables, sources.view_columns, mapping, options, period
                )
                return *second.run(), days

        try:
            visits, funnel, days = both_stages(from_scratch=False)
        except UnbalancedError as error:
            log.warning("%s Stored days or logs have changed, so all days are redone.", error)
            visits, funnel, days = both_stages(from_scratch=True)
        with step(_SECOND_STAGE):
            visits = public_columns(visits, mapping, sources.features, options.time_zone)
            if sources.untyped:
                uses = dict.fromkeys(sources.untyped, Use.VALUE)
                visits = database.typed(database.cached(visits), uses, sources.clues)
            funnel = replace(funnel, notes=notes(mapping, options, funnel))
            for note in funnel.notes:
                log.warning("%s", note)
            funnel = funnel.shareable()  # only the warnings above show real ids
            roles = visit_roles(mapping, [*sources.features, *mapping.visits.features], funnel)
            if sources.has_zoneless_times and "time_zone" not in options.model_fields_set:
                roles = replace(roles, time_is_clock=True)
            yield Sessionized(database, visits, roles, funnel, days.work, _last_day(days, period))


def _last_day(days: Days, period: Period) -> str:
    """Return the last date with a view, up to today. A wrong clock can date views years ahead."""
    today = day_of(datetime.now(ZoneInfo(period.zone)).date())
    return str(date_of(max((day for day in days.views.digests() if day <= today), default=today)))
