"""Our tree beside the peers' trees: false splits, recovered segments, and the effect's error.

    scripts/with-peers --r -m scripts.studies.peer_trees

Each data set has 6,000 rows, half of them treated, eight features of 16 levels, one of 0 and 1,
and one of six categories. Ours runs with its defaults. A tuned peer takes the depth from 0 to 3
that three-fold cross-validation of the transformed outcome finds best, or a smaller one within a
standard error. glmtree has a test of its own, and tuned it tests the treatment's effect alone.
"""

from concurrent.futures import ProcessPoolExecutor
from itertools import product
from typing import Any
from zlib import crc32

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.random import Generator
from scipy.special import expit, logit
from sklearn.metrics import adjusted_rand_score

from scripts.studies.harness import start_worker
from scripts.studies.peer_models import DEFAULT, PEER_TREES, Frame, Tool, our_tree
from scripts.studies.sheet import Sheet, parser_for

ROWS, NEW_ROWS, DEPTH, FOLDS, BASE = 6_000, 2_000, 3, 3, 0.2
# For each case, the log odds of a purchase above the base's, and the log odds ratio.
NOISE = {
    "pure noise": lambda x: (0, 0.4 + 0 * x.x0),
    "only the base rate varies": lambda x: ((x.x0 - 7.5) / 8, 0 * x.x0),
}
SIGNAL = {
    "one cut": lambda x: (0, 0.5 * (x.x0 >= 8)),
    "two levels": lambda x: (0, (x.x0 >= 8) * (0.4 + 0.7 * x.flag)),
    "categories": lambda x: (0, 0.5 * x.kind.isin(["a", "c", "f"])),
    "a small segment": lambda x: (0, 1.0 * (x.x0 >= 15)),
    "equal purchase rates": lambda x: (-0.25 * (x.x0 >= 8), 0.5 * (x.x0 >= 8)),
    "another feature sets the rate": lambda x: (
        0.5 * x.flag - 0.25 * (x.x0 >= 8),
        0.5 * (x.x0 >= 8),
    ),
}
CASES = NOISE | SIGNAL
STRICT = "hor-spark, p_max=0.01"


def features(rng: Generator, rows: int) -> Frame:
    levels = {f"x{j}": rng.integers(0, 16, rows).astype(float) for j in range(8)}
    others = {"flag": rng.integers(0, 2, rows) * 1.0, "kind": rng.choice(list("abcdef"), rows)}
    return pd.DataFrame(levels | others)


def chance(case: str, x: Frame, t: Any) -> Any:
    base, effect = CASES[case](x)
    return expit(logit(BASE) + base + t * effect)


def tuned(tool: Tool, train: Frame, new: Frame) -> Any:
    def effects(rows: Frame, others: Frame, depth: int) -> Any:
        overall = rows.y[rows.t == 1].mean() - rows.y[rows.t == 0].mean()
        return tool(rows, others, depth) if depth else np.full(len(others), overall)

    target = ((train.y - train.y.mean()) * (4 * train.t - 2)).to_numpy()
    losses, fold = np.empty((DEPTH + 1, len(train))), np.arange(len(train)) % FOLDS
    for depth, number in product(range(DEPTH + 1), range(FOLDS)):
        held = fold == number
        losses[depth, held] = (
            target[held] - effects(train[~held], train[held][list(new)], depth)
        ) ** 2
    excess = losses - losses[losses.mean(axis=1).argmin()]
    close = excess.mean(axis=1) <= excess.std(axis=1) / len(train) ** 0.5
    return effects(train, new, int(close.argmax()))


def trial(setting: tuple[str, int]) -> list[dict[str, Any]]:
    case, number = setting
    rng = np.random.default_rng([crc32(case.encode()), number])
    train, new = features(rng, ROWS), features(rng, NEW_ROWS)
    train["t"] = rng.integers(0, 2, ROWS)
    train["y"] = rng.binomial(1, chance(case, train, train.t))
    found = {"hor-spark": our_tree(train, new), STRICT: our_tree(train, new, p_max=0.01)}
    for name, tool in PEER_TREES.items():
        found[f"{name}, tuned"] = (
            tool(train, new, DEPTH) if name == "glmtree" else tuned(tool, train, new)
        )
        if case in NOISE and number % 4 == 0 and name in ("causalml", "glmtree"):
            found[f"{name}, defaults"] = tool(train, new, DEFAULT)
    truth = (chance(case, new, 1) - chance(case, new, 0)).to_numpy()
    segments = np.unique(CASES[case](new)[1], return_inverse=True)[1]
    return [
        {"case": case, "run": number, "tool": name, "split": bool(leaf.any())}
        | {"recovery": adjusted_rand_score(segments, leaf), "error": np.mean((own - truth) ** 2)}
        for name, own in found.items()
        for leaf in [np.unique(np.round(own, 9), return_inverse=True)[1]]
    ]


def report(sheet: Sheet, results: Frame) -> None:
    by = results.groupby(["tool", "case"])
    tools = sorted(
        results.tool.unique(), key=lambda tool: ("defaults" in tool, "hor-spark" not in tool)
    )
    splits = [[t, *(f"{by.split.sum()[t, c]} of {by.size()[t, c]}" for c in NOISE)] for t in tools]
    sheet.table("Data sets with a false split", ["", *NOISE], splits)
    tools = [tool for tool in tools if "defaults" not in tool]
    mean, error = by.recovery.mean(), by.recovery.sem()
    recovery = [[t, *(f"{mean[t, c]:.2f} ± {error[t, c]:.2f}" for c in SIGNAL)] for t in tools]
    sheet.table("Adjusted Rand index of leaves and true segments", ["", *SIGNAL], recovery)
    errors = [[t, *(f"{100 * by.error.mean()[t, c] ** 0.5:.2f}" for c in CASES)] for t in tools]
    sheet.table("Root mean squared error of the effect, in points", ["", *CASES], errors)
    axes = (figure := Figure((5.5, 4), layout="constrained")).subplots()
    for tool, marker in zip(tools, "*Pos^vD", strict=True):
        false, true = by.split.mean()[tool][list(NOISE)].max(), mean[tool][list(SIGNAL)].mean()
        axes.plot(false, true, marker, label=tool, markersize=9)
    axes.axvline(0.05, color="grey", linestyle=":")
    axes.set(xlabel="false splits, in the worse case", ylabel="mean recovery")
    axes.legend()
    sheet.figure("trees", figure)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument(
        "--runs", type=int, default=50, help="data sets a case; twice that on noise"
    )
    arguments = parser.parse_args()
    sheet = Sheet(arguments.output, "peer-trees")
    settings = [(c, n) for c in CASES for n in range(arguments.runs * (1 + (c in NOISE)))]
    with ProcessPoolExecutor(initializer=start_worker) as pool:
        results = pd.DataFrame(row for rows in pool.map(trial, settings) for row in rows)
    results.to_csv(sheet.folder / "runs.csv", index=False)
    report(sheet, results)


if __name__ == "__main__":
    main()
