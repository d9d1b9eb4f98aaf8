"""Small facts about Spark DataFrames that several layers need."""

import json
from collections.abc import Iterator
from contextlib import contextmanager

import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from hor_spark.io.roles import SPARK_SCHEMA

_ARROW_TYPES = {
    T.NullType: pa.null(),
    T.BooleanType: pa.bool_(),
    T.ByteType: pa.int8(),
    T.ShortType: pa.int16(),
    T.IntegerType: pa.int32(),
    T.LongType: pa.int64(),
    T.FloatType: pa.float32(),
    T.DoubleType: pa.float64(),
    T.StringType: pa.string(),
    T.CharType: pa.string(),
    T.VarcharType: pa.string(),
    T.DateType: pa.date32(),
    T.TimestampType: pa.timestamp("us", "UTC"),
    T.TimestampNTZType: pa.timestamp("us"),
}


def named(name: str) -> Column:
    """The column with exactly this name, dots and backticks included."""
    return F.col("`" + name.replace("`", "``") + "`")


def is_connect(spark: SparkSession) -> bool:
    return "connect" in type(spark).__module__


def shuffle_partitions(spark: SparkSession) -> int:
    stated = spark.conf.get("spark.sql.shuffle.partitions") or ""
    return int(stated) if stated.isdigit() else 200  # some platforms say "auto"


@contextmanager
def setting(spark: SparkSession, key: str, value: str) -> Iterator[None]:
    """Change one of the session's settings, and give the session back as it was."""
    before = spark.conf.get(key, None)
    spark.conf.set(key, value)
    try:
        yield
    finally:
        if before is None:
            spark.conf.unset(key)
        else:
            spark.conf.set(key, before)


def arrow_schema(frame: DataFrame) -> pa.Schema:
    """The frame's schema, laid out as Arrow sees a Parquet file that Spark wrote."""
    fields = [pa.field(field.name, _arrow_type(field.dataType)) for field in frame.schema]
    layout = json.dumps(frame.schema.jsonValue())
    return pa.schema(fields, metadata={SPARK_SCHEMA: layout})


def _arrow_type(dtype: T.DataType) -> pa.DataType:
    if isinstance(dtype, T.DecimalType):
        return pa.decimal128(dtype.precision, dtype.scale)
    # Any type that is of no use in a fit can stand for the others.
    return _ARROW_TYPES.get(type(dtype), pa.binary())
