"""Visits as a folder of Parquet files, with their funnel beside them."""

from hor_spark.clickstream import times
from hor_spark.clickstream.stages import Sessionized
from hor_spark.io.storage.places import Place, as_json
from hor_spark.model.funnel import Funnel
from hor_spark.model.records import as_plain
from hor_spark.model.roles import DAY_COLUMN
from hor_spark.pipeline.config import LogPipeline

FUNNEL_FILE = "_audit.json"


def funnel_json(funnel: Funnel) -> str:
    """Return the text of the funnel's file."""
    return as_json(as_plain(funnel))


def write_visits(made: Sessionized, folder: Place, pipeline: LogPipeline) -> None:
    """Write the visits to a new folder. A run with a date partitions them by date."""
    # Without rows there would be no file, and so no columns.
    if not pipeline.period.date or not made.funnel.visits.rows_out:
        made.database.write(made.visits, folder, roles=made.roles)
        return
    date = times.date(times.local_day("$micros(viewed_at)", pipeline.sessions.time_zone))
    dated = f"(SELECT *, {date} AS {DAY_COLUMN} FROM {made.visits})"
    made.database.write(dated, folder, DAY_COLUMN, made.roles)
