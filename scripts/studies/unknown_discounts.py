"""Certificates, ranges and audits on stores with a known truth, drawn as count tables."""

from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit, logit

from hor_spark import RobustHORTree, TreeModel
from scripts.studies.harness import Case, Rate, WorstRate, main

BASE_RATE = 0.05
SIZES = {"200,000": 200_000, "20M": 20_000_000, "2,000M": 2_000_000_000}
RATIOS = (1, 1.05, 1.2, 3)
GROUPS = pd.DataFrame(product(range(2), range(2), range(2), range(4)), columns=list("xabc"))
# Aimed by a, b and c, with an interaction that a misspecified score misses.
TARGETED = expit(-1.4 + 0.4 * GROUPS.a + 0.15 * GROUPS.c + 0.6 * GROUPS.a * GROUPS.b).to_numpy()
AT_RANDOM = np.full(len(GROUPS), 0.3)


@dataclass(frozen=True)
class Store:
    """Equal groups of visits. `x` halves them into two odds ratios."""

    offered: Any  # each group's chance of a discount
    ratios: tuple[float, float]

    @property
    def cells(self) -> Any:
        """The share of all visits: [group, discounted, bought]."""
        treated = expit(logit(BASE_RATE) + np.log(self.ratios)[GROUPS.x])
        rates = np.c_[np.full(len(GROUPS), BASE_RATE), treated]
        arms = np.c_[1 - self.offered, self.offered] / len(GROUPS)
        return np.stack([arms * (1 - rates), arms * rates], axis=-1)

    def discounted(self, bought: int) -> Any:
        """Each group's discounted share of its bought or unbought visits."""
        return self.cells[:, 1, bought] / self.cells[:, :, bought].sum(axis=1)

    def mean_unbought(self, values: Any) -> float:
        return float(np.average(values, weights=self.cells[:, :, 0].sum(axis=1)))

    @property
    def share(self) -> float:
        return self.mean_unbought(self.discounted(0))

    def distance(self, reference: Any) -> float:
        return self.mean_unbought(np.abs(self.discounted(0) - reference))

    def draw(self, rng: Generator, rows: int) -> Any:
        return rng.multinomial(rows, self.cells.ravel()).reshape(-1, 2, 2)

    def truths(self, model: TreeModel) -> Any:
        """Each segment's odds ratio in the whole population."""
        cells = np.zeros((len(model.summary()["segments"]), 2, 2))
        np.add.at(cells, model.transform(GROUPS).hor_segment, self.cells)
        return cells[:, 1, 1] * cells[:, 0, 0] / (cells[:, 1, 0] * cells[:, 0, 1])


def log_of(counts: Any, audited: Any = None, **columns: Any) -> pd.DataFrame:
    """What the store sees. `audited` counts the unbought visits looked up: [group, discounted]."""
    audited = np.zeros((len(GROUPS), 2), dtype=int) if audited is None else audited
    parts: list[tuple[float, int, Any]] = [
        (t, y, n[:, t]) for y, n in enumerate((audited, counts[..., 1])) for t in range(2)
    ]
    parts.append((np.nan, 0, (counts[..., 0] - audited).sum(axis=1)))
    groups = GROUPS.assign(**columns)
    return pd.concat([groups.assign(t=t, y=y, n=n) for t, y, n in parts])


def fit(log: pd.DataFrame, rng: Generator | None = None, **options: Any) -> Any:
    seed = int(rng.integers(2**32)) if rng else None
    given = {"treatment": "t", "outcome": "y", "count": "n", "features": "x,a,b,c", "seed": seed}
    score = {"score_column": "score"} if "score" in log else {}
    return RobustHORTree(**given | score | {"max_depth": 1} | options).fit(log)


def splits(model: TreeModel) -> list[str]:
    return [split["feature"] for split in model.summary()["splits"]]


def score(store: Store, kind: str, rng: Generator) -> Any:
    right = logit(store.discounted(1))
    if kind == "misspecified":
        additive = np.c_[np.ones(len(GROUPS)), GROUPS]
        return expit(additive @ np.linalg.lstsq(additive, right, rcond=None)[0])
    return expit(right + (kind == "noisy") * rng.normal(0, 0.3, len(right)))


def false_split(rows: int, kind: str, rng: Generator) -> tuple[bool, bool, bool]:
    """Certified, then the published and the same-direction rule, from the paper's reference."""
    store = Store(TARGETED, (2, 2))
    scores, seed = score(store, kind, rng), int(rng.integers(2**32))
    log = log_of(store.draw(rng, rows), score=scores)
    reference = fit(log, seed=seed, max_depth=0).summary()["reference"]
    nearest = np.abs(scores[:, None] - reference["score"]).argmin(axis=1)
    gamma = store.distance(np.array(reference["discounted"])[nearest])
    rules: list[dict[str, Any]] = [{}, {"preset": "paper"}, {"adversary": "sampled"}]
    found = [bool(splits(fit(log, seed=seed, gamma=gamma, **rule))) for rule in rules]
    return found[0], found[1], found[2]


def beliefs(store: Store, rng: Generator) -> tuple[Any, dict[str, dict[str, Any]]]:
    """A rough guess of each group's discounts, and the true statements that a user could make."""
    guess = np.clip(store.discounted(0) + rng.normal(0, 0.02, len(GROUPS)), 0, 1)
    flat = {"reference": "flat", "share": store.share, "gamma": store.distance(store.share)}
    column = {"reference": "guess", "gamma": store.distance(guess)}
    return guess, {
        "no belief": {},
        "`share`": {"share": store.share},
        "flat": flat,
        "column": column,
    }


