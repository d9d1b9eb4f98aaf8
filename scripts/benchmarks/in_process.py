"""Fitting without Spark. Every side starts from its own kind of table, already in memory."""

import os
import subprocess
import sys
from collections.abc import Callable
from functools import cache
from tempfile import TemporaryDirectory
from typing import Any

from pyarrow import parquet

from scripts.benchmarks.on_spark import STANDARD, grow
from scripts.benchmarks.race import Pair, Race, require
from scripts.benchmarks.tables import BINS, DEPTH, FEATURES, Tables, draw

CORES = os.cpu_count() or 1


def _loader(tables: Tables, rows: int) -> Callable[[bool], tuple[Any, Any]]:
    @cache
    def load(small: bool) -> tuple[Any, Any]:
        """A pandas DataFrame, and its features as one array."""
        frame = parquet.read_table(
            tables.path(rows, small), columns=[*FEATURES, "t", "y"]
        ).to_pandas()
        return frame, frame[FEATURES].to_numpy()

    load(False)
    return load


def beside_lightgbm(tables: Tables) -> Race:
    import lightgbm

    load = _loader(tables, STANDARD)

    def rival(small: bool) -> None:
        frame, x = load(small)
        settings = {
            "objective": "binary",
            "max_depth": DEPTH,
            "num_leaves": 2**DEPTH,
            "max_bin": BINS,
        }
        booster = lightgbm.train(
            settings | {"num_threads": CORES, "verbose": -1}, lightgbm.Dataset(x, frame.y), 1
        )
        require(
            small or booster.dump_model()["tree_info"][0]["num_leaves"] > 2 ** (DEPTH - 1),
            "LightGBM stopped early",
        )

    contenders = {
        "one LightGBM tree": rival,
        "tree in process": lambda small: grow(load(small)[0], small),
    }
    return Race(contenders, [Pair("tree in process", ("one LightGBM tree",), 1)])


def beside_uplift_trees(tables: Tables) -> Race:
    """None of the three bins for uplift, and the last two grow a single tree on one core."""
    import ydf
    from causalml.inference.tree import UpliftTreeClassifier
    from econml.grf import CausalForest

    load = _loader(tables, STANDARD // 10)

    arms = cache(lambda small: load(small)[0].t.to_numpy().astype(str))
    arms(False)

    def with_ydf(small: bool) -> None:
        frame = load(small)[0]
        learner = ydf.RandomForestLearner(
            label="y",
            uplift_treatment="t",
            task=ydf.Task.CATEGORICAL_UPLIFT,
            num_trees=1,
            max_depth=DEPTH + 1,  # it counts the root
            num_candidate_attributes=-1,
            bootstrap_training_dataset=False,
            compute_oob_performances=False,
            num_threads=CORES,
        )
        nodes = learner.train(frame, verbose=0).num_nodes()
        require(small or nodes > 2**DEPTH, f"YDF's tree has {nodes} nodes")

    def with_causalml(small: bool) -> None:
        frame, x = load(small)
        tree = UpliftTreeClassifier(control_name="0", max_depth=DEPTH)
        tree.fit(x, treatment=arms(small), y=frame.y.to_numpy())
        require(
            small or len(set(tree.predict(x[:5_000])[:, 1])) > 2 ** (DEPTH - 2),
            "causalml stopped early",
        )

    def with_econml(small: bool) -> None:
        frame, x = load(small)
        single = {"n_estimators": 1, "subforest_size": 1, "inference": False, "honest": False}
        forest = CausalForest(**single, max_samples=1.0, max_depth=DEPTH, n_jobs=CORES)
        depth = forest.fit(x, frame.t.to_numpy(), frame.y.to_numpy())[0].get_depth()
        require(small or depth == DEPTH, f"EconML's tree has depth {depth}")

    name = "tree in process, 1M rows"
    rivals = {"YDF": with_ydf, "causalml": with_causalml, "EconML": with_econml}
    return Race(
        {**rivals, name: lambda small: grow(load(small)[0], small)},
        [Pair(name, tuple(rivals), 1 / 20)],
    )


def start_up(tables: Tables) -> Race:
    file = tables.folder / "small.csv"
    draw(2_000, 0).to_pandas().to_csv(file, index=False)

    def python(*arguments: Any, is_first: bool = False) -> Callable[[bool], Any]:
        def call(small: bool) -> None:
            with TemporaryDirectory() as empty:  # as Numba's cache is after an install
                environment = os.environ | ({"NUMBA_CACHE_DIR": empty} if is_first else {})
                command = [sys.executable, *arguments]
                subprocess.run(command, check=True, capture_output=True, env=environment)

        return call

    name, rival = "`hor-spark fit` on a small CSV", "importing pandas and scipy.stats"
    columns = ["--treatment", "t", "--outcome", "y", "--features", ",".join(FEATURES)]
    fit = "-m", "hor_spark", "fit", file, *columns, "--output", tables.folder / "fitted"
    first = "the first one after an install"
    contenders = {
        rival: python("-c", "import pandas, scipy.stats"),
        name: python(*fit),
        first: python(*fit, is_first=True),
    }
    return Race(contenders, [Pair(name, (rival,), 3), Pair(first, (name,), 2)])
