"""From logs to the visit table, in two stages: each day by itself, and then the whole period."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

from pyspark.sql import DataFrame

from hor_spark.clickstream.calendar import Period
from hor_spark.clickstream.days.first_stage import FirstStage
from hor_spark.clickstream.days.stores import Store
from hor_spark.clickstream.days.work import Work
from hor_spark.clickstream.logs.mapping import LogMapping
from hor_spark.clickstream.logs.sources import Sources
from hor_spark.clickstream.notes import notes
from hor_spark.clickstream.table import public_columns, with_roles
from hor_spark.clickstream.window.holding import Holder
from hor_spark.clickstream.window.references import read_references
from hor_spark.clickstream.window.visits import SecondStage
from hor_spark.model.funnel import Funnel
from hor_spark.options import PeriodOptions, SessionOptions
from hor_spark.progress import log, step
from hor_spark.spark.frames import setting
from hor_spark.tables.request import Use
from hor_spark.tables.spark_types import with_types


@dataclass(frozen=True)
class Sessionized:
    visits: DataFrame  # which record their columns' roles
    funnel: Funnel
    work: Work


@contextmanager
def sessionized(
    sources: Sources,
    mapping: LogMapping,
    options: SessionOptions,
    dates: PeriodOptions,
    store: Store,
) -> Iterator[Sessionized]:
    """Yield the visits. Store them within the block, since their inputs are held no longer."""
    period = Period.of(dates, options.time_zone)
    # The JVM interprets methods above this size, so Spark should rather split them.
    compiled = setting(sources.spark, "spark.sql.codegen.hugeMethodLimit", "8000")
    with compiled, ExitStack() as cleanup:
        hold = Holder(store, cleanup)
        references = read_references(sources, hold)  # first, as their mistakes show quickly
        days = FirstStage(sources, mapping, options, period, store).run(dates.rebuild)
        with step("Adding prices and features"):
            second = SecondStage(days, references, sources.shown, mapping, options, period, hold)
            visits, funnel = second.run()
            visits = public_columns(visits, mapping, options.time_zone)
            if sources.untyped:
                uses = dict.fromkeys(sources.untyped, Use.VALUE)
                visits = with_types(hold.cached(visits), uses, sources.clues)
            funnel = replace(funnel, notes=notes(mapping, options, funnel))
            for note in funnel.notes:
                log.warning("%s", note)
            yield Sessionized(with_roles(visits, mapping, funnel), funnel, days.work)
