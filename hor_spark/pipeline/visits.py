"""Making a pipeline's visits and writing them as Parquet. A run and `sessionize` share this."""

import re
from contextlib import AbstractContextManager

from hor_spark.backends.database import Database
from hor_spark.clickstream import times
from hor_spark.clickstream.days.stores import Store, load_sniff_cache
from hor_spark.clickstream.logs.sources import Sources, open_sources
from hor_spark.clickstream.stages import Sessionized, sessionized
from hor_spark.errors import TRY_INIT, InputError
from hor_spark.io.storage.paths import PathLike, StoragePath, as_json, storage_path
from hor_spark.io.tables.file_cache import FileCache
from hor_spark.model.funnel import Funnel
from hor_spark.model.records import as_plain
from hor_spark.model.roles import DAY_COLUMN, WEEKLY_FOLDER
from hor_spark.pipeline.config import LogPipeline

_OTHER_LAYOUT = re.compile("does not exist|has no column|lacks the|cannot use|must be its folder")
FUNNEL_FILE = "_audit.json"  # beside the visits; Parquet readers skip names that start with "_"


def open_logs(pipeline: LogPipeline, database: Database, work: PathLike | None) -> Sources:
    """Open the mapping's tables. A misnamed file or column is reported here, before any write.

    `work` is the folder in which earlier runs stored their days, if there is one.
    """
    memory = (
        FileCache()
        if work is None or pipeline.period.rebuild
        else load_sniff_cache(storage_path(work))
    )
    zone = pipeline.sessions.time_zone
    try:
        return open_sources(database, pipeline.source, pipeline.mapping, zone, memory)
    except InputError as error:
        if pipeline.is_built_in and _OTHER_LAYOUT.search(str(error)):
            raise InputError(f"{error} {TRY_INIT}") from None
        raise


def sessionize_logs(
    pipeline: LogPipeline, sources: Sources, store: Store
) -> AbstractContextManager[Sessionized]:
    """Sessionize with the pipeline's mapping and options. The visits last until the block ends."""
    return sessionized(sources, pipeline.mapping, pipeline.sessions, pipeline.period, store)


def funnel_json(funnel: Funnel) -> str:
    """Return the text of the funnel's file."""
    return as_json(as_plain(funnel))


def write_visits(result: Sessionized, folder: StoragePath, pipeline: LogPipeline) -> None:
    """Write the visits to a new folder. A run with a date partitions them by date."""
    # Without rows there would be no file, and so no columns.
    if not pipeline.period.date or not result.funnel.visits.rows_out:
        result.database.write(result.visits, folder, roles=result.roles)
        return
    date = times.date(times.local_day("$micros(viewed_at)", pipeline.sessions.time_zone))
    dated = f"(SELECT *, {date} AS {DAY_COLUMN} FROM {result.visits})"
    result.database.write(dated, folder, DAY_COLUMN, result.roles)


def write_weekly_purchases(result: Sessionized, visits: StoragePath) -> None:
    """Put the weekly purchases of receipts in their visits' folder, where a fit looks for them."""
    folder = visits / WEEKLY_FOLDER
    folder.parent.remove()
    if result.weekly:
        result.database.write(result.weekly, folder)
