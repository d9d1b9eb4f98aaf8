"""The benchmark's stores. They are written once, and kept for later runs."""

import shutil
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from hor_spark.options import EngineOptions, StoreOptions
from hor_spark.simulate.store import write_store
from scripts.benchmarks.tables import Tables

HOT_SHARE, _COPIES = 0.1, 5
LOGS = {"JD_click_data.csv": "request_time", "JD_order_data.csv": "order_time"}  # and their times
_AS_TEXT = csv.ConvertOptions(
    column_types=dict.fromkeys(("user_ID", "sku_ID", *LOGS.values()), pa.string())
)


def even_store(tables: Tables, clicks: int, small: bool = False) -> Path:
    clicks = tables.size(clicks, small)
    folder = tables.folder / f"store-{clicks}"
    if not (folder / "truth.json").exists():
        write_store(None, folder, StoreOptions(clicks=clicks), EngineOptions(engine="local"))
    return folder


def shelf_store(tables: Tables, clicks: int, small: bool = False) -> Path:
    """Its discounts hold for all who see a product on a day, so witnesses can read them."""
    clicks = tables.size(clicks, small)
    folder = tables.folder / f"shelf-store-{clicks}"
    if not (folder / "truth.json").exists():
        store = StoreOptions(clicks=clicks, discount_per="shelf")
        write_store(None, folder, store, EngineOptions(engine="local"))
    return folder


def skewed_store(tables: Tables, clicks: int, small: bool = False) -> Path:
    """One listed user gets a tenth of the clicks and order lines, and so does one product."""
    even = even_store(tables, clicks, small)
    folder, generator = even.with_name(f"{even.name}-skewed"), np.random.default_rng(0)
    if (folder / "JD_sku_data.csv").exists():
        return folder
    folder.mkdir(exist_ok=True)
    orders = csv.read_csv(even / "JD_order_data.csv", convert_options=_AS_TEXT)
    for name in LOGS:
        table = csv.read_csv(even / name, convert_options=_AS_TEXT)
        for column in ("user_ID", "sku_ID"):
            hot = pc.if_else(
                generator.random(len(table)) < HOT_SHARE, orders[column][0], table[column]
            )
            table = table.set_column(table.column_names.index(column), column, hot)
        _write(table, folder / name)
    return _with_side_tables(folder, even)


def daily_store(tables: Tables, clicks: int, small: bool = False) -> Path:
    """Each log is a folder with a file for each day, as a nightly export leaves them."""
    even = even_store(tables, clicks, small)
    folder = even.with_name(f"{even.name}-daily")
    if (folder / "JD_sku_data.csv").exists():
        return folder
    for name, time in LOGS.items():
        table = csv.read_csv(even / name, convert_options=_AS_TEXT)
        dates = pc.utf8_slice_codeunits(table[time], 0, 10)
        (folder / name).mkdir(parents=True, exist_ok=True)
        for date in pc.unique(dates):
            _write(table.filter(pc.equal(dates, date)), folder / name / f"{date}.csv")
    return _with_side_tables(folder, even)


def repeated_store(tables: Tables, clicks: int, small: bool = False) -> Path:
    """A store of a fifth of the clicks, five times over with other users and orders."""
    even = even_store(tables, clicks // _COPIES, small)
    folder = even.with_name(f"{even.name}-repeated")
    if (folder / "JD_sku_data.csv").exists():
        return folder
    folder.mkdir(exist_ok=True)
    for name in (*LOGS, "JD_user_data.csv"):
        rows = duckdb.read_csv(str(even / name), all_varchar=True)
        others = ", ".join(
            f"if({own} = '-', '-', {own} || copy) AS {own}"
            for own in {"user_ID", "order_ID"}.intersection(rows.columns)
        )
        copies = rows.cross(duckdb.table_function("range", [_COPIES]).select("range AS copy"))
        copies.select(f"* EXCLUDE (copy) REPLACE ({others})").to_csv(str(folder / name))
    shutil.copy(even / "JD_sku_data.csv", folder)
    return folder


def _write(table: pa.Table, path: Path) -> None:
    with path.open("wb") as file:
        file.write(f"{','.join(table.column_names)}\n".encode())
        csv.write_csv(table, file, csv.WriteOptions(include_header=False, quoting_style="none"))


def _with_side_tables(folder: Path, even: Path) -> Path:
    for name in ("JD_user_data.csv", "JD_sku_data.csv"):
        shutil.copy(even / name, folder)
    return folder
