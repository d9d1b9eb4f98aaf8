"""Learning the score, P(discounted | features, bought), from a bounded sample of purchases."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.ensemble import GradientBoostingClassifier, RandomForestClassifier
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.tree import DecisionTreeClassifier

from hor_spark.model.bins import Feature
from hor_spark.model.diagnostics import Diagnostics
from hor_spark.model.reports import ConstantScore, LearnedScore, ScoreGroup
from hor_spark.nuisance.neighbours import Neighbours
from hor_spark.nuisance.sample import Sample
from hor_spark.nuisance.scorer import Scorer, TreeSum
from hor_spark.options import FitOptions
from hor_spark.stats.cells import Array

_FEWEST_PER_CLASS = 20  # below this, a model would learn noise, and the score is a constant
_CALIBRATION_GROUPS = 10  # calibration is reported by decile of the score
MODELS = ("tree", "forest", "neighbours", "boosting")  # the values of the option `score_model`
_PERMUTED_ROWS = 2_000  # bounds the cost of permutation importance, which rescores per feature


def learn_scores(
    sample: Sample, features: Sequence[Feature], options: FitOptions, diagnostics: Diagnostics
) -> Scorer:
    """Fit the score model on a sample of purchases, report its quality, and return its scorer.

    With `compare_scores`, every kind of model is fitted and reported. With no features, or too few
    purchases in an arm, the score is a constant: the discounted share of the sample.
    """
    if not features or np.bincount(sample.arm, minlength=2).min() < _FEWEST_PER_CLASS:
        rate = float(np.average(sample.arm, weights=sample.weight))
        diagnostics.report(score_model=ConstantScore(purchases=len(sample.arm)))
        return Scorer(TreeSum.of([], np.empty(0), float), rate)
    names = MODELS if options.compare_scores else (options.score_model,)
    learned = {name: _learn(sample, features, name, options.seed % 2**32) for name in names}
    scorer, chosen = learned[options.score_model]
    all_reports = (
        tuple(report for _, report in learned.values()) if options.compare_scores else None
    )
    diagnostics.report(score_model=chosen, score_models=all_reports)
    return scorer


def _learn(
    sample: Sample, features: Sequence[Feature], name: str, seed: int
) -> tuple[Scorer, LearnedScore]:
    """Fit the model `name` on 70% of the sample. Return its scorer, and metrics on the rest."""
    rows = np.arange(len(sample.arm))
    parts = train_test_split(rows, test_size=0.3, stratify=sample.arm, random_state=seed)
    train, test = map(sample.take, parts)
    encoding = train.encoding([f.ordered for f in features], max(f.size for f in features))
    if name == "neighbours":
        scorer = Scorer(Neighbours.tuned(train, encoding, seed))
        importances = _by_permutation(
            scorer, test.take(np.arange(len(test.arm))[:_PERMUTED_ROWS]), seed
        )
    else:
        model = _estimator(name, seed)
        model.fit(train.encoded(encoding), train.arm, sample_weight=train.weight)
        model = getattr(model, "best_estimator_", model)
        scorer, importances = flatten(model, encoding), np.nan_to_num(model.feature_importances_)

    scores = scorer.predict(test.bins)
    groups = _calibration(scores, test)
    errors = [abs(group.predicted - group.observed) for group in groups]
    return scorer, LearnedScore(
        model=name,
        purchases=len(sample.arm),
        auc=float(roc_auc_score(test.arm, scores, sample_weight=test.weight)),
        brier=_brier(scores, test),
        calibration_error=float(np.average(errors, weights=[group.purchases for group in groups])),
        calibration=groups,
        importances={
            features[j].name: float(importances[j]) for j in np.argsort(-importances, kind="stable")
        },
    )


def _brier(scores: Array, test: Sample) -> float:
    return float(np.average((scores - test.arm) ** 2, weights=test.weight))


def _by_permutation(scorer: Scorer, test: Sample, seed: int) -> Array:
    """Return permutation importances [feature]: shares of the total rise in the Brier score."""
    losses, generator = [], np.random.default_rng(seed)
    for j in range(len(test.bins)):
        shuffled = test.bins.copy()
        generator.shuffle(shuffled[j])
        losses.append(_brier(scorer.predict(shuffled), test))
    rise = np.maximum(np.array(losses) - _brier(scorer.predict(test.bins), test), 0)
    return rise / (rise.sum() or 1.0)


def _estimator(name: str, seed: int) -> Any:
    """Return the unfitted scikit-learn model for "boosting", "forest" or "tree"."""
    if name == "boosting":
        return GradientBoostingClassifier(
            n_estimators=50,
            learning_rate=0.2,
            max_depth=4,
            min_samples_leaf=20,
            max_features=0.5,
            n_iter_no_change=5,
            random_state=seed,
        )
    model: Any = DecisionTreeClassifier(min_samples_leaf=20, random_state=seed)
    if name == "forest":
        model = RandomForestClassifier(n_estimators=50, min_samples_leaf=20, random_state=seed)
    return GridSearchCV(model, {"max_depth": [4, 7, 10]}, scoring="neg_brier_score", cv=3)


def flatten(model: Any, encoding: Array) -> Scorer:
    """Convert a fitted scikit-learn tree, forest or booster to a `Scorer` that needs only NumPy.

    `encoding` [feature, bin] holds the input value that the model saw for each bin.
    """
    trees = list(np.ravel(getattr(model, "estimators_", [model])))
    if not isinstance(model, GradientBoostingClassifier):
        return Scorer(TreeSum.of(trees, encoding, lambda v: v[1] / v.sum() / len(trees)))
    prior = model.init_.class_prior_
    steps = TreeSum.of(trees, encoding, lambda v: v[0] * model.learning_rate)
    return Scorer(steps, float(np.log(prior[1] / prior[0])), logistic=True)


def _calibration(scores: Array, test: Sample) -> tuple[ScoreGroup, ...]:
    """Return predicted and observed discount rates, by decile of the score."""
    edges = np.quantile(scores, np.linspace(0, 1, _CALIBRATION_GROUPS + 1)[1:-1])
    group = np.searchsorted(edges, scores)
    rows, predicted, observed = (
        np.bincount(group, test.weight * values) for values in (1, scores, test.arm)
    )
    return tuple(
        ScoreGroup(round(size), float(predicted_sum / size), float(observed_sum / size))
        for size, predicted_sum, observed_sum in zip(rows, predicted, observed, strict=True)
        if size
    )
