"""Our forest beside the peers' forests, by held-out Qini on the voting and e-mail data.

    scripts/with-peers --r -m scripts.studies.peer_forests

Each half of the rows is ranked by 100 trees that were grown on the other half. Every tool, ours
too, takes the smallest leaf that does best on a third of its training half. The area lies between
the Qini curve and random targeting, per 1,000 treated; its standard error is the bootstrap's.
"""

from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from scripts.studies.harness import start_worker
from scripts.studies.peer_models import DEFAULT, FORESTS, Frame
from scripts.studies.sheet import Sheet, parser_for, public_file

LEAVES, RESAMPLES, UNTUNED = (100, 500, 2_000), 200, "hor-spark, defaults"
_VOTERS = "age sex hh_size g2000 g2002 p2000 p2002 p2004"
_CUSTOMERS = "recency history mens womens zip_code newbie channel"
DATA = {
    "voting: Neighbors": ("voting", "treatment", "Control", "Neighbors", "voted", _VOTERS),
    "e-mail: women's": ("email", "segment", "No E-Mail", "Womens E-Mail", "visit", _CUSTOMERS),
    "e-mail: men's": ("email", "segment", "No E-Mail", "Mens E-Mail", "visit", _CUSTOMERS),
}


@cache
def halves(data: str) -> tuple[Frame, Frame]:
    file, treatment, control, arm, outcome, features = DATA[data]
    rows = pd.read_csv(public_file(f"{file}.csv.gz"))
    rows = rows[rows[treatment].isin([control, arm])].sample(frac=1, random_state=0)
    rows = rows[features.split()].assign(
        t=(rows[treatment] == arm).astype(int), y=rows[outcome].isin([1, "Yes"]).astype(int)
    )
    return rows[::2].reset_index(drop=True), rows[1::2].reset_index(drop=True)


def qini_curve(rows: Frame, effects: Any, weights: Any = 1) -> tuple[Any, Any]:
    """The share of rows targeted, and the extra outcomes per treated row. Ties are one step."""
    step = np.unique(-effects, return_inverse=True)[1]
    t, y = rows.t.to_numpy(), rows.y.to_numpy()
    treated, control, treated_y, control_y = (
        np.r_[0, np.bincount(step, weights * part).cumsum()]
        for part in (t, 1 - t, t * y, (1 - t) * y)
    )
    gain = treated_y - control_y * treated / np.maximum(control, 1)
    return (treated + control) / (treated + control)[-1], gain / treated[-1]


def qini_area(rows: Frame, effects: Any, weights: Any = 1) -> float:
    share, gain = qini_curve(rows, effects, weights)
    return 1_000 * float(np.diff(share) @ (gain[1:] + gain[:-1]) / 2 - gain[-1] / 2)


def ranked(job: tuple[str, str, int]) -> Any:
    data, name, half = job
    train, new = halves(data)[1 - half], halves(data)[half].drop(columns=["t", "y"])
    if name == UNTUNED:
        return FORESTS["hor-spark"](train, new, DEFAULT)
    check, rest = train[: len(train) // 3], train[len(train) // 3 :]
    best = max(
        LEAVES, key=lambda leaf: qini_area(check, FORESTS[name](rest, check[list(new)], leaf))
    )
    return FORESTS[name](train, new, best)


def areas(data: str, effects: list[Any]) -> Any:
    """The mean area of the two halves; then the same for each resample, which all tools share."""
    rng, found = np.random.default_rng(0), np.zeros(1 + RESAMPLES)
    for rows, own in zip(halves(data), effects, strict=True):
        weights = [1, *rng.poisson(size=(RESAMPLES, len(rows)))]
        found += [qini_area(rows, own, weight) / 2 for weight in weights]
    return found


def main() -> None:
    sheet, tools = (
        Sheet(parser_for(__doc__).parse_args().output, "peer-forests"),
        [*FORESTS, UNTUNED],
    )
    jobs = list(product(DATA, tools, (0, 1)))
    with ProcessPoolExecutor(initializer=start_worker) as pool:
        effects = dict(zip(jobs, pool.map(ranked, jobs), strict=True))
    cells: dict[str, list[str]] = {}
    figure = Figure((11, 3.6), layout="constrained")
    for data, axes in zip(DATA, figure.subplots(1, len(DATA)), strict=True):
        found = {
            tool: areas(data, [effects[data, tool, half] for half in (0, 1)]) for tool in tools
        }
        best = max(
            (own for tool, own in found.items() if "hor-spark" not in tool), key=lambda a: a[0]
        )
        gaps = {f"{tool} less the best peer": found[tool] - best for tool in ("hor-spark", UNTUNED)}
        for name, own in (found | gaps).items():
            cells.setdefault(name, []).append(f"{own[0]:.2f} ± {own[1:].std():.2f}")
        for tool in tools:
            axes.plot(*qini_curve(halves(data)[0], effects[data, tool, 0]), label=tool, linewidth=1)
        axes.set(
            title=data, xlabel="share targeted, of one half", ylabel="extra outcomes per treated"
        )
    axes.legend()
    sheet.table("Held-out Qini area", ["", *DATA], ([name, *own] for name, own in cells.items()))
    sheet.figure("qini", figure)


if __name__ == "__main__":
    main()
