"""How often the paper's bound on the leaves' log odds ratios holds, and how loose it is.

Trees of depth 3 grow by the paper's rule with α = 0.2 and k = n/50, on five uniform features. A
leaf's true odds ratio comes from the known purchase chances of a large fresh sample.
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.random import Generator
from scipy.special import expit, logit

from hor_spark import HORTree
from scripts.studies.sheet import Sheet, parser_for

FEATURES, SIZES, POPULATION = list("abcde"), (2_000, 20_000, 200_000, 2_000_000), 400_000


def people(rng: Generator, rows: int) -> pd.DataFrame:
    frame = pd.DataFrame({name: rng.random(rows) for name in FEATURES})
    base = -1 + 0.5 * frame.c
    return frame.assign(
        untreated=expit(base), treated=expit(base + frame.a + 0.5 * (frame.b > 0.5))
    )


def trial(rng: Generator, rows: int, population: pd.DataFrame) -> tuple[float, float]:
    """The largest error of any leaf, and the bound."""
    sample = people(rng, rows).assign(t=rng.integers(0, 2, rows))
    sample["y"] = rng.random(rows) < np.where(sample.t, sample.treated, sample.untreated)
    valid = {"min_share": 0.2, "min_leaf": rows // 50, "min_cell": 1, "p_max": 1}
    tree = HORTree(treatment="t", outcome="y", features=FEATURES, preset="paper", **valid)
    model = tree.fit(sample)
    rates = model.transform(population).groupby("hor_segment")[["treated", "untreated"]].mean()
    truth, summary = logit(rates.treated) - logit(rates.untreated), model.summary()
    errors = [np.log(s["effects"][0]["estimate"]) - truth[s["id"]] for s in summary["segments"]]
    return float(np.abs(errors).max()), summary["error_bound"]["log_odds_ratio"]


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--runs", type=int, default=100, help="trees of each size; a fifth at 2M")
    arguments = parser.parse_args()
    sheet, rng = Sheet(arguments.output, "error-bound"), np.random.default_rng(0)
    population, rows, medians = people(rng, POPULATION), [], []
    for size in SIZES:
        runs = max(1, arguments.runs // 5) if size > 10**6 else arguments.runs
        error, bound = np.array([trial(rng, size, population) for _ in range(runs)]).T
        medians.append([np.median(error), np.median(bound)])
        held, slack = f"{(error <= bound).sum()} of {runs}", f"{(bound / error).min():,.0f}×"
        rows.append([f"{size:,}", held, f"{medians[-1][0]:.3f}", f"{medians[-1][1]:,.0f}", slack])
    headers = ["rows", "it holds in", "median largest error", "median bound", "least slack"]
    sheet.table("The error bound", headers, rows)
    axes = (figure := Figure((5, 3.5), layout="constrained")).subplots()
    axes.loglog(SIZES, medians, "o-", label=["largest error", "bound"])
    axes.set(xlabel="rows", ylabel="log odds ratio")
    axes.legend()
    sheet.figure("bound", figure)


if __name__ == "__main__":
    main()
