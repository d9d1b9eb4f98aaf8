"""Rows from clicks and orders, which are sessionized into visits."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

from hor_spark.backends import choice
from hor_spark.backends.database import Database
from hor_spark.clickstream.days.stores import Store, stored_memory
from hor_spark.clickstream.days.work import Work
from hor_spark.clickstream.logs.sources import Sources, open_sources
from hor_spark.clickstream.stages import Sessionized, sessionized
from hor_spark.errors import InputError
from hor_spark.host.memory import usable_memory
from hor_spark.io.storage import runs
from hor_spark.io.storage.places import PathLike, Place, place_of
from hor_spark.io.tables.files import Input, require_existing
from hor_spark.io.tables.memory import Memory
from hor_spark.io.tables.opening import Data, is_on_disk, is_spark, opened
from hor_spark.pipeline.config import LogPipeline
from hor_spark.pipeline.engines import VISIT_BYTES, need_of_spark, use_for_spark
from hor_spark.pipeline.manifest import Provenance, name_of
from hor_spark.pipeline.rows import further_tables
from hor_spark.pipeline.rows.log_checks import check_log_pipeline
from hor_spark.pipeline.seams import Output, Rows
from hor_spark.progress import log
from hor_spark.results import Model

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


def engine_for(
    pipeline: LogPipeline, engine: str, spark: "SparkSession | None"
) -> AbstractContextManager[Database]:
    """Return the block that holds the engine. A missing source is found first."""
    source = pipeline.source
    if is_on_disk(source):
        require_existing(source)
    spark = spark or (source.sparkSession if is_spark(source) else None)
    name = name_of(source) or "The input"
    return choice.opened(engine, pipeline.engines, spark, pipeline.spark, name)


def sources_of(pipeline: LogPipeline, database: Database, home: PathLike | None) -> Sources:
    """Return the mapping's tables. A misnamed file or column shows here, before any write.

    `home` is the folder in which earlier runs kept their days, if there is one.
    """
    memory = Memory() if home is None or pipeline.period.rebuild else stored_memory(place_of(home))
    zone = pipeline.sessions.time_zone
    return open_sources(database, pipeline.source, pipeline.mapping, zone, memory)


class FromLogs:
    """The `Origin` of visits."""

    def __init__(self, pipeline: LogPipeline, spark: "SparkSession | None") -> None:
        self._pipeline, self._spark = pipeline, spark  # the caller's

    def check(self) -> None:
        check_log_pipeline(self._pipeline)

    @contextmanager
    def session(self) -> Iterator[None]:
        with engine_for(self._pipeline, self._engine(), self._spark) as self._database:
            yield

    def _engine(self) -> str:
        pipeline, publish = self._pipeline, self._pipeline.publish
        outputs = pipeline.output, publish.visits, publish.scores
        needs = need_of_spark(pipeline, *outputs)
        if needs and pipeline.engines.engine == "local":
            log.info("Engine: Spark for the logs, as %s. The fit is in this process.", needs)
            engine = "spark"
        else:
            prefers = use_for_spark(pipeline, pipeline.output is None, *outputs)
            engine = choice.choose(pipeline.engines, needs, prefers)
        if engine == "spark" and pipeline.fit.engine == "local" and pipeline.output is None:
            raise InputError(
                "engine='local' reads the visits from the output folder: give an output."
            )
        return engine

    def check_in_session(self) -> None:
        further_tables.check(self._pipeline)

    @contextmanager
    def rows(self, output: Output) -> Iterator[Rows]:
        pipeline, database = self._pipeline, self._database
        sources = sources_of(pipeline, database, pipeline.output)
        store = output.day_store(database)
        # Worded here, an error reaches the status file with its cause.
        with database.explaining(), sessionized_by(pipeline, sources, store) as made:
            folder = output.keep_visits(made, pipeline)
            data = folder.path if folder else database.result(made.visits, made.roles)
        engine, visits = database.name, made.funnel.visits.rows_out
        is_too_large = engine == "local" and visits * VISIT_BYTES > usable_memory()
        is_in_reach = not folder or folder.is_local  # of a Spark that we would start
        if (
            is_too_large
            and is_in_reach
            and pipeline.engines.engine == pipeline.fit.engine == "auto"
        ):
            log.info("The fit is on Spark, as %s visits are too many to hold.", f"{visits:,}")
            engine = "spark"
        yield _Visits(pipeline, data, engine, folder, sources.inputs, made.work, made.last_day)


def sessionized_by(
    pipeline: LogPipeline, sources: Sources, store: Store
) -> AbstractContextManager[Sessionized]:
    """Return the block that holds the visits, made by the pipeline's mapping and options."""
    return sessionized(sources, pipeline.mapping, pipeline.sessions, pipeline.period, store)


@dataclass(frozen=True)
class _Visits:
    pipeline: LogPipeline
    data: Data
    served_by: str  # the engine that suits them
    folder: Place | None  # where they are as Parquet, if anywhere
    inputs: dict[str, Input]
    work: Work
    last_day: str  # of the logs

    @property
    def engine(self) -> str:
        return self.served_by if self.pipeline.fit.engine == "auto" else self.pipeline.fit.engine

    def provenance(self, output: Place) -> Provenance:
        folder, current = self.folder, runs.current_night(output, self.last_day)
        return Provenance(
            backfill=self._is_backfill(current),
            last_day=None if self.pipeline.date else self.last_day,
            input=name_of(self.pipeline.source),
            inputs=self.inputs,
            visits=f"runs/{folder.parent.name}/{folder.name}" if folder else None,
            work=self.work,
        )

    def write_further_tables(self, model: Model) -> None:
        if further_tables.wanted(self.pipeline):
            with opened(self.data, self.served_by) as visits:
                further_tables.write(self.pipeline, model, visits)

    def _is_backfill(self, current: runs.Night | None) -> bool:
        """Return whether this reruns an old night, which must not replace a newer model."""
        date = self.pipeline.date
        if not (date and current) or self.pipeline.publish.backdate:
            return False
        if current.date and date < current.date:
            which = current.date if current.is_own else f"all dates up to {current.date}"
            log.warning("The run of %s stays the current one. To replace it, set backdate.", which)
            return True
        return False
