"""Sessionizing, on an even store and on one with a hot user and a hot product."""

import json
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv
from pyspark.sql import SparkSession

from hor_spark import sessionize
from hor_spark.options import StoreOptions
from hor_spark.simulate.store import write_store
from scripts.benchmarks.race import Pair, Race, require
from scripts.benchmarks.tables import Tables

CLICKS, HOT_SHARE, CLICK_FILE = 20_000_000, 0.1, "JD_click_data.csv"


def even_store(spark: SparkSession, tables: Tables, small: bool) -> Path:
    folder = tables.folder / f"store-{tables.size(CLICKS, small)}"
    if not (folder / "truth.json").exists():
        write_store(spark, folder, StoreOptions(clicks=tables.size(CLICKS, small)))
    return folder


def skewed_store(spark: SparkSession, tables: Tables, small: bool) -> Path:
    """One listed user gets a tenth of the clicks and order lines, and so does one product."""
    even = even_store(spark, tables, small)
    folder, generator = even.with_name(f"{even.name}-skewed"), np.random.default_rng(0)
    if (folder / "JD_sku_data.csv").exists():
        return folder
    folder.mkdir(exist_ok=True)
    as_text = csv.ConvertOptions(
        column_types=dict.fromkeys(("user_ID", "sku_ID", "request_time", "order_time"), pa.string())
    )
    orders = csv.read_csv(even / "JD_order_data.csv", convert_options=as_text)
    for name in (CLICK_FILE, "JD_order_data.csv"):
        table = csv.read_csv(even / name, convert_options=as_text)
        for column in ("user_ID", "sku_ID"):
            hot = pc.if_else(
                generator.random(len(table)) < HOT_SHARE, orders[column][0], table[column]
            )
            table = table.set_column(table.column_names.index(column), column, hot)
        with (folder / name).open("wb") as file:
            file.write(f"{','.join(table.column_names)}\n".encode())
            csv.write_csv(table, file, csv.WriteOptions(include_header=False, quoting_style="none"))
    for name in ("JD_user_data.csv", "JD_sku_data.csv"):
        shutil.copy(even / name, folder)
    return folder


def sessionizing(spark: SparkSession, tables: Tables) -> Race:
    skewed_store(spark, tables, False)

    def sort(small: bool) -> None:
        file = even_store(spark, tables, small) / CLICK_FILE
        schema = "sku_ID string, user_ID string, request_time timestamp, channel string"
        clicks = spark.read.csv(str(file), schema, header=True).orderBy("user_ID", "request_time")
        clicks.write.mode("overwrite").parquet(str(tables.folder / "written"))

    def ours(store: Callable[[SparkSession, Tables, bool], Path], small: bool) -> None:
        source = store(spark, tables, small)
        sessionize(source, "jd", spark, output=tables.folder / "visits", rebuild=True)
        audit = json.loads((tables.folder / "visits" / "_audit.json").read_text())
        require(
            audit["views"]["in"] == tables.size(CLICKS, small) and audit["bought"],
            "clicks were lost",
        )

    name, rival, hot = (
        "sessionizing 20M clicks",
        "reading, sorting and writing them",
        "with a hot user and product",
    )
    contenders: dict[str, Callable[[bool], None]] = {
        rival: sort,
        name: partial(ours, even_store),
        hot: partial(ours, skewed_store),
    }
    return Race(contenders, [Pair(name, (rival,), 2.5), Pair(hot, (name,), 1.5)])
