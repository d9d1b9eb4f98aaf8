"""`sessionize`: clicks and orders in, and the visit table out, with no fit."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

from hor_spark.backends import engine_choice
from hor_spark.backends.database import Database
from hor_spark.clickstream.days.stores import InEngine, InFolder, Store
from hor_spark.clickstream.logs.sources import Sources
from hor_spark.errors import InputError, raise_all, suggestion
from hor_spark.host.signals import cleaning_up_before_exit
from hor_spark.io.storage.locks import locked
from hor_spark.io.storage.output_overlap import require_outside
from hor_spark.io.storage.parts import replacing
from hor_spark.io.storage.paths import PathLike, table_name
from hor_spark.io.tables.opening import Data, is_on_disk, is_polars, is_spark, opened
from hor_spark.io.tables.pandas_polars import as_polars
from hor_spark.io.tables.writers import check_table_output, write_table
from hor_spark.model.funnel import Funnel
from hor_spark.model.roles import recorded_roles
from hor_spark.options import EngineOptions, PeriodOptions, ReadOptions, SessionOptions
from hor_spark.pipeline.config import LogPipeline, read_pipeline
from hor_spark.pipeline.engines import SessionizeOnly, choose_engines, inputs_of, open_database
from hor_spark.pipeline.visits import (
    FUNNEL_FILE,
    funnel_json,
    open_logs,
    sessionize_logs,
    write_visits,
    write_weekly_purchases,
)
from hor_spark.progress import log

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


class SessionizeResult(NamedTuple):
    funnel: Funnel
    visits: Data | None  # if they were asked for


def sessionize(
    source: Any,
    layout: PathLike | Mapping[str, Any] = "jd",
    spark: "SparkSession | None" = None,
    *,
    engine: str = "spark",
    output: PathLike | None = None,
    work: PathLike | None = None,
    table_format: str | None = None,
    **options: Any,
) -> Any:
    """Turn clicks and orders into visits, and return them: one row per session and product.

    Args:
        source: A path or `table:NAME`. If the layout has only one table, it may also be a Spark,
            pandas or Polars DataFrame, or an Arrow table.
        layout: "jd", "events", "ga4", "receipts", or a mapping as a TOML file or a dict.
        spark: The session to use. By default it is the source's, the running one, or a new one.
        engine: "spark", "local" (this process, with no Java), or "auto" for whichever suits.
        output: A folder or `table:NAME` to which the visits are also written. A folder keeps each
            day's work too, so a later call redoes only the days whose logs have changed.
        work: A folder that keeps each day's work, if `output` is a catalog table or None.
        table_format: The format of a catalog table, such as "delta". By default the session's.
        **options: `audited` (a file of audited views), `memory_limit`, and any option of
            sessionizing (such as `gap_minutes`), of the period (such as `date`) or of reading
            (such as `encoding`).

    Returns:
        A Spark DataFrame, or in process an Arrow table. It records its columns' roles and the
        funnel of what each rule removed, so a fit need not be told any columns. In process, a
        Polars source gives a Polars DataFrame, which has no room for that record: use `run`, or
        `output`, to fit without naming columns.

    Raises:
        InputError: The mapping, an option or the logs have a mistake.

    Example:
        >>> import hor_spark
        >>> visits = hor_spark.sessionize("data/demo", "jd", gap_minutes=30)
        >>> model = hor_spark.RobustHORTree().fit(visits)
    """
    destination = output, work, table_format
    visits = make_visits(source, layout, spark, True, *destination, engine=engine, **options).visits
    return as_polars(visits) if is_polars(source) and not is_spark(visits) else visits


def make_visits(
    source: Data,
    layout: PathLike | Mapping[str, Any],
    spark: "SparkSession | None",
    returns_rows: bool,
    /,
    output: PathLike | None = None,
    work: PathLike | None = None,
    table_format: str | None = None,
    **options: Any,
) -> SessionizeResult:
    """Do the work of `sessionize`. Without `returns_rows`, written visits are not read back."""
    groups = (SessionOptions, PeriodOptions, ReadOptions, EngineOptions)
    known_options = [*(name for group in groups for name in group.names()), "audited"]
    raise_all(
        [
            f"Unknown option {key!r}. {suggestion(key, known_options)}"
            for key in options
            if key not in known_options
        ]
    )
    with cleaning_up_before_exit(), engine_choice.using_given(spark):
        pipeline = read_pipeline(layout, {"source": source, **options})
        if not isinstance(pipeline, LogPipeline):
            raise InputError("With layout 'table' there is nothing to sessionize.")
        in_catalog = table_name(output)
        if work is not None and output is not None and not in_catalog:
            raise InputError("work is for a catalog table: an output folder keeps its own days.")
        if output is not None and is_on_disk(output):
            check_table_output(output, "visits", None, table_format)
        require_outside(inputs_of(pipeline), output, work)
        engine = choose_engines(pipeline, SessionizeOnly(output, work, returns_rows)).rows
        with open_database(pipeline, engine, spark) as database:
            if output is None:
                return _to_engine(pipeline, open_logs(pipeline, database, work), work)
            check_table_output(output, "visits", pipeline.source, table_format)
            sources = open_logs(pipeline, database, work if in_catalog else output)
            if in_catalog:
                funnel = _to_catalog(pipeline, sources, work, output, table_format)
            else:
                funnel = _to_folder(pipeline, sources, output)
            if not returns_rows:
                return SessionizeResult(funnel, None)
            with opened(output, engine) as visits:
                return SessionizeResult(funnel, visits)


def _to_engine(pipeline: LogPipeline, sources: Sources, work: PathLike | None) -> SessionizeResult:
    """Sessionize without an output, and return the visits as a table of the engine."""
    database = sources.database
    with _day_store(database, work) as store, sessionize_logs(pipeline, sources, store) as result:
        return SessionizeResult(result.funnel, database.result(result.visits, result.roles))


def _to_catalog(
    pipeline: LogPipeline,
    sources: Sources,
    work: PathLike | None,
    table: PathLike,
    table_format: str | None,
) -> Funnel:
    """Sessionize into a catalog table, and return the funnel."""
    database = sources.database
    with _day_store(database, work) as store, sessionize_logs(pipeline, sources, store) as result:
        write_table(database.frame(result.visits, result.roles), table, "visits", table_format)
    if not recorded_roles(database.schema(database.given(table))):
        log.warning("This table's format keeps no column metadata, so name the columns in a fit.")
    return result.funnel


def _to_folder(pipeline: LogPipeline, sources: Sources, output: PathLike) -> Funnel:
    """Sessionize into a Parquet folder, which also stores the days, and return the funnel."""
    with (
        locked(output, "visits") as lock,
        sessionize_logs(pipeline, sources, InFolder(sources.database, lock)) as result,
        replacing(lock, {FUNNEL_FILE: funnel_json(result.funnel)}, result.database.spark) as draft,
    ):
        write_visits(result, draft, pipeline)
        write_weekly_purchases(result, lock.folder)
    return result.funnel


@contextmanager
def _day_store(database: Database, work: PathLike | None) -> Iterator[Store]:
    """Yield a store for the days: the folder `work`, locked, or without one the engine."""
    if work is None:
        yield InEngine(database)
        return
    with locked(work, "work") as lock:
        yield InFolder(database, lock)
