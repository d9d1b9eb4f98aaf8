"""Each row's effect on spend, beside grf's and EconML's, where past spend is a feature.

    scripts/with-peers --r -m scripts.studies.peer_spend

Past spend explains 60% of the variance of spend, and all three tools adjust for it: grf by its own
regression forest, and EconML's `CausalForestDML` by boosted trees. Every forest has 100 trees, and
takes the smallest leaf that has the least true error over all data sets.
"""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any
from zlib import crc32

import numpy as np
import pandas as pd

from hor_spark import HORForest, HORTree
from scripts.studies import adjustment
from scripts.studies.harness import start_worker
from scripts.studies.peer_models import DEFAULT, TREES, Frame, Tool, in_r
from scripts.studies.sheet import Sheet, parser_for

ROWS, NEW_ROWS, LEAVES = 10_000, 2_000, (20, 100, 400)
# What the offer adds to spend, beyond 1 for everybody.
EFFECTS: dict[str, Callable[[Frame], Any]] = {
    "one segment": lambda x: 4.0 * (x.x0 > 0),
    "a slope": lambda x: 2 * x.x0,
    "a share of past spend": lambda x: 0.15 * x.past,
}


def ours(estimator: Any, train: Frame, new: Frame, leaf: int, adjust: bool = True) -> Any:
    options = {"effect": "difference", "adjust": adjust} | ({"min_leaf": leaf} if leaf > 0 else {})
    model = estimator(treatment="t", outcome="y", features=list(new), **options).fit(train)
    return model.transform(new).hor_effect


def econml(train: Frame, new: Frame, leaf: int) -> Any:
    from econml.dml import CausalForestDML
    from sklearn.dummy import DummyClassifier
    from sklearn.ensemble import HistGradientBoostingRegressor

    model = CausalForestDML(
        model_y=HistGradientBoostingRegressor(max_depth=3, early_stopping=True, random_state=0),
        model_t=DummyClassifier(),
        discrete_treatment=True,
        n_estimators=TREES,
        min_samples_leaf=leaf,
        inference=False,
        n_jobs=1,
        random_state=0,
    )
    return model.fit(train.y, train.t, X=train[list(new)]).effect(new)


TOOLS: dict[str, tuple[Tool, tuple[int, ...]]] = {
    "hor-spark's tree, untuned": (partial(ours, HORTree), (DEFAULT,)),
    "hor-spark's forest": (partial(ours, HORForest), LEAVES),
    "hor-spark's forest, untuned": (partial(ours, HORForest), (DEFAULT,)),
    "the same with adjust=False": (partial(ours, HORForest, adjust=False), (DEFAULT,)),
    "grf": (partial(in_r, "grf"), LEAVES),
    "EconML": (econml, LEAVES),
}


def error(effect: str, tool: str, leaf: int, run: int) -> float:
    rng = np.random.default_rng([crc32(effect.encode()), run])
    table = pd.DataFrame(adjustment.spend(ROWS + NEW_ROWS, 0.6, rng).columns)
    more = EFFECTS[effect](table)
    table["y"] += table.t * more
    value = TOOLS[tool][0](table[:ROWS], table[adjustment.FEATURES][ROWS:], leaf)
    return float(np.mean((value - 1 - more[ROWS:]) ** 2) ** 0.5)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--runs", type=int, default=6, help="data sets for each case")
    arguments = parser.parse_args()
    with ProcessPoolExecutor(initializer=start_worker) as pool:

        def cell(effect: str, tool: str) -> str:
            by_leaf = [
                np.array(list(pool.map(partial(error, effect, tool, leaf), range(arguments.runs))))
                for leaf in TOOLS[tool][1]
            ]
            best = min(by_leaf, key=np.mean)
            return f"{best.mean():.2f} ± {best.std(ddof=1) / len(best) ** 0.5:.2f}"

        rows = [[tool, *(cell(effect, tool) for effect in EFFECTS)] for tool in TOOLS]
    Sheet(arguments.output, "peer-spend").table("Root mean squared error", ["", *EFFECTS], rows)


if __name__ == "__main__":
    main()
