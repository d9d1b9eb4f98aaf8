"""Helpers for DataFrames and sessions that work alike on Spark 3.5, 4 and Connect."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from hor_spark.model.roles import SPARK_SCHEMA

# The Arrow type of each Spark type that a fit can use. Decimals are handled separately.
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
    T.DayTimeIntervalType: pa.duration("us"),
}


def named(name: str) -> Column:
    """Return the column with exactly this name, dots and backticks included."""
    return F.col("`" + name.replace("`", "``") + "`")


def is_connect(spark: SparkSession) -> bool:
    return "connect" in type(spark).__module__


def is_one_process(spark: SparkSession) -> bool:
    """Return whether this is local mode, in which the driver's machine runs every task."""
    return not is_connect(spark) and str(spark.sparkContext.master).partition("[")[0] == "local"


def cores(spark: SparkSession) -> int:
    """Return the number of cores. Connect does not tell, so there it is a guess."""
    return 8 if is_connect(spark) else spark.sparkContext.defaultParallelism


def to_arrow(frame: DataFrame) -> pa.Table:
    """Return a small result, collected as an Arrow table."""
    if hasattr(type(frame), "toArrow"):
        return frame.toArrow()
    from pyspark.sql.pandas.types import to_arrow_schema

    legacy_frame: Any = frame
    if is_connect(frame.sparkSession):
        return legacy_frame._to_table()[0]
    batches = legacy_frame._collect_as_arrow()
    return pa.Table.from_batches(batches, None if batches else to_arrow_schema(frame.schema))


def from_arrow(spark: SparkSession, table: pa.Table, schema: T.StructType) -> DataFrame:
    if hasattr(DataFrame, "toArrow"):
        return spark.createDataFrame(table, schema)
    # Spark 3.5 would go through pandas, which has no null for numbers.
    from pyspark.sql.pandas.types import to_arrow_schema

    arrow_layout = to_arrow_schema(schema)
    parts = table.cast(arrow_layout, safe=False).to_batches(50_000)

    def unpack(rows: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for part in (part for batch in rows for part in batch.column(0)):
            yield pa.ipc.read_record_batch(pa.py_buffer(part.as_py()), arrow_layout)

    packed = [(bytearray(part.serialize().to_pybytes()),) for part in parts]
    return spark.createDataFrame(packed, "part binary").mapInArrow(unpack, schema)


def query(sql: str, source: DataFrame) -> DataFrame:
    """Return the result of `sql`, in which {source} stands for the frame. Other braces stay."""
    escaped = sql.replace("{", "{{").replace("}", "}}").replace("{{source}}", "{source}")
    return resolved(source.sparkSession.sql(escaped, source=source))


def resolved(frame: DataFrame) -> DataFrame:
    """Analyze the frame now and return it. Spark Connect would raise errors only at first use."""
    _ = frame.schema
    return frame


def arrow_schema(frame: DataFrame) -> pa.Schema:
    """Return the frame's schema, laid out as Arrow sees a Parquet file that Spark wrote."""
    fields = [pa.field(field.name, _arrow_type(field.dataType)) for field in frame.schema]
    spark_json = json.dumps(frame.schema.jsonValue())
    return pa.schema(fields, metadata={SPARK_SCHEMA: spark_json})


def _arrow_type(dtype: T.DataType) -> pa.DataType:
    if isinstance(dtype, T.DecimalType):
        return pa.decimal128(dtype.precision, dtype.scale)
    # A fit can use none of the other types, so binary stands for them all.
    return _ARROW_TYPES.get(type(dtype), pa.binary())
