"""What a fit holds and moves, step by step."""

import argparse
import logging
import resource
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from hor_spark import HORTree
from hor_spark.spark.session import get_spark
from scripts.benchmarks.on_spark import STANDARD, grow
from scripts.benchmarks.tables import Tables

WIDE_ROWS, WIDE_FEATURES, WIDE_DEPTH = 200_000, 500, 10


class Meter(logging.Handler):
    """After each step, prints the shuffled bytes and the blocks' size in memory and on disk."""

    def __init__(self, context: Any, spool: Path) -> None:
        super().__init__()
        self._context, self._spool, self._shuffled = context, spool, 0

    def held(self) -> list[int]:
        stored = list(self._context.getRDDStorageInfo())
        spooled = sum(file.stat().st_size for file in self._spool.glob("hor-spark-*/*/*"))
        return [
            sum(own.memSize() for own in stored),
            spooled + sum(own.diskSize() for own in stored),
        ]

    def emit(self, record: logging.LogRecord) -> None:
        if hasattr(record, "seconds"):
            self._context.listenerBus().waitUntilEmpty()
            total = self._context.statusStore().executorSummary("driver").totalShuffleWrite()
            sizes = " | ".join(f"{n / 1e6:,.2f}" for n in (total - self._shuffled, *self.held()))
            print(f"| {record.getMessage()} | {sizes} |", flush=True)
            self._shuffled = total


def wide_table(folder: Path) -> Path:
    file, generator = folder / "wide.parquet", np.random.default_rng(0)
    if not file.exists():
        columns = {f"x{j}": generator.random(WIDE_ROWS, np.float32) for j in range(WIDE_FEATURES)}
        roles = {name: generator.integers(0, 2, WIDE_ROWS) for name in "ty"}
        parquet.write_table(pa.table(columns | roles), file, WIDE_ROWS // 4)
    return file


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=STANDARD)
    parser.add_argument("--wide", action="store_true", help="500 features at depth 10 instead")
    parser.add_argument("--folder", type=Path, default=Path("data/benchmark"))
    parser.add_argument("--memory", default="2g", help="of the JVM")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    spark: Any = get_spark({"spark.driver.memory": arguments.memory})
    tempfile.tempdir = str(
        spool := arguments.folder.absolute()
    )  # where local mode keeps its blocks
    meter, log = Meter(spark.sparkContext._jsc.sc(), spool), logging.getLogger("hor_spark")
    log.addHandler(meter)
    log.setLevel(logging.INFO)
    print("| step | MB shuffled | MB in memory | MB on disk |\n|---|---|---|---|")
    if arguments.wide:
        # Every node splits near its middle, so that all ten levels fill.
        options = {"preset": "paper", "p_max": 1, "min_share": 0.3, "max_depth": WIDE_DEPTH}
        tree = HORTree(treatment="t", outcome="y", features="all", engine="spark", **options)
        model = tree.fit(wide_table(arguments.folder))
    else:
        model = grow(Tables(arguments.folder, 1).path(arguments.rows), False, engine="spark")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(f"{model!r}. Python peaked at {peak:,.0f} MB, and {sum(meter.held())} bytes stay held.")


if __name__ == "__main__":
    main()
