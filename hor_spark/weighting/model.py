"""Learning the propensity of each arm from a sample."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.ensemble import GradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import SplineTransformer

from hor_spark.learning.sample import Sample
from hor_spark.learning.scorer import TreeSum
from hor_spark.model.bins import Feature
from hor_spark.stats.cells import Array
from hor_spark.weighting.weigher import Propensity

_FEW_VALUES = 8  # an ordered confounder with more gets a smooth curve
_PATIENCE = 3  # rounds of boosting without progress, which are then dropped


class Basis:
    """The functions of single confounders that the logit is a sum of."""

    def __init__(self, confounders: Sequence[Feature], width: int) -> None:
        self.shape = len(confounders), width
        parts = [_functions(feature, width) for feature in confounders]
        self.by_bin = sparse.csr_matrix(sparse.block_diag(parts))  # [confounder × bin, function]

    def at(self, bins: Array) -> sparse.csr_matrix:
        """[row, function]."""
        columns, rows = bins.shape
        places = (bins + np.arange(columns)[:, None] * self.shape[1]).T.ravel()
        entries = np.ones(len(places)), places, np.arange(rows + 1) * columns
        return sparse.csr_matrix(entries, shape=(rows, self.by_bin.shape[0])) @ self.by_bin

    def table(self, coefficients: Array) -> Array:
        """[confounder, bin, arm], from [function, arm]."""
        return (self.by_bin @ coefficients).reshape(*self.shape, -1)


def _functions(feature: Feature, width: int) -> Array:
    if not feature.ordered or feature.size <= _FEW_VALUES:
        return np.eye(width, feature.size)
    # A spline in the bin's rank, and a straight line in its value for the tails.
    curves = SplineTransformer(n_knots=4).fit_transform(np.arange(feature.size - 1.0)[:, None])
    cuts = np.clip(np.array(feature.cuts, dtype=float), -1e150, 1e150)
    middles = np.r_[2 * cuts[0] - cuts[1], (cuts[1:] + cuts[:-1]) / 2, 2 * cuts[-1] - cuts[-2]]
    functions = np.zeros((width, curves.shape[1] + 2))
    functions[0, 0] = 1  # missing
    line = (middles - middles.mean()) / (middles.std() or 1.0)
    functions[1 : feature.size, 1:] = np.c_[line, curves]
    return functions


class _Given(ClassifierMixin, BaseEstimator):
    """Starts a booster from known probabilities. Its inputs are each bin's place in `order`."""

    def __init__(self, additive: Propensity, order: Array) -> None:
        self.additive, self.order = additive, order

    def fit(self, inputs: Array, arm: Array, sample_weight: Array | None = None) -> Self:
        self.classes_ = np.unique(arm)
        return self

    def predict_proba(self, inputs: Array) -> Array:
        return self.additive(np.take_along_axis(self.order, inputs.T.astype(np.intp), axis=1))


def learn_propensity(
    sample: Sample, confounders: Sequence[Feature], basis: Basis, seed: int
) -> Propensity:
    """The additive part has almost no penalty, because shrinking it would leave confounding."""
    logit = LogisticRegression(C=10, solver="newton-cholesky", tol=1e-6)
    logit.fit(basis.at(sample.bins), sample.arm, sample_weight=sample.weight)
    table = basis.table(logit.coef_.T)
    table[0] += logit.intercept_
    two_arms = len(logit.classes_) == 2
    if two_arms:
        table = np.concatenate([np.zeros_like(table), table], axis=-1)
    if len(confounders) == 1:
        return Propensity(table, {})

    order = sample.encoding([c.ordered for c in confounders], basis.shape[1]).argsort(kind="stable")
    encoding = order.argsort().astype(np.float32)
    booster = GradientBoostingClassifier(
        init=_Given(Propensity(table, {}), order),
        n_estimators=100,
        learning_rate=0.3,
        max_depth=4,
        min_samples_leaf=100,
        validation_fraction=0.25,
        n_iter_no_change=_PATIENCE,
        random_state=seed % 2**32,
    ).fit(sample.encoded(encoding), sample.arm, sample_weight=sample.weight)
    rounds = booster.estimators_[: booster.n_estimators_ - _PATIENCE]
    # The first round is kept by the booster whatever it does, so alone it shows nothing.
    columns = rounds.T if len(rounds) > 1 else []
    trees = {
        arm + two_arms: TreeSum.of(column, encoding, lambda v: v[0] * booster.learning_rate)
        for arm, column in enumerate(columns)
    }
    return Propensity(table, trees)
