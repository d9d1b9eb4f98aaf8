"""`sessionize`: clicks and orders in, and the visit table out, with no fit."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from hor_spark.clickstream.days.stores import InFolder, OnExecutors, Store
from hor_spark.clickstream.logs.sources import Sources
from hor_spark.errors import InputError, raise_all, suggestion
from hor_spark.options import PeriodOptions, ReadOptions, SessionOptions
from hor_spark.pipeline.config import LogPipeline, read_pipeline
from hor_spark.pipeline.rows.logs import FromLogs, sessionized_by
from hor_spark.pipeline.visit_files import FUNNEL_FILE, funnel_json, write_visits
from hor_spark.spark.frames import checkpoint
from hor_spark.spark.session import using
from hor_spark.storage.claims import claimed
from hor_spark.storage.parts import replacing
from hor_spark.storage.places import PathLike, table_name
from hor_spark.tables.catalog import write_table
from hor_spark.tables.opening import needs_spark
from hor_spark.tables.spark_reader import SparkFiles, read_table
from hor_spark.tables.writers import check_table_output


def sessionize(
    source: Any,
    layout: PathLike | Mapping[str, Any] = "jd",
    spark: SparkSession | None = None,
    *,
    output: PathLike | None = None,
    work: PathLike | None = None,
    table_format: str | None = None,
    **options: Any,
) -> DataFrame:
    """Turn clicks and orders into visits, and return them: one row per session and product.

    Args:
        source: A path or `table:NAME`. If the layout has only one table, it may also be a Spark
            DataFrame, a pandas DataFrame or an Arrow table.
        layout: "jd", "events", or a mapping as a TOML file or a dict.
        spark: The session to use. By default it is the source's, the running one, or a new one.
        output: A folder or `table:NAME` to which the visits are also written. A folder keeps each
            day's work too, so a later call redoes only the days whose logs have changed.
        work: A folder that keeps each day's work, if `output` is a catalog table or None.
        table_format: The format of a catalog table, such as "delta". By default the session's.
        **options: `audited` (a file of audited views), and any option of sessionizing (such as
            `gap_minutes`), of the period (such as `date`) or of reading (such as `encoding`).

    Returns:
        A Spark DataFrame. It records its columns' roles and the funnel of what each rule removed,
        so a fit need not be told any columns.

    Raises:
        InputError: The mapping, an option or the logs have a mistake.

    Example:
        >>> import hor_spark
        >>> visits = hor_spark.sessionize("data/demo", "jd", gap_minutes=30)
        >>> model = hor_spark.RobustHORTree().fit(visits)
    """
    known = [*SessionOptions.names(), *PeriodOptions.names(), *ReadOptions.names(), "audited"]
    raise_all([f"Unknown option {k!r}. {suggestion(k, known)}" for k in options if k not in known])
    with using(spark) if spark else nullcontext():
        pipeline = read_pipeline(layout, {"source": source, **options})
        if not isinstance(pipeline, LogPipeline):
            raise InputError("With layout 'table' there is nothing to sessionize.")
        name = table_name(output)
        if work is not None and output is not None and not name:
            raise InputError("work is for a catalog table: an output folder keeps its own days.")
        if output is not None and not needs_spark(output):
            check_table_output(output, "visits", None, table_format)
        logs = FromLogs(pipeline, spark)
        with logs.session():
            if output is None:
                return _to_executors(pipeline, logs.sources(), work)
            check_table_output(output, "visits", pipeline.source, table_format)
            if name:
                return _to_catalog(pipeline, logs.sources(), work, name, table_format)
            return _to_folder(pipeline, logs.sources(), output)


def _to_executors(pipeline: LogPipeline, sources: Sources, work: PathLike | None) -> DataFrame:
    with _day_store(sources.spark, work) as store, sessionized_by(pipeline, sources, store) as made:
        return checkpoint(made.visits)


def _to_catalog(
    pipeline: LogPipeline,
    sources: Sources,
    work: PathLike | None,
    name: str,
    table_format: str | None,
) -> DataFrame:
    with _day_store(sources.spark, work) as store, sessionized_by(pipeline, sources, store) as made:
        write_table(made.visits, name, "visits", table_format)
        return read_table(sources.spark, name)


def _to_folder(pipeline: LogPipeline, sources: Sources, output: PathLike) -> DataFrame:
    with claimed(output, "visits") as claim:
        with (
            sessionized_by(pipeline, sources, InFolder(sources.spark, claim)) as made,
            replacing(claim, {FUNNEL_FILE: funnel_json(made.funnel)}) as draft,
        ):
            write_visits(made.visits, draft, pipeline)
        return SparkFiles(sources.spark, output).rows()


@contextmanager
def _day_store(spark: SparkSession, work: PathLike | None) -> Iterator[Store]:
    if work is None:
        yield OnExecutors()
        return
    with claimed(work, "work") as claim:
        yield InFolder(spark, claim)
