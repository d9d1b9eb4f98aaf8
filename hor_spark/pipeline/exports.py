"""The tables of visits and scores that a run on logs can write outside its output folder."""

from typing import NamedTuple

from hor_spark.io.storage.paths import table_name
from hor_spark.io.tables.opening import Data, opened
from hor_spark.io.tables.writers import check_table_output, write_table
from hor_spark.pipeline.config import LogPipeline
from hor_spark.progress import step
from hor_spark.results import Model


class Export(NamedTuple):
    path: str
    kind: str  # "visits" or "scores"
    table_format: str | None  # only a catalog table has one


def requested_exports(pipeline: LogPipeline) -> list[Export]:
    """Return the tables that the pipeline asks for."""
    options = pipeline.publish
    return [
        Export(path, kind, options.table_format if table_name(path) else None)
        for path, kind in ((options.visits, "visits"), (options.scores, "scores"))
        if path
    ]


def check_exports(pipeline: LogPipeline) -> None:
    """Refuse a table that would replace something that is not ours."""
    for path, kind, table_format in requested_exports(pipeline):
        check_table_output(path, kind, pipeline.source, table_format)


def write_exports(pipeline: LogPipeline, model: Model, visits: Data, engine: str) -> None:
    """Replace each requested table. `engine` reads the visits, if any table is requested."""
    if not (exports := requested_exports(pipeline)):
        return
    with opened(visits, engine) as table:
        for path, kind, table_format in exports:
            with step(f"Writing {kind}"):
                rows = model.transform(table) if kind == "scores" else table
                write_table(rows, path, kind, table_format, in_parts=True)
