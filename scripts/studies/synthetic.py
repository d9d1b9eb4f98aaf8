"""The paper's synthetic study: do a tree's leaves match the rules that set the effect?

Our readings of its text: there are 10 features; the 4-rule case's last rule is (1, 1); "logit" is
its inverse; the measures are over the rules of τ; and a rule that no row meets is skipped.
"""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import expit

from hor_spark import HORTree
from scripts.studies.harness import start_worker
from scripts.studies.rival_trees import CRITERIA, grown_and_pruned
from scripts.studies.sheet import Sheet, parser_for

ROWS, FEATURES, STRENGTHS = 1_000, [f"x{j}" for j in range(1, 11)], (0, 0.5, 1, 2, 3, 4)
TWO, FOUR = {(0, 0): 1, (1, 1): -1}, {(0, 1): 1, (0, 0): 2, (1, 0): -1, (1, 1): -2}
# For each case: its rules' effects, the features that they are about, and its measures.
CASES = {
    "2 rules": (TWO, (0, 1), ("complexity", "purity")),
    "4 rules": (FOUR, (0, 1), ("complexity", "purity")),
    "apart from the confounders": (TWO, (3, 4), ("accuracy", "false detection")),
}
PAPER: dict[str, Any] = {"preset": "paper", "max_depth": 10, "p_max": 0.1}
OURS: dict[str, dict[str, Any]] = {
    "Q, paper's rule": PAPER,
    "Q, paper's rule, 5 features": PAPER | {"features": FEATURES[:5]},
    "Q, defaults": {},
    "Q, defaults with `min_cell=1`": {"min_cell": 1},
    "Q, defaults with `strata`": {"strata": FEATURES[:3]},
}
_LOWER_IS_BETTER = ("complexity", "false detection")


def draw(case: str, strength: float, number: int) -> tuple[Any, Any, Any, list[Any]]:
    """Features, treatment, outcome, and the rows of each rule."""
    rng, (rules, about, _) = np.random.default_rng(number), CASES[case]
    x = (rng.random((ROWS, len(FEATURES))) < rng.random(len(FEATURES))).astype(int)
    t = rng.binomial(1, expit(-1 + x[:, 0] - x[:, 1] + x[:, 2]))
    y = (
        x[:, 0]
        + x[:, 1] / 2
        + x[:, 2]
        + np.exp(x[:, 0] - x[:, 1] * x[:, 2])
        + rng.normal(size=ROWS)
    )
    meets = [(x[:, about] == rule).all(axis=1) for rule in rules]
    effect = strength * np.array(list(rules.values())) @ meets
    return x, t, y + t * effect, [rows for rows in meets if rows.any()]


def measures(leaf: Any, used: set[int], rules: list[Any], about: set[int]) -> dict[str, float]:
    covers = [np.unique(leaf[rows]) for rows in rules]
    pure = [
        rows.sum() / np.isin(leaf, cover).sum() for rows, cover in zip(rules, covers, strict=True)
    ]
    return {
        "complexity": float(np.mean([len(cover) for cover in covers])),
        "purity": float(np.mean(pure)),
        "accuracy": len(used & about) / len(about),
        "false detection": len(used - about) / max(len(used), 1),
    }


def partitions(x: Any, t: Any, y: Any) -> Iterator[tuple[str, str, Any, set[int]]]:
    """Each method's name and pruning, its rows' leaves, and the features that it splits on."""
    frame = pd.DataFrame(x, columns=FEATURES).assign(t=t, y=y)
    for name, options in OURS.items():
        tree = HORTree(
            treatment="t", outcome="y", effect="difference", **{"features": FEATURES} | options
        )
        model = tree.fit(frame)
        used = {FEATURES.index(split["feature"]) for split in model.summary()["splits"]}
        yield name, "", model.transform(frame).hor_segment.to_numpy(), used
    for method in ("t-stat", "CT"):
        for pruning, root in grown_and_pruned(method, x, t, y).items():
            leaf = np.empty(ROWS, int)
            for place, (_, rows) in enumerate(root.leaves(x, np.arange(ROWS))):
                leaf[rows] = place
            name = method if pruning in CRITERIA else f"{method}, unpruned"
            yield name, pruning, leaf, {node.feature or 0 for node in root.splits()}


def trial(setting: tuple[str, float, int]) -> list[dict[str, Any]]:
    (case, strength, _), (x, t, y, rules) = setting, draw(*setting)
    return [
        {"case": case, "k": strength, "method": name, "pruning": pruning}
        | measures(leaf, used, rules, set(CASES[case][1]))
        for name, pruning, leaf, used in partitions(x, t, y)
    ]


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--runs", type=int, default=20, help="data sets for each strength")
    arguments = parser.parse_args()
    sheet = Sheet(arguments.output, "synthetic")
    with ProcessPoolExecutor(initializer=start_worker) as pool:
        trials = pool.map(trial, product(CASES, STRENGTHS, range(arguments.runs)))
        results = pd.DataFrame(row for rows in trials for row in rows)
    figure = Figure((9, 9), layout="constrained")
    for (case, (*_, names)), panels in zip(CASES.items(), figure.subplots(3, 2), strict=True):
        means = (
            results[results.case == case].groupby(["method", "k", "pruning"])[list(names)].mean()
        )
        # As in the paper, a rival gets its best pruning for each measure.
        best = {
            name: means[name]
            .groupby(["method", "k"])
            .agg("min" if name in _LOWER_IS_BETTER else "max")
            for name in names
        }
        methods = list(results.method.unique())
        cells = [
            [method, *("; ".join(f"{best[n][method, k]:.2f}" for n in names) for k in STRENGTHS)]
            for method in methods
        ]
        sheet.table(f"{case}: {'; '.join(names)}", ["", *(f"k = {k}" for k in STRENGTHS)], cells)
        for name, axes in zip(names, panels, strict=True):
            for method, marker in zip(methods, "oPsD^v<>x", strict=True):
                axes.plot(best[name][method], marker=marker, label=method.replace("`", ""))
            scale = "log" if name == "complexity" else "linear"
            axes.set(title=case, xlabel="strength k", ylabel=name, yscale=scale)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    sheet.figure("synthetic", figure)


if __name__ == "__main__":
    main()
