"""False splits, power and coverage of the tree and the forest, on data with a known truth."""

from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.random import Generator
from scipy.special import expit, logit

from hor_spark import HORForest, HORTree, Model
from scripts.studies.harness import Case, ErrorRatio, Rate, main

ROWS, FEATURES = 20_000, [f"x{j}" for j in range(15)]
KINDS = ("continuous", "binary", "30-category", "partly missing")
_CATEGORIES = pa.array([f"c{n}" for n in range(30)])

Columns = dict[str, Any]


def column(rng: Generator, kind: str, rows: int = ROWS) -> Any:
    if kind == "binary":
        return rng.integers(0, 2, rows)
    if kind == "30-category":
        return _CATEGORIES.take(rng.integers(0, 30, rows))
    values = rng.normal(size=rows).round(2)
    return np.where(rng.random(rows) < 0.2, np.nan, values) if kind == "partly missing" else values


def features(rng: Generator, kind: str = "mixed", rows: int = ROWS) -> Columns:
    kinds = KINDS if kind == "mixed" else [kind]
    return {name: column(rng, kinds[j % len(kinds)], rows) for j, name in enumerate(FEATURES)}


def fit(columns: Columns, estimator: Any = HORTree, **options: Any) -> Model:
    tree = estimator(treatment="t", outcome="y", features=FEATURES, **options)
    return tree.fit(pa.table(columns))


def root(columns: Columns, **options: Any) -> str | None:
    """The first split's feature. A tree has a false split exactly if it has a first one."""
    splits = fit(columns, max_depth=1, **options).summary()["splits"]
    return splits[0]["feature"] if splits else None


def bought(rng: Generator, base: float, log_odds: Any) -> Any:
    return rng.binomial(1, expit(logit(base) + log_odds))


def noise(kind: str, size: int, base: float, rng: Generator, **options: Any) -> bool:
    """Every treated arm has the same effect, which is the hardest case for `arms="best"`."""
    t = rng.integers(0, size, ROWS)
    return bool(
        root(features(rng, kind) | {"t": t, "y": bought(rng, base, 0.4 * (t > 0))}, **options)
    )


def base_rate_varies(kind: str, base: float, rng: Generator) -> bool:
    """x0 has two values of the purchase rate, and so most of the budget, but one odds ratio."""
    columns, t = features(rng) | {"x0": column(rng, kind)}, rng.binomial(1, 0.3, ROWS)
    x0 = np.asarray(columns["x0"])
    high = x0 < "c2" if kind == "30-category" else x0 > 0
    return bool(root(columns | {"t": t, "y": bought(rng, base, 0.7 * high + 0.4 * t)}))


def not_collapsible(rng: Generator) -> bool:
    """Every row has the odds ratio 2, but segments that mix purchase rates have smaller ones."""
    columns, t = features(rng, "continuous"), rng.integers(0, 2, ROWS)
    log_odds = 1.5 * (columns["x0"] + columns["x1"]) + np.log(2) * t
    return bool(root(columns | {"t": t, "y": bought(rng, 0.2, log_odds)}))


def sparse_spend(kind: str, rng: Generator) -> bool:
    t = rng.binomial(1, 0.1, ROWS)
    y = rng.binomial(1, 0.01, ROWS) * rng.lognormal(4, 1, ROWS)
    return bool(root(features(rng, kind) | {"t": t, "y": y}, effect="difference"))


