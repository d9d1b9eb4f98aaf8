"""Step 1 of a run: find its mistakes before any long work, and start its engine."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pyarrow as pa

from hor_spark.backends.database import Database
from hor_spark.clickstream.logs.mapping import VISIT_COLUMNS
from hor_spark.clickstream.table import AUDIT, visit_roles
from hor_spark.designs.choice import NOTHING_KNOWN
from hor_spark.designs.columns import feature_kinds, with_recorded_roles
from hor_spark.errors import InputError, raise_all
from hor_spark.io.storage.locks import check_output
from hor_spark.io.storage.output_overlap import require_outside
from hor_spark.io.tables.opening import is_on_disk
from hor_spark.model.roles import Roles
from hor_spark.options.support import conflicts, robust_only
from hor_spark.pipeline.config import LogPipeline, TablePipeline
from hor_spark.pipeline.engines import Engines, choose_engines, inputs_of, open_database
from hor_spark.pipeline.exports import check_exports, requested_exports
from hor_spark.pipeline.output import OutputFolder, open_output

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


@dataclass(frozen=True)
class Setup:
    """What preflight prepares for the later steps."""

    engines: Engines
    database: Database | None  # None for a table, whose reader starts Spark if it needs it
    output: OutputFolder | None  # not yet created or locked


@contextmanager
def preflight(
    pipeline: LogPipeline | TablePipeline, spark: "SparkSession | None"
) -> Iterator[Setup]:
    """Check the pipeline and yield its setup. Checks that need no engine come before it starts."""
    if isinstance(pipeline, LogPipeline):
        _check_log_options(pipeline)
    else:
        _check_table_options(pipeline)
    if pipeline.output is not None and is_on_disk(pipeline.output):
        check_output(pipeline.output, "run")

    engines = choose_engines(pipeline)
    with ExitStack() as cleanup:
        database = None
        if isinstance(pipeline, LogPipeline):
            database = cleanup.enter_context(open_database(pipeline, engines.rows, spark))
        # Remote paths and catalog tables may be visible only through Spark.
        if pipeline.output is not None and not is_on_disk(pipeline.output):
            check_output(pipeline.output, "run")
        if isinstance(pipeline, LogPipeline):
            check_exports(pipeline)
        yield Setup(engines, database, cleanup.enter_context(open_output(pipeline)))


def _check_table_options(pipeline: TablePipeline) -> None:
    """Raise an `InputError` if the options of a run on a table do not go together."""
    require_outside([pipeline.source], pipeline.output)
    if pipeline.output is None and pipeline.uses_earlier_runs:
        raise InputError("keep and max_drift are about the runs of an output: give --output.")


def _check_log_options(pipeline: LogPipeline) -> None:
    """Raise an `InputError` if the options of a run on logs do not go together."""
    _check_fit(pipeline)
    if pipeline.output is None and pipeline.uses_earlier_runs:
        raise InputError("keep and max_drift are about the runs of an output: give an output.")
    if pipeline.gates.require_logs and not pipeline.period.date:
        raise InputError("require_logs checks the logs of date: give a date.")
    formats = [table.table_format for table in requested_exports(pipeline)]
    if pipeline.publish.table_format and not any(formats):
        raise InputError("table_format needs visits or scores to be a catalog table (table:NAME).")
    outputs = pipeline.output, pipeline.publish.visits, pipeline.publish.scores
    require_outside(inputs_of(pipeline), *outputs)


def _check_fit(pipeline: LogPipeline) -> None:
    """Check the fit's options against the columns that the visits will have."""
    options, mapping = pipeline.fit, pipeline.mapping
    if mapping.knows_discounts and not options.unbought:
        raise_all(robust_only(options, "This mapping knows the discount of every view."))
    elif options.treatment in (None, "discounted"):
        mode = options.unbought or (AUDIT if mapping.audited else NOTHING_KNOWN)
        if mode == AUDIT and not mapping.audited and not mapping.knows_discounts:
            raise InputError(f"unbought={mode!r} needs the audited views: --audited, or [audited].")
        raise_all(conflicts(options, mode))
    features = [*mapping.features(), *mapping.visit_features()]
    names = [*VISIT_COLUMNS, *features, mapping.depth_column]
    options = with_recorded_roles(options, visit_roles(mapping, features), names)
    types = dict.fromkeys(names, pa.float64()) | {Roles.time: pa.timestamp("us")}
    feature_kinds(options, pa.schema(types))
