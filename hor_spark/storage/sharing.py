"""A local folder serves a cluster only if the executors see it too."""

import os
from collections.abc import Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING

import pyarrow as pa

from hor_spark.errors import InputError
from hor_spark.storage.places import Place

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


def _sees(path: str, tasks: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for _ in tasks:
        yield pa.record_batch([pa.array([os.path.exists(path)])], names=["seen"])


def require_shared(spark: "SparkSession", file: Place) -> None:
    """Refuse a local file that the executors cannot see.

    Each of them would write its parts to its own disk, and Spark would report success.
    """
    from hor_spark.spark.frames import cores, is_one_process

    if not file.is_local or is_one_process(spark):
        return
    tasks = spark.range(2 * cores(spark), numPartitions=2 * cores(spark))
    seen = tasks.mapInArrow(partial(_sees, os.path.abspath(file.path)), "seen boolean")
    if not all(row.seen for row in seen.collect()):
        raise InputError(
            f"The executors cannot see {file.parent}, which is on this machine only. Give a URI "
            "such as hdfs:///path or s3a://bucket/path, or a folder that all of them mount."
        )
