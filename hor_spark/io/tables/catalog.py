"""Writing catalog tables. A table property marks ours, and no other table is replaced."""

import re
import secrets

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession

from hor_spark.errors import InputError, first_line
from hor_spark.spark.settings import in_force

_KIND = "hor_spark.kind"  # that property


def check_table(spark: SparkSession, name: str, kind: str) -> bool:
    """Return whether the table exists. Raise if it is not our earlier output of this `kind`."""
    try:
        if not spark.catalog.tableExists(name):
            if namespace := ".".join(_parts(name)[:-1]):
                spark.sql(f"SHOW TABLES IN {namespace} LIKE 'hor'").collect()
            return False
        properties = {row[0]: row[1] for row in spark.sql(f"SHOW TBLPROPERTIES {name}").collect()}
    except AnalysisException as error:
        raise InputError(f"table:{name} cannot be written: {first_line(error)}") from None
    if properties.get(_KIND) != kind:
        raise InputError(
            f"table:{name} exists, and is not a {kind} table of hor-spark. Choose a new name: "
            "this table is not overwritten."
        )
    return True


def write_table(frame: DataFrame, name: str, kind: str, table_format: str | None) -> None:
    spark = frame.sparkSession
    exists = check_table(spark, name, kind)
    provider = table_format or in_force(spark, "spark.sql.sources.default") or "parquet"
    try:
        frame.writeTo(name).using(provider).tableProperty(_KIND, kind).createOrReplace()
        return
    except AnalysisException as error:
        if "REPLACE TABLE" not in str(error):
            raise InputError(f"table:{name} cannot be written: {first_line(error)}") from None
    except Exception as error:
        if "DATA_SOURCE_NOT_FOUND" not in str(error):
            raise
        raise InputError(f"This Spark has no table_format {provider!r}.") from None
    # Plain files in Spark's built-in catalog have no transactions. So write a complete draft table,
    # and then rename it.
    draft, old = (_beside(name, f"{role}_{secrets.token_hex(4)}") for role in ("draft", "old"))
    try:
        frame.writeTo(draft).using(provider).tableProperty(_KIND, kind).create()
        if exists:
            _rename(spark, name, old)
        try:
            _rename(spark, draft, name)
        except Exception:
            if exists:
                _rename(spark, old, name)
            raise
        spark.sql(f"DROP TABLE IF EXISTS {old}")
    except AnalysisException as error:
        raise InputError(f"table:{name} cannot be written: {first_line(error)}") from None
    finally:
        spark.sql(f"DROP TABLE IF EXISTS {draft}")


def _parts(name: str) -> list[str]:
    return re.findall(r"(?:`[^`]*`)+|[^.`]+", name)


def _rename(spark: SparkSession, name: str, to: str) -> None:
    """Rename a table. It stays in its catalog, which the new name must not repeat."""
    spark.sql(f"ALTER TABLE {name} RENAME TO {'.'.join(_parts(to)[-2:])}")


def _beside(name: str, ending: str) -> str:
    return f"{name[:-1]}_{ending}`" if name.endswith("`") else f"{name}_{ending}"
