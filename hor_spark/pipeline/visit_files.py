"""Visits as a folder of Parquet files, with their funnel beside them."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from hor_spark.clickstream import times
from hor_spark.model.funnel import Funnel
from hor_spark.model.records import as_plain
from hor_spark.model.roles import DAY_COLUMN
from hor_spark.pipeline.config import LogPipeline
from hor_spark.spark.frames import setting
from hor_spark.storage.places import Place, as_json

FUNNEL_FILE = "_audit.json"


def funnel_json(funnel: Funnel) -> str:
    """Return the text of the funnel's file."""
    return as_json(as_plain(funnel))


def write_visits(visits: DataFrame, folder: Place, pipeline: LogPipeline) -> None:
    """Write the visits to a new folder. A run with a date partitions them by date."""
    if not pipeline.period.date:
        visits.write.parquet(folder.uri)
        return
    date = times.local_date(F.unix_micros("viewed_at"), pipeline.sessions.time_zone)
    with setting(visits.sparkSession, "spark.sql.maxConcurrentOutputFileWriters", "64"):
        visits.withColumn(DAY_COLUMN, date).write.partitionBy(DAY_COLUMN).parquet(folder.uri)
    if not any(entry.is_folder for entry in folder.entries()):  # no rows, so keep the columns
        visits.write.mode("append").parquet(folder.uri)
