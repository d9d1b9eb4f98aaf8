"""Rows from clicks and orders, which are sessionized into visits."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass

from pyspark.sql import SparkSession

from hor_spark.clickstream.days.stores import Store
from hor_spark.clickstream.days.work import Work
from hor_spark.clickstream.logs.sources import Sources, open_sources
from hor_spark.clickstream.stages import Sessionized, sessionized
from hor_spark.pipeline.config import LogPipeline
from hor_spark.pipeline.manifest import Provenance, name_of
from hor_spark.pipeline.rows import further_tables
from hor_spark.pipeline.rows.log_checks import check_log_pipeline
from hor_spark.pipeline.seams import KeptVisits, Output, Rows
from hor_spark.progress import log
from hor_spark.results import Model
from hor_spark.spark.frames import setting
from hor_spark.spark.session import get_spark, using
from hor_spark.storage import runs
from hor_spark.storage.places import Place
from hor_spark.tables.files import Input, require_existing
from hor_spark.tables.opening import Data, is_path, is_spark, needs_spark
from hor_spark.tables.spark_errors import strict_reading

_ANSI = "spark.sql.ansi.enabled"


@dataclass(frozen=True)
class FromLogs:
    """The `Origin` of visits."""

    pipeline: LogPipeline
    spark: SparkSession | None  # the caller's

    def check(self) -> None:
        check_log_pipeline(self.pipeline)

    @contextmanager
    def session(self) -> Iterator[SparkSession]:
        """Yield the session, which `get_spark` gives too. A missing source is found first."""
        source, spark = self.pipeline.source, self.spark
        if is_path(source) and not needs_spark(source):
            require_existing(source)
        if spark is None:
            spark = source.sparkSession if is_spark(source) else get_spark(self.pipeline.spark)
        # Unless the session says otherwise, a mapping's bad cast is an error on Spark 3.5 too.
        strict = setting(spark, _ANSI, spark.conf.get(_ANSI, None) or "true")
        with using(spark), strict, strict_reading(spark, name_of(source) or "The input"):
            yield spark

    def check_in_session(self) -> None:
        further_tables.check(self.pipeline)

    def sources(self) -> Sources:
        """Return the mapping's tables. A misnamed file or column shows here, before any write."""
        pipeline = self.pipeline
        zone = pipeline.sessions.time_zone
        return open_sources(get_spark(), pipeline.source, pipeline.mapping, zone)

    @contextmanager
    def rows(self, output: Output) -> Iterator[Rows]:
        pipeline, sources = self.pipeline, self.sources()
        store = output.day_store(sources.spark)
        with sessionized_by(pipeline, sources, store) as made:
            kept = output.keep_visits(made, pipeline)
        yield _Visits(pipeline, kept, sources.inputs, made.work)


def sessionized_by(
    pipeline: LogPipeline, sources: Sources, store: Store
) -> AbstractContextManager[Sessionized]:
    """Return the block that holds the visits, made by the pipeline's mapping and options."""
    return sessionized(sources, pipeline.mapping, pipeline.sessions, pipeline.period, store)


@dataclass(frozen=True)
class _Visits:
    pipeline: LogPipeline
    kept: KeptVisits
    inputs: dict[str, Input]
    work: Work

    @property
    def data(self) -> Data:
        """Return the visits, as their folder's path for the engine that cannot take a DataFrame."""
        folder = self.kept.folder
        return folder.path if folder and self.pipeline.fit.engine == "local" else self.kept.frame

    def provenance(self, output: Place) -> Provenance:
        folder = self.kept.folder
        return Provenance(
            backfill=self._is_backfill(output),
            input=name_of(self.pipeline.source),
            inputs=self.inputs,
            visits=f"runs/{folder.parent.name}/{folder.name}" if folder else None,
            work=self.work,
        )

    def write_further_tables(self, model: Model) -> None:
        further_tables.write(self.pipeline, model, self.kept.frame)

    def _is_backfill(self, output: Place) -> bool:
        """Return whether this reruns an old night, which must not replace a newer model."""
        date, current = self.pipeline.period.date, runs.current_date(output)
        if not (date and current and str(date) < current) or self.pipeline.publish.backdate:
            return False
        log.warning("The run of %s stays the current one. To replace it, set backdate.", current)
        return True
