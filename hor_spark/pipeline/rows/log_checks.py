"""The mistakes in a pipeline of logs that show before Spark starts."""

import pyarrow as pa

from hor_spark.clickstream.logs.mapping import VISIT_COLUMNS
from hor_spark.clickstream.table import AUDIT, visit_roles
from hor_spark.designs.choice import NOTHING_KNOWN
from hor_spark.designs.columns import feature_kinds, with_recorded_roles
from hor_spark.errors import InputError, raise_all
from hor_spark.io.storage.overlap import require_outside
from hor_spark.model.roles import Roles
from hor_spark.options.support import conflicts, robust_only
from hor_spark.pipeline.config import LogPipeline
from hor_spark.pipeline.engines import inputs_of
from hor_spark.pipeline.rows import further_tables


def check_log_pipeline(pipeline: LogPipeline) -> None:
    """Raise an `InputError` if the pipeline's options do not go together."""
    _check_fit(pipeline)
    if pipeline.output is None and pipeline.looks_at_runs:
        raise InputError("keep and max_drift are about the runs of an output: give an output.")
    if pipeline.gates.require_logs and not pipeline.period.date:
        raise InputError("require_logs checks the logs of date: give a date.")
    formats = [table.table_format for table in further_tables.wanted(pipeline)]
    if pipeline.publish.table_format and not any(formats):
        raise InputError("table_format needs visits or scores to be a catalog table (table:NAME).")
    outputs = pipeline.output, pipeline.publish.visits, pipeline.publish.scores
    require_outside(inputs_of(pipeline), *outputs)


def _check_fit(pipeline: LogPipeline) -> None:
    """Find the fit's mistakes now, not after the sessionizing."""
    options, mapping = pipeline.fit, pipeline.mapping
    if mapping.knows_discounts and not options.unbought:
        raise_all(robust_only(options, "This mapping knows the discount of every view."))
    elif options.treatment in (None, "discounted"):
        mode = options.unbought or (AUDIT if mapping.audited else NOTHING_KNOWN)
        if mode == AUDIT and not mapping.audited and not mapping.knows_discounts:
            raise InputError(f"unbought={mode!r} needs the audited views: --audited, or [audited].")
        raise_all(conflicts(options, mode))
    names = [*VISIT_COLUMNS, *mapping.features(), mapping.depth_column]
    options = with_recorded_roles(options, visit_roles(mapping, mapping.features()), names)
    types = dict.fromkeys(names, pa.float64()) | {Roles.time: pa.timestamp("us")}
    feature_kinds(options, pa.schema(types))
