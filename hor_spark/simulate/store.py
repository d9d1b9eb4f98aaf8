"""Writing a made-up store in the `jd` layout, with its truth beside it."""

import shutil
from pathlib import Path
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from hor_spark.io.files import PathLike, spark_uri
from hor_spark.io.runs import as_json, claim_output, replace_file
from hor_spark.options import StoreOptions
from hor_spark.progress import step
from hor_spark.simulate import logs
from hor_spark.simulate.truth import audited_views, true_segments, true_visits
from hor_spark.simulate.world import World


def write_store(spark: SparkSession, output: PathLike, options: StoreOptions) -> dict[str, Any]:
    """Write the store, and return the content of its `truth.json`."""
    folder = claim_output(output, "store")
    (folder / "truth.json").unlink(missing_ok=True)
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
            uri = spark_uri(folder / "truth_visits.parquet")
            true_visits(visits, lines).write.mode("overwrite").parquet(uri)
            truth_visits = spark.read.parquet(uri)
            segments = true_segments(truth_visits, options)
            _write_csv(audited_views(truth_visits, options), folder / "audited_views.csv")
    finally:
        visits.unpersist()
        clicks.unpersist()
    truth = {"options": options.model_dump(mode="json"), "segments": segments}
    replace_file(folder / "truth.json", as_json(truth))
    return truth


def _write_csv(frame: DataFrame, file: Path) -> None:
    """Executors write the parts, whose bytes are then streamed into the layout's single file."""
    parts = file.with_name(f"_{file.stem}")
    frame.write.mode("overwrite").csv(spark_uri(parts))
    with file.open("wb") as whole:
        whole.write((",".join(frame.columns) + "\n").encode())
        for part in sorted(parts.glob("part-*"), key=lambda part: int(part.name.split("-")[1])):
            with part.open("rb") as piece:
                shutil.copyfileobj(piece, whole)
            part.unlink()
    shutil.rmtree(parts)
