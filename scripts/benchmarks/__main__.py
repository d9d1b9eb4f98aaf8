"""Time hor-spark beside its peers, and print a table of the ratios.

The sides of a pair share the cores, the depth and, where they have any, the bins. After a warm-up
they take turns, and the median counts. Each checks that it grew its tree. The tables take 18 GB.
"""

import argparse
import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path

from pyspark.sql import SparkSession

from hor_spark.spark.session import get_spark
from scripts.benchmarks import calls, clickstream, fits, in_process, on_spark, scoring, shelf
from scripts.benchmarks.race import Race
from scripts.benchmarks.tables import Tables

IN_PROCESS: dict[str, Callable[[Tables], Race]] = {
    "start-up": in_process.start_up,
    "lightgbm": in_process.beside_lightgbm,
    "uplift": in_process.beside_uplift_trees,
    "fits": partial(fits.beside_peers, fits.LARGE),
    "small-fits": partial(fits.beside_peers, fits.SMALL),
    "duckdb": clickstream.in_process,
    "hot-keys": clickstream.hot_keys,
    "calls": partial(calls.every_call, fits.LARGE, None),
    "small-calls": partial(calls.every_call, fits.SMALL, None),
    "spilling": clickstream.spilling,
    "streaming": scoring.from_the_command_line,
}
ON_SPARK: dict[str, Callable[[SparkSession, Tables], Race]] = {
    "mllib": partial(on_spark.beside_mllib, "single"),
    "mllib-doubles": partial(on_spark.beside_mllib, "double"),
    "spark-calls": partial(calls.every_call, fits.LARGE),
    "small-spark-calls": partial(calls.every_call, fits.SMALL),
    "trees": on_spark.trees,
    "forests": on_spark.forests,
    "doses": on_spark.doses,
    "intervals": on_spark.intervals,
    "scoring": on_spark.scoring,
    "sessionizing": clickstream.on_spark,
    "other-stores": clickstream.other_stores_on_spark,
    "nightly": clickstream.nightly,
    "shelf": shelf.witnesses,
    "hot-product": shelf.hot_product,
}


def main() -> None:
    names = [*IN_PROCESS, *ON_SPARK]
    parser = argparse.ArgumentParser("scripts/benchmark", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--scale", type=float, default=1, help="factor on all numbers of rows")
    parser.add_argument(
        "--folder", type=Path, default=Path("data/benchmark"), help="for the tables"
    )
    parser.add_argument(
        "--memory", default="4g", help="of Spark's driver, which is also its executor"
    )
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    tables, all_met = Tables(arguments.folder.absolute(), arguments.scale), True
    logging.getLogger("hor_spark").setLevel(logging.ERROR)
    print("| ours | beside | target | measured |\n|---|---|---|---|")
    for name in arguments.only:
        if name in IN_PROCESS:
            race = IN_PROCESS[name](tables)
        else:
            race = ON_SPARK[name](get_spark({"spark.driver.memory": arguments.memory}), tables)
        seconds = race.run(arguments.repeats)
        for row, met in (pair.row(seconds) for pair in race.pairs):
            print(row, flush=True)
            all_met &= met
    raise SystemExit(0 if all_met else "A target was missed.")


main()