def repeat_visitors(rng: Generator, log_ratio: float = 0.4) -> Columns:
    """Each user has 20 visits, one treatment, one set of features and a habit of buying."""
    user = np.arange(ROWS) // 20
    columns = {name: pa.array(x).take(user) for name, x in features(rng, rows=ROWS // 20).items()}
    t, habit = rng.integers(0, 2, ROWS // 20)[user], rng.normal(size=ROWS // 20)[user]
    return columns | {"user": user, "t": t, "y": bought(rng, 0.2, habit + log_ratio * t)}


def placebo_products(rng: Generator) -> Columns:
    """500 products with Zipf popularity. Eight features describe them, and seven the visit."""
    popularity = 1 / np.arange(1, 501)
    item = rng.choice(500, ROWS, p=popularity / popularity.sum())
    own = {name: pa.array(x).take(item) for name, x in list(features(rng, rows=500).items())[:8]}
    t, appeal = rng.integers(0, 2, 500)[item], rng.normal(0, 0.7, 500)[item]
    ids = {"item": item, "user": rng.integers(0, ROWS // 20, ROWS)}
    return features(rng) | own | ids | {"t": t, "y": bought(rng, 0.2, appeal)}


def clustered_noise(make: Any, cluster: str, rng: Generator) -> tuple[bool, bool]:
    columns = make(rng)
    return bool(root(columns, cluster=cluster)), bool(root(columns, cluster="", confounders=""))


def confounded(rng: Generator) -> Columns:
    """x0 and x4 raise both the chance of treatment and of a purchase. The difference is 0.1."""
    columns = features(rng)
    score = 0.8 * columns["x0"] + 0.5 * np.abs(columns["x4"]) - 0.4
    t = rng.binomial(1, expit(score))
    y = rng.binomial(1, 0.4 * expit(2 * score) + 0.1 * t)
    return columns | {"t": t, "y": y, "w": 1 / np.where(t, expit(score), expit(-score))}


def weighted_noise(rng: Generator) -> bool:
    return bool(root(confounded(rng), weight="w", effect="difference"))


def heavy_weights(kind: str, rng: Generator) -> bool:
    t = rng.integers(0, 2, ROWS)
    w = np.where(rng.random(ROWS) < 0.05, 20, 1) if kind == "rare" else rng.lognormal(0, 1.5, ROWS)
    return bool(root(features(rng) | {"t": t, "y": bought(rng, 0.05, 0.4 * t), "w": w}, weight="w"))


def stratified_noise(rng: Generator, **options: Any) -> bool:
    store = rng.integers(0, 10, ROWS)
    t = rng.binomial(1, 0.1 + 0.08 * store)
    y = bought(rng, 0.05, 0.2 * store + 0.4 * t)
    return bool(root(features(rng) | {"t": t, "y": y, "store": store}, strata="store", **options))


def halves(rng: Generator, kind: str, high: float) -> Columns:
    columns = features(rng, "continuous") | {"x0": column(rng, kind), "t": rng.integers(0, 2, ROWS)}
    log_ratio = np.where(columns["x0"] > 0, high, 0.2)
    return columns | {"y": bought(rng, 0.07, columns["t"] * log_ratio), "log_ratio": log_ratio}


def power(kind: str, high: float, rng: Generator) -> bool:
    return root(halves(rng, kind, high)) == "x0"


def crossing(rng: Generator) -> bool:
    """As 0.2 against 0.6, but both halves buy about equally often, so x0 is not favoured."""
    columns = halves(rng, "continuous", 0.6)
    log_odds = (columns["t"] - 0.55) * columns["log_ratio"] + 0.11
    return root(columns | {"y": bought(rng, 0.07, log_odds)}) == "x0"


def opposite_arms(rng: Generator) -> tuple[bool, bool]:
    columns, t = features(rng, "continuous"), rng.integers(0, 3, ROWS)
    log_ratio = np.array([0, 0.4, -0.4])[t] * np.where(columns["x0"] > 0, 1, -1)
    columns |= {"t": t, "y": bought(rng, 0.07, log_ratio)}
    return root(columns) == "x0", root(columns, arms="best") == "x0"


def covers(effect: dict[str, Any], truth: float) -> bool:
    return effect["ci_low"] is None or bool(effect["ci_low"] <= truth <= effect["ci_high"])


def holdout_coverage(rng: Generator) -> tuple[list[bool], list[bool]]:
    """The uncorrected rule grows segments on noise, which is when a holdout matters."""
    columns, found = halves(rng, "continuous", 0.6), []
    treated = expit(logit(0.07) + columns["log_ratio"])
    for holdout in (0.5, 0):
        model = fit(columns, preset="paper", min_leaf=1_000, max_depth=2, holdout=holdout)
        segment = model.transform(pa.table(columns))["hor_segment"].to_numpy()
        truths = np.exp(logit(np.bincount(segment, treated) / np.bincount(segment)) - logit(0.07))
        segments = model.summary()["segments"]
        found.append([covers(s["effects"][0], truths[s["id"]]) for s in segments])
    return found[0], found[1]


def overall(columns: Columns, **options: Any) -> dict[str, Any]:
    tree = HORTree(treatment="t", outcome="y", features="x1", max_depth=0, **options)
    return dict(tree.fit(pa.table(columns)).summary()["overall"][0])


def cluster_coverage(make: Any, cluster: str, rng: Generator) -> tuple[bool, bool]:
    columns = make(rng)
    clustered, plain = (overall(columns, cluster=own, confounders="") for own in (cluster, ""))
    return covers(clustered, 1), covers(plain, 1)


def weight_coverage(rng: Generator, **options: Any) -> tuple[bool, bool]:
    columns = confounded(rng)
    adjusted, raw = (overall(columns, effect="difference", **given) for given in (options, {}))
    return covers(adjusted, 0.1), covers(raw, 0.1)


def smooth(rng: Generator) -> Columns:
    columns = features(rng, "continuous") | {"t": rng.integers(0, 2, ROWS)}
    log_ratio = 0.3 * (columns["x0"] + columns["x1"] + columns["x2"])
    return columns | {"y": bought(rng, 0.2, columns["t"] * log_ratio), "log_ratio": log_ratio}


def forest_errors(rng: Generator) -> list[float]:
    """Mean squared errors of the log odds ratio on new rows: the forest's, then the trees'."""
    columns, new = smooth(rng), pa.table(smooth(rng))
    models = [fit(columns, HORForest), *(fit(columns, max_depth=depth) for depth in range(3, 9))]
    found = (np.log(model.transform(new)["hor_effect"].to_numpy()) for model in models)
    return [float(np.mean((values - new["log_ratio"].to_numpy()) ** 2)) for values in found]


def ranking_check(real: bool, rng: Generator) -> bool:
    columns = smooth(rng)
    if not real:
        columns["y"] = bought(rng, 0.2, 0.4 * columns["t"])
    summary = fit(columns, HORForest, trees=20, max_depth=3).summary()
    return bool(summary["out_of_bag"][0]["better_than_chance"])


def _false_splits() -> list[Case]:
    def case(name: str, trial: Any, beside: tuple[str, ...] = ()) -> Rate:
        return Rate(f"false split: {name}", trial, high=0.05, beside=beside)

    cases: list[Case] = [
        case(f"{kind}, {arms} arms, rate {base:.0%}", partial(noise, kind, arms, base))
        for kind, arms, base in product(KINDS, (2, 5), (0.01, 0.2))
    ]
    cases += [
        case(
            f"{effect}, {arms} arms, rate {base:.0%}",
            partial(noise, "mixed", arms, base, effect=effect),
        )
        for effect, arms, base in product(("risk-ratio", "difference"), (2, 5), (0.01, 0.2))
    ]
    cases += [
        case(f"rate from {base:.0%} up, by a {kind} feature", partial(base_rate_varies, kind, base))
        for kind, base in product(KINDS[:3], (0.01, 0.2))
    ]
    cases += [case(f"sparse spend, {kind}", partial(sparse_spend, kind)) for kind in KINDS]
    cases += [
        case(f"`best`, 5 arms, rate {base:.0%}", partial(noise, "mixed", 5, base, arms="best"))
        for base in (0.01, 0.2)
    ]
    without = ("without `cluster`",)
    return [
        *cases,
        case("`weight`", weighted_noise),
        case("`weight` of 20 on 5% of rows", partial(heavy_weights, "rare")),
        case("`weight` lognormal, σ = 1.5", partial(heavy_weights, "lognormal")),
        case("`strata`", stratified_noise),
        case("20 visits per user", partial(clustered_noise, repeat_visitors, "user"), without),
        case("placebo per product", partial(clustered_noise, placebo_products, "item"), without),
        case(
            "placebo, two columns", partial(clustered_noise, placebo_products, "user,item"), without
        ),
    ]


def _coverage() -> list[Case]:
    def case(name: str, trial: Any, beside: str = "without") -> Rate:
        return Rate(f"coverage: {name}", trial, 0.93, 0.97, (beside,))

    users = partial(repeat_visitors, log_ratio=0)
    return [
        case("`holdout`", holdout_coverage, "in-sample"),
        case("`cluster`, users", partial(cluster_coverage, users, "user")),
        case("`cluster`, products", partial(cluster_coverage, placebo_products, "item")),
        case("`cluster`, both", partial(cluster_coverage, placebo_products, "user,item")),
        case("`weight`", partial(weight_coverage, weight="w")),
        Rate(
            "coverage: `confounders`",
            partial(weight_coverage, confounders="x0,x4"),
            0.93,
            beside=("without",),
        ),
    ]


CASES: list[Case] = [
    *_false_splits(),
    Rate("split: one odds ratio, two strong predictors of the rate", not_collapsible),
    Rate("power: 0.2 against 0.8, continuous", partial(power, "continuous", 0.8), 0.95),
    Rate("power: 0.2 against 0.8, binary", partial(power, "binary", 0.8), 0.95),
    Rate("power: 0.2 against 0.6, continuous", partial(power, "continuous", 0.6), 0.6),
    Rate("power: 0.2 against 0.6, binary", partial(power, "binary", 0.6), 0.8),
    Rate("power: 0.2 against 0.6, continuous, equal purchase rates", crossing),
    Rate("power: opposite arms, `any`", opposite_arms, 0.9, beside=("`best`",)),
    *_coverage(),
    ErrorRatio("forest: squared error over the best tree's", forest_errors, 0.7),
    Rate("forest: the check passes on noise", partial(ranking_check, False), high=0.05),
    Rate("forest: the check passes on the real ranking", partial(ranking_check, True), 0.9),
]

if __name__ == "__main__":
    main(CASES, __doc__)
