"""The visits and scores that a run on logs also writes outside its output, if it is asked to."""

from typing import NamedTuple

from hor_spark.io.storage.places import table_name
from hor_spark.io.tables.opening import Data
from hor_spark.io.tables.writers import check_table_output, write_table
from hor_spark.pipeline.config import LogPipeline
from hor_spark.progress import step
from hor_spark.results import Model


class FurtherTable(NamedTuple):
    place: str
    kind: str
    table_format: str | None  # only a catalog table has one


def wanted(pipeline: LogPipeline) -> list[FurtherTable]:
    """Return the tables that the pipeline asks for."""
    options = pipeline.publish
    return [
        FurtherTable(place, kind, options.table_format if table_name(place) else None)
        for place, kind in ((options.visits, "visits"), (options.scores, "scores"))
        if place
    ]


def check(pipeline: LogPipeline) -> None:
    """Refuse a table that would replace something that is not ours."""
    for place, kind, table_format in wanted(pipeline):
        check_table_output(place, kind, pipeline.source, table_format)


def write(pipeline: LogPipeline, model: Model, visits: Data) -> None:
    """Replace each table, with the visits or with the model's scores of them."""
    for place, kind, table_format in wanted(pipeline):
        with step(f"Writing {kind}"):
            rows = model.transform(visits) if kind == "scores" else visits
            write_table(rows, place, kind, table_format, in_parts=True)
