"""The roles that a visit table records for its columns.

They are JSON in the outcome column's Spark metadata, which survives `filter`, `select` and a
trip through Parquet.
"""

import json
from dataclasses import dataclass
from typing import ClassVar

import pyarrow as pa

from hor_spark.errors import InputError
from hor_spark.model.funnel import FUNNEL_KEY, Funnel
from hor_spark.model.migrations import upgraded_roles
from hor_spark.model.records import as_plain, from_plain, optional

FORMAT_VERSION = 1
SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"
DAY_COLUMN = "hor_date"  # partitions the first stage, and a dated run's visits
DEPTH_COLUMN = "depth"  # log(original/paid), on purchases
# Within a folder of visits from receipts. Parquet readers skip names that start with "_".
WEEKLY_FOLDER = "_receipts/weekly"
_KEY = "hor_spark"


@dataclass(frozen=True)
class Roles:
    """What a fit takes from a visit table unless its options say otherwise."""

    treatment: str
    outcome: str
    features: list[str]
    id: list[str]
    cluster: list[str]
    after_purchase: list[str]  # columns that would give away the outcome
    notes: tuple[str, ...] = ()
    funnel: Funnel | None = optional(FUNNEL_KEY)
    unbought: str | None = None  # the option's value, if the table holds evidence for one
    # `time` is in UTC, unless this is true: the logs' times had no zone, and none was stated.
    time_is_clock: bool | None = optional()
    store: str | None = optional()

    # Every visit table has these, so none records them.
    session: ClassVar[str] = "session_id"
    user: ClassVar[str] = "user_id"
    item: ClassVar[str] = "item_id"
    time: ClassVar[str] = "viewed_at"

    def as_metadata(self) -> dict[str, str]:
        """Return the Spark metadata to put on the outcome column."""
        return {_KEY: json.dumps({"format_version": FORMAT_VERSION, **as_plain(self)})}


def recorded_roles(schema: pa.Schema) -> Roles | None:
    """Return the roles that a table with this schema records, if it is a visit table."""
    layout = (schema.metadata or {}).get(SPARK_SCHEMA)
    for column in json.loads(layout)["fields"] if layout else ():
        if _KEY in column.get("metadata", {}):
            record = json.loads(column["metadata"][_KEY])
            if record.pop("format_version") != FORMAT_VERSION:
                raise InputError("A newer hor-spark wrote this visit table. Upgrade to open it.")
            return from_plain(Roles, upgraded_roles(record))
    return None
