"""Learning the propensity of each arm from a sample."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.ensemble import GradientBoostingClassifier
from sklearn.linear_model import LogisticRegression

from hor_spark.model.bins import Feature
from hor_spark.nuisance.basis import Basis, has_spline
from hor_spark.nuisance.sample import Sample
from hor_spark.nuisance.scorer import TreeSum
from hor_spark.nuisance.weights import Propensity
from hor_spark.stats.cells import Array

_PATIENCE = 4  # boosting stops after this many rounds without progress on the validation rows


class _AdditiveStart(ClassifierMixin, BaseEstimator):
    """Wraps the additive model as a scikit-learn classifier, so that boosting can start from it.

    Its inputs are bin ranks, which `order` [confounder, rank] maps back to bins.
    """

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
    """Fit P(arm | confounders): an additive logit, plus boosting for steps and interactions.

    The additive part has almost no penalty, because shrinking it would leave confounding.
    """
    logit = LogisticRegression(C=10, solver="newton-cholesky", tol=1e-6)
    logit.fit(basis.at(sample.bins), sample.arm, sample_weight=sample.weight)
    table = basis.table(logit.coef_.T)
    table[0] += logit.intercept_
    two_arms = len(logit.classes_) == 2
    if two_arms:
        table = np.concatenate([np.zeros_like(table), table], axis=-1)
    if len(confounders) == 1 and not has_spline(confounders[0]):  # each bin has its own term
        return Propensity(table, {})

    order = sample.encoding([c.ordered for c in confounders], basis.shape[1]).argsort(kind="stable")
    encoding = order.argsort().astype(np.float32)
    booster = GradientBoostingClassifier(
        init=_AdditiveStart(Propensity(table, {}), order),
        n_estimators=100,
        learning_rate=0.5,
        max_depth=4,
        max_leaf_nodes=6,
        min_samples_leaf=200,
        validation_fraction=0.25,
        n_iter_no_change=_PATIENCE,
        random_state=seed % 2**32,
    ).fit(sample.encoded(encoding), sample.arm, sample_weight=sample.weight)
    # With no progress after the first round there is no interaction. With some, the last rounds
    # stay too: a little noise in a propensity is harmless, and shrinkage is not.
    columns = booster.estimators_.T if booster.n_estimators_ > _PATIENCE + 1 else []
    trees = {
        arm + two_arms: TreeSum.of(column, encoding, lambda v: v[0] * booster.learning_rate)
        for arm, column in enumerate(columns)
    }
    return Propensity(table, trees)
