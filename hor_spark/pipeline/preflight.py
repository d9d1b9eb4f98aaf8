"""A run's first step: finding its mistakes before any long work, and if possible before Spark."""

from collections.abc import Iterator
from contextlib import contextmanager

from hor_spark.io.storage.claims import check_output
from hor_spark.io.tables.opening import is_on_disk
from hor_spark.pipeline.config import Pipeline
from hor_spark.pipeline.outputs import open_output
from hor_spark.pipeline.seams import Origin, Output


@contextmanager
def preflight(pipeline: Pipeline, origin: Origin) -> Iterator[Output]:
    """Yield the run's output, still untouched, within the session that the run needs."""
    origin.check()
    if pipeline.output is not None and is_on_disk(pipeline.output):
        check_output(pipeline.output, "run")
    with origin.session():
        if pipeline.output is not None and not is_on_disk(pipeline.output):
            check_output(pipeline.output, "run")
        origin.check_in_session()
        with open_output(pipeline) as output:
            yield output
