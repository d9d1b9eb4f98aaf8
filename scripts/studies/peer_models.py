"""Each tool as one function: training rows, new rows and a setting in, the new rows' effects out.

An effect is a difference in purchase rate, the one scale that all of them have. For tools that take
no categories, a forest gets a 0/1 column for each, and a tree gets each category's training effect,
so that one cut can part any set of them.
"""

import os
import subprocess
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from hor_spark import HORForest, HORTree

Frame = Any
Tool = Callable[[Frame, Frame, int], Any]
DEFAULT, TREES, SMALLEST_LEAF = -1, 100, 100


def _numeric(forest: bool, train: Frame, new: Frame) -> tuple[Frame, Frame]:
    both = pd.concat([train[list(new)], new])
    for name in [] if forest else both.select_dtypes(exclude="number"):
        rates = train.pivot_table("y", name, "t")
        both[name] = both[name].map(rates[1] - rates[0])
    both = pd.get_dummies(both, dtype=float)
    both.columns = [f"f{j}" for j in range(both.shape[1])]
    return both[: len(train)], both[len(train) :]


def our_tree(train: Frame, new: Frame, **options: Any) -> Any:
    model = HORTree(treatment="t", outcome="y", features=list(new), **options).fit(train)
    effects = [segment["effects"][0] for segment in model.summary()["segments"]]
    gaps = np.array([effect["treated_rate"] - effect["control_rate"] for effect in effects])
    return gaps[model.transform(new).hor_segment]


def our_forest(train: Frame, new: Frame, leaf: int) -> Any:
    size = {} if leaf == DEFAULT else {"min_leaf": leaf, "min_cell": 5}
    forest = HORForest(treatment="t", outcome="y", features=list(new), effect="difference", **size)
    return forest.fit(train).transform(new).hor_effect.to_numpy()


def causalml(forest: bool, train: Frame, new: Frame, setting: int) -> Any:
    from causalml.inference.tree import UpliftRandomForestClassifier, UpliftTreeClassifier

    x, new_x = (part.to_numpy() for part in _numeric(forest, train, new))
    rows = {"X": x, "treatment": train.t.to_numpy().astype(str), "y": train.y.to_numpy()}
    if forest:
        size = {"n_estimators": TREES, "max_depth": 8, "min_samples_leaf": setting, "n_jobs": 1}
        tried = round(x.shape[1] ** 0.5)
        model = UpliftRandomForestClassifier(
            control_name="0", max_features=tried, random_state=0, **size
        )
        model.fit(**rows)
        return np.ravel(model.predict(new_x))
    tuning = {} if setting == DEFAULT else {"max_depth": setting, "evaluationFunction": "CIT"}
    model = UpliftTreeClassifier(control_name="0", random_state=0, **tuning)
    model.fit(**rows)
    return np.diff(model.predict(new_x))[:, 0]


def econml(forest: bool, train: Frame, new: Frame, setting: int) -> Any:
    from econml.grf import CausalForest

    x, new_x = (part.to_numpy() for part in _numeric(forest, train, new))
    size: dict[str, Any] = {"n_estimators": TREES, "min_samples_leaf": setting}
    if not forest:
        size = {"n_estimators": 1, "subforest_size": 1, "max_samples": 1.0}
        size |= {"max_depth": setting, "min_samples_leaf": SMALLEST_LEAF, "honest": False}
    model = CausalForest(inference=False, n_jobs=1, random_state=0, **size)
    return model.fit(x, train.t.to_numpy(), train.y.to_numpy()).predict(new_x)[:, 0]


def ydf(forest: bool, train: Frame, new: Frame, setting: int) -> Any:
    import ydf

    size: dict[str, Any] = {"num_trees": TREES, "min_examples": setting}
    if not forest:
        size = {"num_trees": 1, "num_candidate_attributes": -1, "bootstrap_training_dataset": False}
        size |= {"max_depth": setting + 1, "min_examples": SMALLEST_LEAF}  # it counts the root
    learner = ydf.RandomForestLearner(
        label="y",
        uplift_treatment="t",
        task=ydf.Task.CATEGORICAL_UPLIFT,
        compute_oob_performances=False,
        num_threads=1,
        **size,
    )
    model = learner.train(train[[*new, "t", "y"]], verbose=0)
    # It takes the second value of each vocabulary for "treated" and for "bought".
    second = [
        c.categorical.items["1"].index == 2
        for c in model.data_spec().columns
        if c.name in ("t", "y")
    ]
    return model.predict(new, num_threads=1) * (1 if second[0] == second[1] else -1)


@cache
def _r() -> subprocess.Popen[str]:
    """It ends with this process, when its input closes."""
    command = [os.environ.get("RSCRIPT", "Rscript"), str(Path(__file__).with_name("peers.R"))]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def in_r(method: str, train: Frame, new: Frame, setting: int) -> Any:
    x, new_x = (
        (train[list(new)], new) if method == "glmtree" else _numeric(method == "grf", train, new)
    )
    with TemporaryDirectory() as folder:
        files, r = [f"{folder}/{name}" for name in ("train.csv", "new.csv", "effects")], _r()
        x.assign(t=train.t, y=train.y).to_csv(files[0], index=False)
        new_x.to_csv(files[1], index=False)
        assert r.stdin and r.stdout
        print(method, setting, *files, sep="\t", file=r.stdin, flush=True)
        if r.stdout.readline() != "done\n":
            raise RuntimeError(f"R could not fit {method}.")
        return np.fromfile(files[2])


_PYTHON = {"causalml": causalml, "EconML": econml, "YDF": ydf}
# A tree's setting is its depth, and a forest's the fewest rows in a leaf.
PEER_TREES: dict[str, Tool] = {name: partial(tool, False) for name, tool in _PYTHON.items()}
PEER_TREES |= {"grf": partial(in_r, "grf_tree"), "glmtree": partial(in_r, "glmtree")}
FORESTS: dict[str, Tool] = {name: partial(tool, True) for name, tool in _PYTHON.items()}
FORESTS |= {"grf": partial(in_r, "grf"), "hor-spark": our_forest}
