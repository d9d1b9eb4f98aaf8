"""Choosing between Spark and this process, for a run or for `sessionize`, and starting it."""

from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from hor_spark.backends import engine_choice
from hor_spark.backends.database import Database
from hor_spark.clickstream.logs.locations import location_of
from hor_spark.clickstream.logs.portable import spark_only_part
from hor_spark.errors import InputError
from hor_spark.host.memory import usable_memory
from hor_spark.io.storage.paths import PathLike, is_remote, is_s3, without_secrets
from hor_spark.io.tables.files import find_files, require_existing
from hor_spark.io.tables.opening import Data, is_on_disk, is_path, is_spark, needs_spark
from hor_spark.pipeline.config import LogPipeline, TablePipeline
from hor_spark.pipeline.provenance import source_name
from hor_spark.progress import log
from hor_spark.spark.presence import spark_is_set_up

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

MAX_LOCAL_ROWS = 10**9  # the most log rows that one machine sessionizes well
VISIT_BYTES = 400  # the peak memory that one visit takes in a fit in this process
_MAX_ROWS_PER_BYTE = 20  # a bound on compression, so that small logs need not be opened


class SessionizeOnly(NamedTuple):
    """Where a call of `sessionize`, which fits nothing, puts its results."""

    output: PathLike | None
    work: PathLike | None
    returns_rows: bool


@dataclass(frozen=True)
class Engines:
    """The engines of one job. Each is "spark", "local" or "auto"."""

    rows: str  # sessionizes the logs, or reads the table; never "auto" for logs
    fit: str  # "auto" follows the visits, or for a table leaves the choice to the fit
    max_local_visits: int | None = None  # more visits than this are handed over to Spark

    def for_visits(self, count: int) -> str:
        """Return the engine that reads the visits, once sessionizing has shown their `count`."""
        if self.max_local_visits is None or count <= self.max_local_visits:
            return self.rows
        log.info("The fit is on Spark, as %s visits are too many to hold.", f"{count:,}")
        return "spark"


def choose_engines(
    pipeline: LogPipeline | TablePipeline, sessionize_only: SessionizeOnly | None = None
) -> Engines:
    """Choose the engines of a run, or of a call of `sessionize`. This starts neither of them."""
    fit = pipeline.fit.engine
    if isinstance(pipeline, TablePipeline):
        uses_spark = pipeline.sql or pipeline.spark or needs_spark(pipeline.source)
        return Engines("spark" if uses_spark else "auto", fit)

    outputs: tuple[PathLike | None, ...]
    if sessionize_only:
        outputs = sessionize_only.output, sessionize_only.work
        to_memory = sessionize_only.returns_rows
    else:
        outputs = pipeline.output, pipeline.publish.visits, pipeline.publish.scores
        to_memory = pipeline.output is None

    requested = pipeline.engines.engine
    needs = need_of_spark(pipeline, *outputs)
    if needs and requested == "local" and not sessionize_only:
        # A run can still fit in this process. For `sessionize`, `choose` raises an error.
        log.info("Engine: Spark for the logs, as %s. The fit is in this process.", needs)
        rows = "spark"
    else:
        prefers = use_for_spark(pipeline, to_memory, *outputs)
        rows = engine_choice.choose(pipeline.engines, needs, prefers)
    if sessionize_only:
        return Engines(rows, fit)

    if rows == "spark" and fit == "local" and pipeline.output is None:
        raise InputError("engine='local' reads the visits from the output folder: give an output.")
    # A Spark that we start ourselves may not be able to read visits from a remote output.
    is_reachable = pipeline.output is None or not is_remote(pipeline.output)
    if rows == "local" and requested == fit == "auto" and is_reachable:
        return Engines(rows, fit, max_local_visits=usable_memory() // VISIT_BYTES)
    return Engines(rows, fit)


def open_database(
    pipeline: LogPipeline, engine: str, spark: "SparkSession | None"
) -> AbstractContextManager[Database]:
    """Start the engine for the logs. A missing local source is reported before Spark starts."""
    source = pipeline.source
    if is_on_disk(source):
        require_existing(source)
    spark = spark or (source.sparkSession if is_spark(source) else None)
    name = source_name(source) or "The input"
    return engine_choice.opened(engine, pipeline.engines, spark, pipeline.spark, name)


def need_of_spark(pipeline: LogPipeline, *outputs: PathLike | None) -> str | None:
    """Return why only Spark can read these logs or write these `outputs`, if that is so."""
    if reason := spark_only_part(pipeline.mapping):
        return reason
    for data in (*inputs_of(pipeline), *outputs):
        if is_spark(data):
            return "the source is a Spark DataFrame"
        if needs_spark(data):
            return f"{without_secrets(str(data))} is not on a local disk"
    return None


def use_for_spark(pipeline: LogPipeline, to_memory: bool, *outputs: PathLike | None) -> str | None:
    """Return why engine="auto" should prefer Spark, or None if it should not.

    `to_memory` says that the visits will be held in memory, so the logs must be small enough.
    """
    if pipeline.engines.engine != "auto":
        return None
    if pipeline.spark:
        return "the pipeline has a [spark] table"
    if any(map(is_s3, (*inputs_of(pipeline), *outputs))) and (sign := spark_is_set_up()):
        return sign
    max_rows = usable_memory() // VISIT_BYTES if to_memory else MAX_LOCAL_ROWS
    paths = {str(data) for data in inputs_of(pipeline) if is_path(data) and not needs_spark(data)}
    rows = sum(_rows_in(path, max_rows) for path in paths)
    return f"the logs have about {rows:,} rows" if rows > max_rows else None


def _rows_in(path: str, max_rows: int) -> int:
    """Estimate a table's rows from its newest file, which a nightly run has to open anyway.

    Returns 0 for a table too small to hold `max_rows` rows, however well it is compressed.
    """
    with suppress(InputError):  # the engine's reader will report the same mistake
        files = find_files(path)
        if files.size * _MAX_ROWS_PER_BYTE > max_rows:
            return files.extent([max(files.parts, key=lambda part: part.changed)]).rows
    return 0


def inputs_of(pipeline: LogPipeline) -> list[Data]:
    """Return the path, catalog table or DataFrame of each of the mapping's tables."""
    tables = pipeline.mapping.tables().items()
    return [location_of(pipeline.source, name, table) for name, table in tables if not table.sql]
