"""The roles that a visit table records for its columns.

They are JSON in the outcome column's Spark metadata, which survives `filter`, `select` and a
trip through Parquet.
"""

import json
from dataclasses import asdict, dataclass, field
from typing import Any

import pyarrow as pa

from hor_spark.errors import InputError

FORMAT_VERSION = 1
SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"
DAY_COLUMN = "hor_date"  # partitions the first stage, and a dated run's visits
_KEY = "hor_spark"


@dataclass(frozen=True)
class Roles:
    treatment: str
    outcome: str
    features: list[str]
    id: list[str]
    cluster: list[str]
    after_purchase: list[str]  # columns that would give away the outcome
    notes: list[str] = field(default_factory=list)
    audit: dict[str, Any] = field(default_factory=dict)
    unbought: str | None = None  # "audit" if some unbought visits' discounts were looked up

    def as_metadata(self) -> dict[str, str]:
        return {_KEY: json.dumps({"format_version": FORMAT_VERSION, **asdict(self)})}


def recorded_roles(schema: pa.Schema) -> Roles | None:
    layout = (schema.metadata or {}).get(SPARK_SCHEMA)
    for column in json.loads(layout)["fields"] if layout else ():
        if _KEY in column.get("metadata", {}):
            record = json.loads(column["metadata"][_KEY])
            if record.pop("format_version") != FORMAT_VERSION:
                raise InputError("A newer hor-spark wrote this visit table. Upgrade to open it.")
            return Roles(**record)
    return None
