"""Writing a made-up store in the `jd` layout, with its truth beside it."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hor_spark.backends import engine_choice
from hor_spark.backends.database import Database
from hor_spark.io.storage.locks import locked
from hor_spark.io.storage.paths import PathLike, StoragePath, as_json, is_s3
from hor_spark.io.tables.opening import needs_spark
from hor_spark.model.records import as_plain
from hor_spark.options import EngineOptions, StoreOptions
from hor_spark.progress import step
from hor_spark.simulate import logs
from hor_spark.simulate.households import Behaviour, plain_calendar, shopping
from hor_spark.simulate.truth import TrueReturns, Truth, audited_views, store_truth, true_visits
from hor_spark.simulate.world import World
from hor_spark.spark.presence import spark_is_set_up

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

MAX_LOCAL_CLICKS = 10**9  # the most that one machine simulates well


def write_store(
    spark: "SparkSession | None",
    output: PathLike,
    options: StoreOptions,
    engines: EngineOptions | None = None,
) -> Truth:
    """Write the store, and return the content of its `truth.json`. Both engines write the same."""
    engines = engines or EngineOptions(engine="spark" if spark else "auto")
    needs = "the output is not on a local disk" if needs_spark(output) else None
    prefers = f"there are {options.clicks:,} clicks" if options.clicks > MAX_LOCAL_CLICKS else None
    prefers = prefers or (spark_is_set_up() if is_s3(output) else None)
    with (
        engine_choice.opened(
            engine_choice.choose(engines, needs, prefers), engines, spark
        ) as database,
        locked(output, "store") as lock,
        database.holding(),
    ):
        database.require_shared(lock.file)
        return _write_store(database, lock.folder, options)


def _write_store(database: Database, folder: StoragePath, options: StoreOptions) -> Truth:
    (folder / "truth.json").remove()
    world = World(options)
    with step("Simulating clicks"):
        clicks = database.cached(world.clicks())
        database.write_csv(logs.click_table(world, clicks), folder / "JD_click_data.csv")
    with step("Simulating orders, users and products"):
        visits = database.cached(world.visits(clicks))
        lines = database.cached(logs.order_lines(world, visits))
        database.write_csv(logs.order_table(world, lines), folder / "JD_order_data.csv")
        users = logs.listed_users(world, visits, lines)
        database.write_csv(logs.user_table(world, users), folder / "JD_user_data.csv")
        database.write_csv(logs.item_table(world), folder / "JD_sku_data.csv")
    with step("Writing the truth"):
        truth_folder, rows = folder / "truth_visits.parquet", true_visits(visits, users, options)
        truth_folder.remove()
        database.write(rows, truth_folder)
        rows = database.read([truth_folder], like=rows)
        truth = store_truth(database, visits, rows, options)
        database.write_csv(audited_views(rows, options), folder / "audited_views.csv")
    truth = replace(truth, receipts=_write_receipts(database, folder, options))
    (folder / "truth.json").replace(as_json(as_plain(truth)))
    return truth


def _write_receipts(
    database: Database, folder: StoragePath, options: StoreOptions
) -> TrueReturns | None:
    """Write a year of households' receipts, which have nothing to do with the clicks."""
    files = [folder / f"{name}.csv" for name in ("receipts", "products", "households")]
    if not options.household_count:
        for file in files:
            file.remove()
        return None
    with step("Simulating receipts"):
        rng = np.random.default_rng(options.seed)
        store = shopping(rng, options.household_count, Behaviour(), plain_calendar(rng))
        orders = "date, household, product", "product", "household"
        for table, file, order in zip(store[:3], files, orders, strict=True):
            database.write_csv(f"(SELECT * FROM {database.given(table)} ORDER BY {order})", file)
    return TrueReturns(**{name: round(value, 9) for name, value in store.returns().items()})
