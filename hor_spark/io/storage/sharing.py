"""Checking that Spark's executors can reach a path that the driver can."""

import os
from collections.abc import Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING

import pyarrow as pa

from hor_spark.errors import InputError
from hor_spark.io.storage.paths import StoragePath

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


def _sees(path: str, tasks: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for _ in tasks:
        yield pa.record_batch([pa.array([os.path.exists(path)])], names=["seen"])


def require_reachable(spark: "SparkSession", path: StoragePath) -> None:
    """Refuse a remote path that this process can open and Spark cannot."""
    from hor_spark.spark.frames import is_connect

    if not (path.is_local or path.is_on_hadoop or is_connect(spark)):
        raise InputError(
            f"This Spark has no file system for {path}. Use engine='local', or give Spark the "
            "hadoop-aws package and write s3a:// instead."
        )


def require_shared(spark: "SparkSession", file: StoragePath) -> None:
    """Refuse a local file that the executors cannot see.

    Each of them would write its parts to its own disk, and Spark would report success.
    """
    from hor_spark.spark.frames import cores, is_one_process

    require_reachable(spark, file.parent)
    if not file.is_local or is_one_process(spark):
        return
    tasks = spark.range(2 * cores(spark), numPartitions=2 * cores(spark))
    seen = tasks.mapInArrow(partial(_sees, os.path.abspath(file.path)), "seen boolean")
    if not all(row.seen for row in seen.collect()):
        raise InputError(
            f"The executors cannot see {file.parent}, which is on this machine only. Give a URI "
            "such as hdfs:///path or s3a://bucket/path, or a folder that all of them mount."
        )
