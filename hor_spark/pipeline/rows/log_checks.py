"""The mistakes in a pipeline of logs that show before Spark starts."""

import pyarrow as pa

from hor_spark.clickstream.logs.mapping import VISIT_COLUMNS
from hor_spark.clickstream.table import visit_roles
from hor_spark.errors import InputError, raise_all
from hor_spark.fit.columns import feature_kinds, with_recorded_roles
from hor_spark.options.conflicts import robust_only, unknown_treatment_conflicts
from hor_spark.pipeline.config import LogPipeline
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


def _check_fit(pipeline: LogPipeline) -> None:
    """Find the fit's mistakes now, not after the sessionizing."""
    options, mapping = pipeline.fit, pipeline.mapping
    if options.engine == "local" and pipeline.output is None:
        raise InputError("engine='local' reads the visits from the output folder: give an output.")
    if mapping.knows_discounts and not options.unbought:
        raise_all(robust_only(options, "This mapping knows the discount of every view."))
    elif options.treatment in (None, "discounted"):
        mode = options.unbought or ("audit" if mapping.audited else "ambiguous")
        if mode == "audit" and not mapping.audited and not mapping.knows_discounts:
            raise InputError("unbought='audit' needs the audited views: --audited, or [audited].")
        raise_all(unknown_treatment_conflicts(options, mode))
    names = [*VISIT_COLUMNS, *mapping.features()]
    options = with_recorded_roles(options, visit_roles(mapping.features()), names)
    feature_kinds(options, pa.schema([(name, pa.float64()) for name in names]))
