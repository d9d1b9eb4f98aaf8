"""Converting Arrow types to Spark's, and parsing the text columns of a Spark DataFrame."""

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
from hor_spark.io.tables.text_profile import DURATION, TextProfile
from hor_spark.io.tables.text_types import Clues, Conversion, choose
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
        return pa.struct({field.name: spark_type(field.type) for field in dtype})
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
    return next((candidate for candidate, applies in nearest.items() if applies), dtype)


def for_spark(table: pa.Table) -> pa.Table:
    columns = [cast(column, spark_type(column.type), safe=False) for column in table.columns]
    return pa.table(columns, names=table.column_names)


def spark_schema(schema: pa.Schema) -> StructType:
    """Convert an Arrow schema. Zoneless times stay zoneless, whatever the session's time zone."""
    nearest = pa.schema([(field.name, spark_type(field.type)) for field in schema])
    return from_arrow_schema(nearest, prefer_timestamp_ntz=True)


def spark_layout(schema: pa.Schema, roles: Roles | None) -> str:
    """Return the schema in Spark's JSON, which is where a table records its roles."""
    layout = spark_schema(schema).jsonValue()
    for column in layout["fields"]:
        if roles and column["name"] == roles.outcome:
            column["metadata"] = roles.as_metadata()
    return json.dumps(layout)


def null_if_blank(text: Column) -> Column:
    """Return the text, and null where it spells "missing"."""
    return F.when(~F.lower(F.btrim(text, F.lit(PADDING))).isin(*sorted(BLANK)), text)


def text_function(parser: Callable[[pa.Array], pa.Array]) -> Any:
    """Return a parser of the in-process engine as a UDF. Nulls cost next to nothing."""

    def read(texts: Any) -> Any:
        values = pa.array(texts, pa.string()).dictionary_encode()
        return parser(values.dictionary).take(values.indices).to_pandas()

    as_udf: Any = F.pandas_udf
    return as_udf(lambda texts: read(texts), "string")  # Spark would inspect `read`'s annotations


def _converted_column(conversion: Conversion | None, text: Column) -> Column:
    if not conversion or conversion.dtype == "void":
        return F.lit(None) if conversion else text
    text = null_if_blank(text) if conversion.has_blanks else text
    plain = text_function(spelled.PARSERS[conversion.parser])(text) if conversion.parser else text
    if conversion.dtype == DURATION:
        return F.expr("INTERVAL '0 00:00:00.000001' DAY TO SECOND") * plain.cast("long")
    return plain.cast(conversion.dtype)


@dataclass
class _Profiles:
    by_column: dict[str, TextProfile]

    @classmethod
    def of(cls, uses: Mapping[str, Use], text: pa.Table) -> "_Profiles":
        return cls(
            {
                name: TextProfile.of(text[name].cast(pa.string()).combine_chunks(), use)
                for name, use in uses.items()
            }
        )

    def merge(self, other: Self) -> Self:
        for name, profile in self.by_column.items():
            profile.merge(other.by_column[name])
        return self


def _profiles(frame: DataFrame, uses: Mapping[str, Use]) -> dict[str, TextProfile]:
    """Return the profiles of these text columns, from one pass."""
    profiles = (
        SparkSource(frame).summarize(list(uses), partial(_Profiles.of, uses)) if uses else None
    )
    return profiles.by_column if profiles else {}


def with_types(
    frame: DataFrame, uses: Mapping[str, Use], clues: Clues, known: Mapping[str, TextProfile] = {}
) -> DataFrame:
    """Return the frame, with each text column in `uses` as the first type that fits all its values.

    `known` has the profiles that need no pass over the rows.
    """
    profiles = {**_profiles(frame, {n: use for n, use in uses.items() if n not in known}), **known}
    conversions = {
        name: choose(profiles[name], name, use, clues)
        for name, use in uses.items()
        if name in profiles
    }
    return frame.select(
        [
            _converted_column(conversions[n], named(n)).alias(n) if conversions.get(n) else named(n)
            for n in frame.columns
        ]
    )
