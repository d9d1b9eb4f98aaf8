"""A pipeline whose source has one row per unit already, such as a trial: `layout = "table"`."""

from contextlib import ExitStack

from hor_spark.errors import InputError, first_line
from hor_spark.pipeline.config import TablePipeline
from hor_spark.pipeline.publish import fit_and_publish
from hor_spark.results import Model
from hor_spark.spark.frames import query
from hor_spark.spark.session import get_spark
from hor_spark.tables import opening as tables
from hor_spark.tables.request import Request


def run_table(pipeline: TablePipeline) -> Model:
    with ExitStack() as stack:
        rows = pipeline.source
        if pipeline.sql or pipeline.spark or tables.needs_spark(rows):
            get_spark(pipeline.spark)
        if pipeline.sql:
            from pyspark.errors import AnalysisException

            frame = stack.enter_context(tables.opened(rows, "spark", Request(options=pipeline.fit)))
            try:
                rows = query(pipeline.sql, frame)
            except AnalysisException as error:
                raise InputError(f"The pipeline's sql fails: {first_line(error)}") from None
        return fit_and_publish(
            pipeline.source, pipeline.fit, pipeline.gates, pipeline.output, pipeline.keep, rows
        )
