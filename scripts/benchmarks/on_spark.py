"""Fitting and scoring on Spark."""

from collections.abc import Callable
from functools import partial
from typing import Any

from pyspark.ml.classification import DecisionTreeClassifier, RandomForestClassifier
from pyspark.ml.feature import VectorAssembler
from pyspark.sql import DataFrame, SparkSession

from hor_spark import HORForest, HORTree, RobustHORTree
from scripts.benchmarks.race import Pair, Race, require
from scripts.benchmarks.tables import BINS, DEPTH, FEATURES, Tables

STANDARD, FOREST_ROWS, LARGE, TREES = 10_000_000, 2_000_000, 100_000_000, 20
SHAPE: dict[str, Any] = {"outcome": "y", "features": FEATURES, "max_depth": DEPTH, "max_bins": BINS}
TRIED = 4  # features at a forest's node: MLlib's default, the root of their number
# A budget this small lets the true splits stand, so that the robust tree grows all its levels.
BELIEF: dict[str, Any] = {"treatment": "hidden", "reference": "flat", "share": 0.5, "gamma": 1e-5}


def grow(data: Any, small: bool, estimator: Any = HORTree, **options: Any) -> Any:
    model = estimator(**SHAPE | {"treatment": "t"} | options).fit(data)
    if estimator is HORForest:
        depth, leaves = model.tree.flat()[0].depth, min(len(t.shares) for t in model.tree.trees)
    else:
        paths = [len(path) for _, path in model.tree.walk()]
        depth, leaves = max(paths), (len(paths) + 1) // 2
    require(small or (depth == DEPTH and leaves > 2 ** (DEPTH - 2)), f"ours has {leaves} leaves")
    return model


def _vectors(spark: SparkSession, path: str) -> DataFrame:
    return VectorAssembler(inputCols=FEATURES, outputCol="features").transform(
        spark.read.parquet(path)
    )


def beside_mllib(precision: str, spark: SparkSession, tables: Tables) -> Race:
    def from_path(small: bool) -> None:
        grow(tables.path(STANDARD, small, precision), small, engine="spark")

    def from_frame(small: bool) -> None:
        grow(spark.read.parquet(tables.path(STANDARD, small, precision)), small)

    def mllib(small: bool) -> None:
        tree = DecisionTreeClassifier(labelCol="y", maxDepth=DEPTH, maxBins=BINS)
        depth = tree.fit(_vectors(spark, tables.path(STANDARD, small, precision))).depth
        require(small or depth == DEPTH, f"MLlib's tree has depth {depth}")

    tables.path(STANDARD, precision=precision)
    race = Race({(rival := f"MLlib's tree, {precision}s"): mllib}, [])
    for source, ours, most in (("Parquet path", from_path, 10), ("DataFrame", from_frame, 4)):
        race.contenders[name := f"a tree from a {source}, {precision}s"] = ours
        race.pairs.append(Pair(name, (rival,), 1 / most))
    return race


def trees(spark: SparkSession, tables: Tables) -> Race:
    tables.path(STANDARD), tables.path(LARGE)

    def ours(rows: int = STANDARD, **options: Any) -> Callable[[bool], None]:
        return lambda small: grow(tables.path(rows, small), small, engine="spark", **options)

    robust = partial(ours, estimator=RobustHORTree, **BELIEF)
    plain, given = "tree from a Parquet path", "R-HOR, score given"
    contenders = {
        plain: ours(),
        given: robust(score_column="score"),
        "R-HOR, score learned": robust(),
        "R-HOR, 1,600 scenarios": robust(score_column="score", scenarios=1_600),
        "tree with `cluster`": ours(cluster="user"),
        "tree on 100M rows": ours(LARGE),
    }
    beside = [(plain, 2), (plain, 4), (given, 1.1), (plain, 2), (plain, 11)]
    pairs = [
        Pair(name, (other,), most)
        for name, (other, most) in zip(list(contenders)[1:], beside, strict=True)
    ]
    return Race(contenders, pairs)


def forests(spark: SparkSession, tables: Tables) -> Race:
    tables.path(FOREST_ROWS)

    def ours(small: bool) -> None:
        grow(
            tables.path(FOREST_ROWS, small),
            small,
            HORForest,
            trees=TREES,
            engine="spark",
            max_features=TRIED,
        )

    def mllib(small: bool) -> None:
        forest = RandomForestClassifier(labelCol="y", numTrees=TREES, maxDepth=DEPTH, maxBins=BINS)
        depth = max(
            t.depth for t in forest.fit(_vectors(spark, tables.path(FOREST_ROWS, small))).trees
        )
        require(small or depth == DEPTH, f"MLlib's forest has depth {depth}")

    name, rival = "forest of 20 trees, 2M rows", "MLlib forest"
    return Race({rival: mllib, name: ours}, [Pair(name, (rival,), 1 / 3)])


def doses(spark: SparkSession, tables: Tables) -> Race:
    tables.path(STANDARD)

    def ours(small: bool, **options: Any) -> None:
        grow(tables.path(STANDARD, small), small, engine="spark", **options)

    name, plain = "slope tree", "tree from a Parquet path"
    contenders: dict[str, Callable[[bool], None]] = {
        plain: ours,
        name: partial(ours, treatment="dose", effect="slope"),
    }
    return Race(contenders, [Pair(name, (plain,), 2)])


def intervals(spark: SparkSession, tables: Tables) -> Race:
    """A fit is the same with and without intervals, so only scoring is timed."""
    forest = grow(tables.path(FOREST_ROWS), False, HORForest, max_features=TRIED, engine="spark")

    def score(small: bool, intervals: bool = False) -> None:
        rows = spark.read.parquet(tables.path(FOREST_ROWS, small))
        forest.transform(rows, intervals=intervals).write.mode("overwrite").format("noop").save()

    name, plain = "scoring 2M rows with intervals, 100 trees", "without them"
    return Race({plain: score, name: partial(score, intervals=True)}, [Pair(name, (plain,), 1.5)])


def scoring(spark: SparkSession, tables: Tables) -> Race:
    model = grow(tables.path(STANDARD), False, engine="spark")

    def write(change: Callable[[DataFrame], DataFrame], small: bool) -> None:
        rows = change(spark.read.parquet(tables.path(STANDARD, small)))
        rows.write.mode("overwrite").parquet(str(tables.folder / "written"))

    name, rival = "scoring a tree to Parquet", "copying the table"
    contenders: dict[str, Callable[[bool], None]] = {
        rival: partial(write, lambda rows: rows),
        name: partial(write, model.transform),
    }
    return Race(contenders, [Pair(name, (rival,), 1.3)])
