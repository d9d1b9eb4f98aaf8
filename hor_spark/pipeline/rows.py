"""Step 2 of a run: the rows to fit, which are visits made from logs, or a table as it is."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property

from hor_spark.clickstream.days.first_stage import Work
from hor_spark.clickstream.days.stores import InEngine, InFolder
from hor_spark.errors import InputError, first_line
from hor_spark.host.memory import usable_memory
from hor_spark.host.spill import Holds
from hor_spark.io.storage import runs
from hor_spark.io.storage.paths import StoragePath
from hor_spark.io.tables.files import Input, describe_input, find_files
from hor_spark.io.tables.opening import Data, is_path, needs_spark, opened
from hor_spark.io.tables.request import Request, Use, Written, names_in
from hor_spark.options import FitOptions
from hor_spark.pipeline.config import LogPipeline, TablePipeline
from hor_spark.pipeline.engines import VISIT_BYTES
from hor_spark.pipeline.preflight import Setup
from hor_spark.pipeline.provenance import Provenance, source_name
from hor_spark.pipeline.visits import (
    FUNNEL_FILE,
    funnel_json,
    open_logs,
    sessionize_logs,
    write_visits,
    write_weekly_purchases,
)
from hor_spark.progress import log, step

_MOST_HELD_VISITS = 1_000_000  # more are read as quickly in batches, in far less memory


@dataclass(frozen=True)
class TableRows:
    """A table that already has one row per unit, such as a trial."""

    data: Data  # the source, or the result of the pipeline's `sql`
    fit_options: FitOptions
    source: Data
    weekly: None = None
    holds: Holds = "rows"

    @cached_property
    def provenance(self) -> Provenance:
        """The source and its files, as they are when this is first read."""
        source, name = self.source, source_name(self.source)
        files = None
        with suppress(InputError):  # some table formats can be listed only by Spark's own reader
            files = find_files(source) if is_path(source) and not needs_spark(source) else None
        return Provenance(
            input=name if self.data is source else None,
            inputs={"table": describe_input(str(name), files)},
        )


@dataclass(frozen=True)
class LogRows:
    """The visits that were made from a pipeline's logs."""

    data: Data  # a Parquet folder in the output, or without an output a table in the engine
    weekly: Data | None  # the weekly purchases of receipts, unless they are in that folder
    fit_options: FitOptions
    holds: Holds
    pipeline: LogPipeline
    engine: str  # reads the visits for the exports
    output: StoragePath | None
    path_in_output: str | None
    inputs: dict[str, Input]  # by mapped table
    work: Work
    last_day: str  # of the logs

    @cached_property
    def provenance(self) -> Provenance:
        """The logs that were read, the days that were redone, and whether this is a backfill."""
        current = runs.current_night(self.output, self.last_day) if self.output else None
        return Provenance(
            backfill=self._is_backfill(current),
            last_day=None if self.pipeline.date else self.last_day,
            input=source_name(self.pipeline.source),
            inputs=self.inputs,
            visits=self.path_in_output,
            work=self.work,
        )

    def _is_backfill(self, current: runs.Night | None) -> bool:
        """Return whether this reruns an old night, which must not replace a newer model."""
        date = self.pipeline.date
        if not (date and current) or self.pipeline.publish.backdate:
            return False
        if current.date and date < current.date:
            dates = current.date if current.is_explicit else f"all dates up to {current.date}"
            log.warning("The run of %s stays the current one. To replace it, set backdate.", dates)
            return True
        return False


@contextmanager
def open_rows(pipeline: LogPipeline | TablePipeline, setup: Setup) -> Iterator[LogRows | TableRows]:
    """Yield the rows to fit. They can be read until the block ends."""
    if isinstance(pipeline, LogPipeline):
        yield _log_rows(pipeline, setup)
        return
    options = pipeline.fit.model_copy(update={"engine": setup.engines.fit})
    if pipeline.sql:
        uses = dict.fromkeys(names_in(pipeline.sql), Use.VALUE)
        request = Request(uses, options=Written.of(pipeline.fit))
        with opened(pipeline.source, setup.engines.rows, request) as frame:
            yield TableRows(_run_query(pipeline.sql, frame), options, pipeline.source)
    else:
        yield TableRows(pipeline.source, options, pipeline.source)


def _log_rows(pipeline: LogPipeline, setup: Setup) -> LogRows:
    """Sessionize the logs. With an output, lock it and store the days and the visits in it."""
    database, output = setup.database, setup.output
    assert database is not None  # preflight starts one for logs
    sources = open_logs(pipeline, database, pipeline.output)
    store = InFolder(database, output.open_run().lock) if output else InEngine(database)
    # Translate the engine's errors here, so that the status file records their cause.
    with database.explaining(), sessionize_logs(pipeline, sources, store) as result:
        if output:
            folder = output.open_run().folder / "visits"
            with step("Writing visits"):
                write_visits(result, folder, pipeline)
                write_weekly_purchases(result, folder)
            (folder / FUNNEL_FILE).replace(funnel_json(result.funnel))
            data, path_in_output = folder.path, f"runs/{folder.parent.name}/{folder.name}"
        else:
            data, path_in_output = database.result(result.visits, result.roles), None
        weekly = database.result(result.weekly) if result.weekly and not output else None
    engine = setup.engines.for_visits(result.funnel.visits.rows_out)
    fit_engine = engine if setup.engines.fit == "auto" else setup.engines.fit
    memory = pipeline.engines.limit_bytes or usable_memory()
    return LogRows(
        holds=_what_to_hold(result.funnel.visits.rows_out, memory),
        data=data,
        weekly=weekly,
        fit_options=pipeline.fit.model_copy(update={"engine": fit_engine}),
        pipeline=pipeline,
        engine=engine,
        output=output.path if output else None,
        path_in_output=path_in_output,
        inputs=sources.inputs,
        work=result.work,
        last_day=result.last_day,
    )


def _what_to_hold(visits: int, memory: float) -> Holds:
    if visits * VISIT_BYTES > memory:
        return "nothing"
    return "rows" if visits <= _MOST_HELD_VISITS else "blocks"


def _run_query(sql: str, frame: Data) -> Data:
    # Imported here, because a small local file is fitted without PySpark.
    from pyspark.errors import AnalysisException

    from hor_spark.spark.frames import query

    try:
        return query(sql, frame)
    except AnalysisException as error:
        raise InputError(f"The pipeline's sql fails: {first_line(error)}") from None
