"""Arrow's types and typed text, as Spark holds them."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import pyarrow as pa
from pyspark import cloudpickle
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema
from pyspark.sql.types import StructType

from hor_spark.engine.spark import SparkSource
from hor_spark.io.tables import spelled
from hor_spark.io.tables.casting import cast
from hor_spark.io.tables.request import Use
from hor_spark.io.tables.survey import DURATION, Survey
from hor_spark.io.tables.text_types import Clues, Spelling, choose
from hor_spark.model.roles import Roles
from hor_spark.model.spellings import BLANK, PADDING
from hor_spark.model.values import is_text
from hor_spark.spark.frames import named

cloudpickle.register_pickle_by_value(spelled)  # so sessionizing needs no hor-spark on executors


def spark_type(dtype: pa.DataType) -> pa.DataType:
    """Return the nearest type that Spark has. It keeps times to the microsecond."""
    types = pa.types
    if types.is_dictionary(dtype) or isinstance(dtype, pa.BaseExtensionType):
        return spark_type(dtype.value_type if types.is_dictionary(dtype) else dtype.storage_type)
    if types.is_struct(dtype):
        return pa.struct({own.name: spark_type(own.type) for own in dtype})
    if types.is_map(dtype):
        return pa.map_(spark_type(dtype.key_type), spark_type(dtype.item_type))
    if hasattr(dtype, "value_type"):
        return pa.list_(spark_type(dtype.value_type))
    nearest = {
        pa.timestamp("us", "UTC" if getattr(dtype, "tz", None) else None): types.is_timestamp(
            dtype
        ),
        pa.duration("us"): types.is_duration(dtype),
        pa.date32(): types.is_date(dtype),
        pa.decimal128(20): dtype == pa.uint64(),
        pa.int64(): types.is_unsigned_integer(dtype),
        pa.float32(): types.is_float16(dtype),
        pa.string(): is_text(dtype) or types.is_time(dtype) or types.is_decimal256(dtype),
        pa.binary(): types.is_large_binary(dtype) or types.is_fixed_size_binary(dtype),
    }
    return next((own for own, applies in nearest.items() if applies), dtype)


def for_spark(table: pa.Table) -> pa.Table:
    columns = [cast(column, spark_type(column.type), safe=False) for column in table.columns]
    return pa.table(columns, names=table.column_names)


def spark_schema(schema: pa.Schema) -> StructType:
    """Return it for Spark, which left to itself would place zoneless times in the session's."""
    nearest = pa.schema([(own.name, spark_type(own.type)) for own in schema])
    return from_arrow_schema(nearest, prefer_timestamp_ntz=True)


def spark_layout(schema: pa.Schema, roles: Roles | None) -> str:
    """Return the schema in Spark's JSON, which is where a table records its roles."""
    layout = spark_schema(schema).jsonValue()
    for column in layout["fields"]:
        if roles and column["name"] == roles.outcome:
            column["metadata"] = roles.as_metadata()
    return json.dumps(layout)


def stated(text: Column) -> Column:
    """Return the text, and null where it spells "missing"."""
    return F.when(~F.lower(F.btrim(text, F.lit(PADDING))).isin(*sorted(BLANK)), text)


def text_function(reading: Callable[[pa.Array], pa.Array]) -> Any:
    """Return the very reading of the in-process engine as a UDF. Nulls cost next to nothing."""

    def read(texts: Any) -> Any:
        values = pa.array(texts, pa.string()).dictionary_encode()
        return reading(values.dictionary).take(values.indices).to_pandas()

    as_udf: Any = F.pandas_udf
    return as_udf(lambda texts: read(texts), "string")  # Spark would judge the annotations


def spelled_as(spelling: Spelling | None, text: Column) -> Column:
    if not spelling or spelling.dtype == "void":
        return F.lit(None) if spelling else text
    text = stated(text) if spelling.has_blanks else text
    plain = text_function(spelled.READINGS[spelling.reading])(text) if spelling.reading else text
    if spelling.dtype == DURATION:
        return F.expr("INTERVAL '0 00:00:00.000001' DAY TO SECOND") * plain.cast("long")
    return plain.cast(spelling.dtype)


@dataclass
class _Surveys:
    by_column: dict[str, Survey]

    @classmethod
    def of(cls, uses: Mapping[str, Use], text: pa.Table) -> "_Surveys":
        return cls(
            {
                name: Survey.of(text[name].cast(pa.string()).combine_chunks(), use)
                for name, use in uses.items()
            }
        )

    def merge(self, other: Self) -> Self:
        for name, survey in self.by_column.items():
            survey.merge(other.by_column[name])
        return self


def _surveys(frame: DataFrame, uses: Mapping[str, Use]) -> dict[str, Survey]:
    """Return what the values of these columns of text allow, from one pass."""
    found = SparkSource(frame).summarize(list(uses), partial(_Surveys.of, uses)) if uses else None
    return found.by_column if found else {}


def with_types(
    frame: DataFrame, uses: Mapping[str, Use], clues: Clues, known: Mapping[str, Survey] = {}
) -> DataFrame:
    """Return the frame, each of these columns of text as the first type of all its values."""
    found = {**_surveys(frame, {n: use for n, use in uses.items() if n not in known}), **known}
    chosen = {
        name: choose(found[name], name, use, clues) for name, use in uses.items() if name in found
    }
    return frame.select(
        [
            spelled_as(chosen[n], named(n)).alias(n) if chosen.get(n) else named(n)
            for n in frame.columns
        ]
    )
