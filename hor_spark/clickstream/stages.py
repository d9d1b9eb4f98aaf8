"""From logs to the visit table, in two stages: each day by itself, and then the whole period."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from zoneinfo import ZoneInfo

from hor_spark.backends.database import Database
from hor_spark.backends.text import Rows
from hor_spark.clickstream.calendar import Period, date_of, day_of
from hor_spark.clickstream.days.first_stage import Days, FirstStage
from hor_spark.clickstream.days.stores import Store
from hor_spark.clickstream.days.work import Work
from hor_spark.clickstream.logs.mapping import LogMapping
from hor_spark.clickstream.logs.sources import Sources
from hor_spark.clickstream.notes import notes
from hor_spark.clickstream.table import public_columns, visit_roles
from hor_spark.clickstream.window.funnels import UnbalancedError
from hor_spark.clickstream.window.references import read_references
from hor_spark.clickstream.window.visits import SecondStage
from hor_spark.io.tables.request import Use
from hor_spark.model.funnel import Funnel
from hor_spark.model.roles import Roles
from hor_spark.options import PeriodOptions, SessionOptions
from hor_spark.progress import log, step

_SECOND_STAGE = "Adding prices and features"


@dataclass(frozen=True)
class Sessionized:
    database: Database
    visits: Rows
    roles: Roles  # of their columns
    funnel: Funnel
    work: Work
    last_day: str  # on which the logs have a view, up to today


@contextmanager
def sessionized(
    sources: Sources,
    mapping: LogMapping,
    options: SessionOptions,
    dates: PeriodOptions,
    store: Store,
) -> Iterator[Sessionized]:
    """Yield the visits. Store them within the block, since their inputs are held no longer."""
    database, period = sources.database, Period.of(dates, options.time_zone)
    with sources.naming_lines(), database.holding():
        references = read_references(sources)  # first, as their mistakes show quickly

        def both_stages(afresh: bool) -> tuple[Rows, Funnel, Days]:
            first = FirstStage(sources, mapping, options, period, store, reads_once=afresh)
            days = first.run(afresh or dates.rebuild)
            with step(_SECOND_STAGE):
                second = SecondStage(
                    database, days, references, sources.shown, mapping, options, period
                )
                return *second.run(), days

        try:
            visits, funnel, days = both_stages(afresh=False)
        except UnbalancedError as error:
            log.warning("%s Stored days or logs have changed, so all days are redone.", error)
            visits, funnel, days = both_stages(afresh=True)
        with step(_SECOND_STAGE):
            visits = public_columns(visits, mapping, sources.features, options.time_zone)
            if sources.untyped:
                uses = dict.fromkeys(sources.untyped, Use.VALUE)
                visits = database.typed(database.cached(visits), uses, sources.clues)
            funnel = replace(funnel, notes=notes(mapping, options, funnel))
            for note in funnel.notes:
                log.warning("%s", note)
            funnel = funnel.shareable()  # the log alone shows the ids themselves
            roles = visit_roles(mapping, [*sources.features, *mapping.visits.features], funnel)
            if sources.has_zoneless_times and "time_zone" not in options.model_fields_set:
                roles = replace(roles, time_is_clock=True)
            yield Sessionized(database, visits, roles, funnel, days.work, _last_day(days, period))


def _last_day(days: Days, period: Period) -> str:
    """A device with a wrong clock may date its views years ahead, so those do not count."""
    today = day_of(datetime.now(ZoneInfo(period.zone)).date())
    return str(date_of(max((day for day in days.views.digests() if day <= today), default=today)))
