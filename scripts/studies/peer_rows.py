"""Forests' figures for single rows, beside grf's and EconML's, where the truth is known.

    scripts/with-peers --r -m scripts.studies.peer_rows

Intervals: half of the rows are treated, and the effect is a difference in purchase rate. Ours has
its defaults. grf has its default 2,000 trees, with its default leaves of 5 and with larger ones.
For the width at equal coverage, one factor stretches a tool's intervals until they cover 95%.

Elasticities: prices are lognormal. The peers fit slopes, so they get each outcome over its row's
true mean, whose slope in the log price is the elasticity. Ours must learn that mean. Every tool has
100 trees, and takes the smallest leaf that has the least true error over all data sets.
"""

from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial
from itertools import product
from typing import Any
from zlib import crc32

import numpy as np
import pandas as pd
from scipy.special import expit

from hor_spark import HORForest
from scripts.studies.forest_intervals import (
    FEATURES,
    NEW_ROWS,
    ROWS,
    drawn,
    our_intervals,
    smooth,
    stepped,
)
from scripts.studies.harness import start_worker
from scripts.studies.peer_models import DEFAULT, FORESTS, Frame, in_r
from scripts.studies.sheet import Sheet, parser_for

PRICE_SPREAD = 0.2
LEAVES = (DEFAULT, 20, 100, 300, 1_000, 3_000)
INTERVAL_HEADERS = ("coverage", "width", "width at 95% coverage", "error")
EFFECTS = {"stepped": stepped, "smooth": smooth}
SALES = {"yes or no": (5 * ROWS, 0.08), "units": (ROWS, 3.0)}  # rows, and the mean outcome


def _features(name: str, run: int, rows: int) -> tuple[Frame, np.random.Generator]:
    rng = np.random.default_rng([crc32(name.encode()), run])
    return pd.DataFrame(rng.random((rows + NEW_ROWS, FEATURES))).add_prefix("x"), rng


def grf_intervals(leaf: int, train: Frame, new: Frame) -> Any:
    return in_r("grf_intervals", train, new, leaf).reshape(2, -1)


WITH_INTERVALS: dict[str, Callable[[Frame, Frame], Any]] = {
    "hor-spark": our_intervals,
    **{f"grf, leaves of {leaf}": partial(grf_intervals, leaf) for leaf in (5, 50)},
}


def errors_and_half_widths(effect: str, tool: str, run: int) -> Any:
    rng = np.random.default_rng([crc32(effect.encode()), run])
    train, new, truth = drawn(EFFECTS[effect], ROWS, rng)
    value, half = WITH_INTERVALS[tool](train, new)
    return np.array([value - truth, half])


def interval_cells(pool: Executor, runs: int, effect: str, tool: str) -> list[str]:
    found = np.array(list(pool.map(partial(errors_and_half_widths, effect, tool), range(runs))))
    misses, width = np.abs(found[:, 0]) / found[:, 1], 200 * found[:, 1].mean()
    covered = (misses <= 1).mean(axis=1)
    return [
        f"{covered.mean():.1%} ± {100 * covered.std(ddof=1) / runs**0.5:.1f}",
        f"{width:.1f}",
        f"{width * np.quantile(misses, 0.95):.1f}",
        f"{100 * np.mean(found[:, 0] ** 2) ** 0.5:.2f}",
    ]


def squared_error(sales: str, tool: str, leaf: int, run: int) -> float:
    rows, level = SALES[sales]
    x, rng = _features(sales, run, rows)
    truth = -0.5 - 2.5 * expit(8 * (x.x0 - 0.5)) * (0.5 + x.x1 / 2)
    t, usual = rng.normal(0, PRICE_SPREAD, len(x)), level * np.exp(x.x2 - 0.5)
    rate = usual * np.exp(truth * t)
    y = rng.random(len(x)) < rate if level < 1 else rng.poisson(rate * rng.gamma(4, 1 / 4, len(x)))
    if tool == "hor-spark":
        size = {} if leaf == DEFAULT else {"min_leaf": leaf}
        forest = HORForest(
            treatment="t", outcome="y", features=list(x), effect="elasticity", **size
        )
        value = forest.fit(x.assign(t=np.exp(t), y=y)[:rows]).transform(x[rows:]).hor_effect
    else:
        relative = y / (usual * np.exp((truth * PRICE_SPREAD) ** 2 / 2))
        value = FORESTS[tool](x.assign(t=t, y=relative - 1)[:rows], x[rows:], leaf)
    return float(np.mean((value - truth[rows:]) ** 2))


def elasticity_cell(pool: Executor, runs: int, sales: str, tool: str) -> str:
    errors = {
        leaf: np.mean(list(pool.map(partial(squared_error, sales, tool, leaf), range(runs)))) ** 0.5
        for leaf in LEAVES
        if leaf != DEFAULT or tool == "hor-spark"
    }
    untuned = errors.pop(DEFAULT, None)
    best = min(errors, key=errors.__getitem__)
    return f"{errors[best]:.3f} (leaves of {best:,})" + (
        f"; untuned {untuned:.3f}" if untuned else ""
    )


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--runs", type=int, default=4, help="data sets for each case")
    arguments = parser.parse_args()
    sheet, runs = Sheet(arguments.output, "peer-rows"), arguments.runs
    with ProcessPoolExecutor(initializer=start_worker) as pool:
        sheet.table(
            "A smooth elasticity: root mean squared error",
            ["", *SALES],
            [
                [tool, *(elasticity_cell(pool, runs, sales, tool) for sales in SALES)]
                for tool in ("hor-spark", "grf", "EconML")
            ],
        )
        sheet.table(
            "95% intervals for rows, in points of purchase rate",
            ["effect", "", *INTERVAL_HEADERS],
            [
                [*case, *interval_cells(pool, runs, *case)]
                for case in product(EFFECTS, WITH_INTERVALS)
            ],
        )


if __name__ == "__main__":
    main()