def false_certificate(belief: str, rng: Generator) -> dict[str, bool]:
    store, found = Store(TARGETED, (2, 2)), {}
    guess, stated = beliefs(store, rng)
    for size, rows in SIZES.items():
        log = log_of(store.draw(rng, rows), score=score(store, "misspecified", rng), guess=guess)
        found[f"{size} rows"] = bool(splits(fit(log, rng, adversary="certified", **stated[belief])))
    return found


def true_certificate(rng: Generator) -> bool:
    store = Store(AT_RANDOM, (1.2, 3))
    log = log_of(store.draw(rng, 300_000), score=store.discounted(1))
    stated = {"reference": "flat", "share": store.share, "gamma": 0.03}
    return splits(fit(log, rng, adversary="certified", **stated)) == ["x"]


def believed(store: Store, belief: str, rows: int, rng: Generator) -> Any:
    guess, stated = beliefs(store, rng)
    log = log_of(store.draw(rng, rows), score=score(store, "noisy", rng), guess=guess)
    return fit(log, rng, **stated[belief])


def holds(model: TreeModel, store: Store, kind: str) -> list[bool]:
    effects = (segment["effects"][0] for segment in model.summary()["segments"])
    return [
        effect[f"{kind}_low"] <= truth <= (effect[f"{kind}_high"] or np.inf)
        for effect, truth in zip(effects, store.truths(model), strict=True)
    ]


def range_holds(belief: str, rng: Generator) -> dict[str, list[bool]]:
    """One half has the ratio. In half of the stores the other has it too, and in the rest 2."""
    found = {}
    for ratio, (size, rows) in product(RATIOS, SIZES.items()):
        store = Store(TARGETED, (ratio, rng.choice([ratio, 2])))
        found[f"ratio {ratio}, {size} rows"] = holds(
            believed(store, belief, rows, rng), store, "range"
        )
    return found


def with_evidence(store: Store, mode: str, rows: int, rng: Generator) -> Any:
    counts = store.draw(rng, rows)
    if mode == "untargeted":
        return fit(log_of(counts), unbought=mode, treated_share=0.3)
    return fit(log_of(counts, rng.binomial(counts[..., 0], 0.02)), unbought=mode)


def calls_effective(mode: str, rng: Generator) -> dict[str, bool]:
    store, found = Store(AT_RANDOM if mode == "untargeted" else TARGETED, (1, 1)), {}
    make = with_evidence if mode in ("untargeted", "audit") else believed
    for size, rows in SIZES.items():
        summary = make(store, mode, rows, rng).summary()
        effects = [*summary["overall"], *(s["effects"][0] for s in summary["segments"])]
        found[f"{size} rows"] = any((e.get("range_low") or e["ci_low"]) > 1 for e in effects)
    return found


def evidence(mode: str, ratios: tuple[float, float], measure: str, rng: Generator) -> Any:
    store = Store(AT_RANDOM if mode == "untargeted" else TARGETED, ratios)
    model = with_evidence(store, mode, 300_000, rng)
    if measure == "coverage":
        return holds(model, store, "ci")
    return splits(model) == ["x"] if measure == "true" else bool(splits(model))


def planned_power(ratios: tuple[float, float], rng: Generator) -> bool:
    store = Store(AT_RANDOM, ratios)
    counts = store.draw(rng, 300_000)
    log = log_of(counts, score=store.discounted(1))
    undone = fit(log, rng, reference="flat", share=store.share, adversary="certified")
    shares = store.discounted(0)[[0, -1]].tolist()
    (plan,) = undone.plan_audit(ratios[1] / ratios[0], shares)
    audited = rng.multivariate_hypergeometric(counts[..., 0].ravel(), plan["rows"]).reshape(-1, 2)
    return splits(fit(log_of(counts, audited), unbought="audit")) == ["x"]


_BELIEFS, _MODES = ("no belief", "`share`", "flat", "column"), ("audit", "untargeted")
CASES: list[Case] = [
    *(
        Rate(
            f"false certified split: {size} rows, {kind} score",
            partial(false_split, rows, kind),
            high=0.05,
            beside=("published", "same-direction"),
        )
        for (size, rows), kind in product(SIZES.items(), ("right", "noisy", "misspecified"))
    ),
    *(
        WorstRate(
            f"false certified split: {belief} reference",
            partial(false_certificate, belief),
            high=0.05,
        )
        for belief in _BELIEFS[2:]
    ),
    Rate("true split certified: flat, gamma 0.03", true_certificate, 0.9),
    *(
        WorstRate(f"range holds: {belief}", partial(range_holds, belief), 0.93)
        for belief in _BELIEFS
    ),
    *(
        WorstRate(
            f"useless discount called effective: {mode}", partial(calls_effective, mode), high=0.05
        )
        for mode in (*_BELIEFS, *_MODES)
    ),
    *(
        case
        for mode in _MODES
        for case in (
            Rate(f"`{mode}`: true split", partial(evidence, mode, (1.2, 3), "true"), 0.9),
            Rate(f"`{mode}`: false split", partial(evidence, mode, (2, 2), "false"), high=0.05),
            Rate(f"`{mode}`: coverage", partial(evidence, mode, (1.2, 3), "coverage"), 0.93, 0.97),
        )
    ),
    *(
        Rate(
            f"planned audit's power: 1.2 against {high}",
            partial(planned_power, (1.2, high)),
            0.7,
            0.9,
        )
        for high in (1.8, 3)
    ),
]

if __name__ == "__main__":
    main(CASES, __doc__, runs=200)
