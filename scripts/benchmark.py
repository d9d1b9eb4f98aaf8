"""Time our tree beside MLlib's DecisionTreeClassifier, on the same Parquet files and session.

    source scripts/env
    python scripts/benchmark.py

Each contender runs once to warm the JVM, on a tenth of the rows. They then alternate, and the
table gives the median. Run nothing else meanwhile.
"""

import argparse
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import parquet
from pyspark.ml.classification import DecisionTreeClassifier
from pyspark.ml.feature import VectorAssembler
from pyspark.sql import SparkSession

from hor_spark import HORTree
from hor_spark.session import get_spark

FEATURES = [f"x{j}" for j in range(15)]
DEPTH, BINS, FILES = 6, 64, 10
TARGET = 2.5


def write_table(folder: Path, rows: int) -> None:
    """Six features each shift the log odds ratio, so that every node has a real split."""
    folder.mkdir()
    generator = np.random.default_rng(0)
    for part in range(FILES):
        x = generator.normal(size=(len(FEATURES), rows // FILES))
        treated = generator.integers(0, 2, x.shape[1:])
        log_ratio = 0.25 * np.sign(x[:DEPTH]).sum(axis=0)
        chance = 1 / (1 + np.exp(1 - 0.3 * x[DEPTH] - treated * log_ratio))
        bought = generator.binomial(1, chance, x.shape[1:])
        columns = dict(zip(FEATURES, x, strict=True))
        table = pa.table(columns | {"t": treated.astype(np.int32), "y": bought.astype(np.int32)})
        parquet.write_table(table, folder / f"part-{part}.parquet")


def ours(data: object) -> tuple[int, int]:
    tree = HORTree(
        treatment="t",
        outcome="y",
        features=FEATURES,
        max_depth=DEPTH,
        max_bins=BINS,
        engine="spark",
    )
    summary = tree.fit(data).summary()
    return 1 + max(split["depth"] for split in summary["splits"]), len(summary["segments"])


def mllib(spark: SparkSession, path: str) -> tuple[int, int]:
    rows = VectorAssembler(inputCols=FEATURES, outputCol="features").transform(
        spark.read.parquet(path)
    )
    model = DecisionTreeClassifier(labelCol="y", maxDepth=DEPTH, maxBins=BINS).fit(rows)
    return model.depth, (model.numNodes + 1) // 2


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    spark = get_spark({"spark.driver.memory": "2g"})
    contenders: dict[str, Callable[[str], tuple[int, int]]] = {
        "MLlib DecisionTreeClassifier": lambda path: mllib(spark, path),
        "HORTree from a Parquet path": ours,
        "HORTree from a DataFrame": lambda path: ours(spark.read.parquet(path)),
    }
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    shapes = {}
    with tempfile.TemporaryDirectory() as scratch:
        small, large = Path(scratch, "small"), Path(scratch, "large")
        write_table(small, arguments.rows // 10)
        write_table(large, arguments.rows)
        for contender in contenders.values():
            contender(str(small))
        for _ in range(arguments.repeats):
            for name, contender in contenders.items():
                started = time.perf_counter()
                shapes[name] = contender(str(large))
                seconds[name].append(time.perf_counter() - started)

    medians = {name: statistics.median(times) for name, times in seconds.items()}
    baseline, *others = medians.values()
    print(f"{arguments.rows:,} rows, {spark.sparkContext.defaultParallelism} cores")
    print(f"{'':30}{'seconds':>8}{'speed':>8}{'depth':>7}{'leaves':>8}  runs")
    for name, median in medians.items():
        (depth, leaves), runs = shapes[name], ", ".join(f"{s:.1f}" for s in seconds[name])
        print(f"{name:30}{median:8.1f}{baseline / median:7.1f}x{depth:7}{leaves:8}  {runs}")
    if any(depth != DEPTH for depth, _ in shapes.values()):
        raise SystemExit(f"A tree did not reach depth {DEPTH}, so the times do not compare.")
    if baseline / max(others) < TARGET:
        raise SystemExit(f"The target of {TARGET}x was missed.")


if __name__ == "__main__":
    main()
