"""Learning the score, P(discounted | features, bought), from a bounded sample of purchases."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.ensemble import GradientBoostingClassifier, RandomForestClassifier
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.tree import DecisionTreeClassifier

from hor_spark.engine.base import Block
from hor_spark.model.bins import Feature
from hor_spark.model.router import Router
from hor_spark.robust.scorer import Scorer
from hor_spark.stats.cells import Array

_FEWEST_PER_CLASS = 20  # below this, a model would learn noise, and the score is a constant
_PRIOR_ROWS = 20  # pulls a category's discount rate toward the overall one
_CALIBRATION_GROUPS = 10


@dataclass(frozen=True)
class Purchases:
    bins: Array  # [feature, row]
    discounted: Array
    count: Array

    @classmethod
    def from_blocks(cls, blocks: list[Block]) -> "Purchases":
        bins, arm, count = (
            np.concatenate([block[name] for block in blocks], axis=-1)
            for name in ("bins", "arm", "count")
        )
        # Sorted, so that the order in which blocks arrive cannot change the model.
        return cls(bins, arm, count).take(np.lexsort([count, arm, *bins]))

    def take(self, rows: Array) -> "Purchases":
        bins = np.ascontiguousarray(self.bins[:, rows])
        return Purchases(bins, self.discounted[rows], self.count[rows])

    @property
    def rate(self) -> float:
        return float(np.average(self.discounted, weights=self.count))


def learn_score(
    sample: Purchases, features: Sequence[Feature], name: str, seed: int
) -> tuple[Scorer, dict[str, Any]]:
    """The scorer, trained on 70% of the sample, and its report on the other 30%."""
    report: dict[str, Any] = {"model": name, "purchases": int(sample.count.sum())}
    if not features or np.bincount(sample.discounted, minlength=2).min() < _FEWEST_PER_CLASS:
        nothing = np.zeros(0, dtype=np.int32)
        constant = Scorer(
            Router(nothing, nothing, nothing, nothing, 0), nothing, sample.rate, False
        )
        return constant, report | {"model": "constant", "auc": None}

    state = seed % 2**32
    rows = np.arange(len(sample.count))
    parts = train_test_split(rows, test_size=0.3, stratify=sample.discounted, random_state=state)
    train, test = map(sample.take, parts)
    encoding = _encoding(train, features)
    inputs = np.take_along_axis(encoding, train.bins.astype(np.intp), axis=1).T
    model = _estimator(name, state).fit(inputs, train.discounted, sample_weight=train.count)
    model = getattr(model, "best_estimator_", model)
    scorer = flatten(model, encoding)

    scores = scorer.predict(test.bins)
    importances = zip(features, np.nan_to_num(model.feature_importances_), strict=True)
    return scorer, report | {
        "auc": float(roc_auc_score(test.discounted, scores, sample_weight=test.count)),
        "calibration": _calibration(scores, test),
        "importances": {f.name: float(v) for f, v in sorted(importances, key=lambda i: -i[1])},
    }


def _estimator(name: str, state: int) -> Any:
    if name == "boosting":
        return GradientBoostingClassifier(
            n_estimators=50,
            learning_rate=0.2,
            max_depth=4,
            min_samples_leaf=20,
            max_features=0.5,
            n_iter_no_change=5,
            random_state=state,
        )
    model: Any = DecisionTreeClassifier(min_samples_leaf=20, random_state=state)
    if name == "forest":
        model = RandomForestClassifier(n_estimators=50, min_samples_leaf=20, random_state=state)
    return GridSearchCV(model, {"max_depth": [4, 7, 10]}, scoring="neg_brier_score", cv=3)


def _encoding(train: Purchases, features: Sequence[Feature]) -> Array:
    """The number that stands for each [feature, bin]: its index, or a category's discount rate."""
    width = max(feature.size for feature in features)
    encoding = np.tile(np.arange(width, dtype=np.float32), (len(features), 1))
    for j, feature in enumerate(features):
        if not feature.ordered:
            rows = np.bincount(train.bins[j], train.count, width)
            discounted = np.bincount(train.bins[j], train.count * train.discounted, width)
            encoding[j] = (discounted + _PRIOR_ROWS * train.rate) / (rows + _PRIOR_ROWS)
    return encoding


def flatten(model: Any, encoding: Array) -> Scorer:
    """A fitted scikit-learn tree, forest or booster on `encoding`, as a scorer on bins."""
    boosted = isinstance(model, GradientBoostingClassifier)
    trees = [part.tree_ for part in np.ravel(getattr(model, "estimators_", [model]))]
    roots, feature, goes_right, values = [], [], [], []
    child: list[int] = []
    for tree in trees:
        root = len(child)
        roots.append(root)
        order = [0]  # breadth first, which makes siblings neighbours
        for place, node in enumerate(order):
            is_leaf = tree.children_left[node] < 0
            feature.append(max(tree.feature[node], 0))
            child.append(root + (place if is_leaf else len(order)))
            goes_right.append((encoding[feature[-1]] > tree.threshold[node]) & ~is_leaf)
            value = tree.value[node, 0]
            values.append(
                value[0] * model.learning_rate if boosted else value[1] / value.sum() / len(trees)
            )
            if not is_leaf:
                order += [tree.children_left[node], tree.children_right[node]]
    router = Router(
        roots=np.array(roots, dtype=np.int32),
        feature=np.array(feature, dtype=np.int32),
        child=np.array(child, dtype=np.int32),
        goes_right=np.array(goes_right, dtype=np.uint8),
        depth=max(tree.max_depth for tree in trees),
    )
    prior = model.init_.class_prior_ if boosted else (1.0, 1.0)
    return Scorer(router, np.array(values), float(np.log(prior[1] / prior[0])), boosted)


def _calibration(scores: Array, test: Purchases) -> list[dict[str, float]]:
    """Predicted and observed discount rates, by decile of the score."""
    edges = np.quantile(scores, np.linspace(0, 1, _CALIBRATION_GROUPS + 1)[1:-1])
    group = np.searchsorted(edges, scores)
    rows, predicted, observed = (
        np.bincount(group, test.count * values) for values in (1, scores, test.discounted)
    )
    return [
        {"purchases": int(n), "predicted": float(p / n), "observed": float(o / n)}
        for n, p, o in zip(rows, predicted, observed, strict=True)
        if n
    ]
