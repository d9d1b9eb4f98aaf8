"""Writing a made-up store in the `jd` layout, with its truth beside it."""

import shutil

from pyspark.sql import DataFrame, SparkSession

from hor_spark.model.records import as_plain
from hor_spark.options import StoreOptions
from hor_spark.progress import step
from hor_spark.simulate import logs
from hor_spark.simulate.truth import Truth, audited_views, store_truth, true_visits
from hor_spark.simulate.world import World
from hor_spark.spark.session import using
from hor_spark.storage.claims import claimed
from hor_spark.storage.places import PathLike, Place, as_json
from hor_spark.storage.sharing import require_shared


def write_store(spark: SparkSession, output: PathLike, options: StoreOptions) -> Truth:
    """Write the store, and return the content of its `truth.json`."""
    with using(spark), claimed(output, "store") as claim:
        require_shared(spark, claim.file)
        return _write_store(spark, claim.folder, options)


def _write_store(spark: SparkSession, folder: Place, options: StoreOptions) -> Truth:
    (folder / "truth.json").remove()
    world = World(spark, options)
    clicks = world.clicks().persist()
    visits = world.visits(clicks).persist()
    try:
        with step("Simulating clicks"):
            _write_csv(logs.click_table(world, clicks), folder / "JD_click_data.csv")
        with step("Simulating orders, users and products"):
            lines = logs.order_lines(world, visits)
            _write_csv(logs.order_table(world, lines), folder / "JD_order_data.csv")
            _write_csv(logs.user_table(world, lines), folder / "JD_user_data.csv")
            _write_csv(logs.item_table(world), folder / "JD_sku_data.csv")
        with step("Writing the truth"):
            file = folder / "truth_visits.parquet"
            true_visits(visits, lines, options).write.mode("overwrite").parquet(file.uri)
            truth_visits = spark.read.parquet(file.pattern)
            truth = store_truth(visits, truth_visits, options)
            _write_csv(audited_views(truth_visits, options), folder / "audited_views.csv")
    finally:
        visits.unpersist()
        clicks.unpersist()
    (folder / "truth.json").replace(as_json(as_plain(truth)))
    return truth


def _write_csv(frame: DataFrame, file: Place) -> None:
    """Write a table as CSV.

    On a local disk the executors' parts are joined into one file. Elsewhere they stay parts.
    """
    if not file.is_local:
        frame.write.mode("overwrite").csv(file.uri, header=True)
        return
    parts = file.parent / f"_{file.name}"
    frame.write.mode("overwrite").csv(parts.uri)
    written = [part for part in parts.children() if part.name.startswith("part-")]
    with open((parts / "whole").path, "wb") as whole:
        whole.write((",".join(frame.columns) + "\n").encode())
        for part in sorted(written, key=lambda part: int(part.name.split("-")[1])):
            with part.open() as piece:
                shutil.copyfileobj(piece, whole)
            part.remove()
    (parts / "whole").move(file)
    parts.remove()
