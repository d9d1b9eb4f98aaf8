"""Rows from a table that has one for each unit already, such as a trial.

A small local file is fitted in process, so PySpark is imported only where it is needed.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass

from hor_spark.errors import InputError, first_line
from hor_spark.io.storage.overlap import require_outside
from hor_spark.io.storage.places import Place
from hor_spark.io.tables.files import describe_input, find_files
from hor_spark.io.tables.opening import Data, is_path, needs_spark, opened
from hor_spark.io.tables.request import Request, Use, Written, names_in
from hor_spark.pipeline.config import TablePipeline
from hor_spark.pipeline.manifest import Provenance, name_of
from hor_spark.pipeline.seams import Output, Rows
from hor_spark.results import Model


@dataclass(frozen=True)
class FromTable:
    """The `Origin` of the source's own rows, or of those that the pipeline's `sql` makes of it."""

    pipeline: TablePipeline

    def check(self) -> None:
        pipeline = self.pipeline
        require_outside([pipeline.source], pipeline.output)
        if pipeline.output is None and pipeline.looks_at_runs:
            raise InputError("keep and max_drift are about the runs of an output: give --output.")

    def session(self) -> AbstractContextManager[object]:
        """Return an empty block: opening the table starts Spark, if it needs it."""
        return nullcontext()

    def check_in_session(self) -> None:
        pass

    @contextmanager
    def rows(self, output: Output) -> Iterator[Rows]:
        source, sql = self.pipeline.source, self.pipeline.sql
        if not sql:
            yield _TableRows(source, source, self.pipeline.fit.engine)
            return
        request = Request(
            dict.fromkeys(names_in(sql), Use.VALUE), options=Written.of(self.pipeline.fit)
        )
        with opened(source, "spark", request) as frame:
            yield _TableRows(_queried(sql, frame), source, self.pipeline.fit.engine)


@dataclass(frozen=True)
class _TableRows:
    data: Data
    source: Data
    engine: str

    def provenance(self, output: Place) -> Provenance:
        source, name = self.source, name_of(self.source)
        files = None
        with suppress(InputError):  # the session's own reader of a table format has read it
            files = find_files(source) if is_path(source) and not needs_spark(source) else None
        return Provenance(
            input=name if self.data is source else None,
            inputs={"table": describe_input(str(name), files)},
        )

    def write_further_tables(self, model: Model) -> None:
        pass


def _queried(sql: str, frame: Data) -> Data:
    from pyspark.errors import AnalysisException

    from hor_spark.spark.frames import query

    try:
        return query(sql, frame)
    except AnalysisException as error:
        raise InputError(f"The pipeline's sql fails: {first_line(error)}") from None
