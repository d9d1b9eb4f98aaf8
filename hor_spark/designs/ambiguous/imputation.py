"""The paper's comparison: what imputing the unknown discounts would say instead.

All three imputations assume that unbought rows were discounted like similar purchases. That is
the same as assuming that discounts do nothing, and so they find that.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from sklearn.linear_model import LogisticRegression

from hor_spark.designs.ambiguous.adversary import Adversary
from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.routing import Binning
from hor_spark.model.bins import Feature
from hor_spark.model.reports import Imputation
from hor_spark.nuisance.basis import Basis
from hor_spark.nuisance.sample import Sample
from hor_spark.nuisance.scorer import COARSE_STEPS, logistic_steps
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells, finite

_DATA_SETS, _ITERATIONS = 5, 5


def compare_imputations(
    counter: RowCounter,
    adversary: Adversary,
    by_score: Cells,
    sample: Sample,
    features: Sequence[Feature],
) -> tuple[Imputation, ...]:
    """Return for each method the discounted share of unbought rows and the overall effect."""
    rule, root = adversary.rule, adversary.root
    generator = np.random.default_rng(rule.options.seed)

    def imputed(by_chance: Cells, draws: int | None = None) -> Array:
        """Return the expected share, or random ones, from a table over evenly spaced chances."""
        rows = np.rint(tables.counts(by_chance)[..., 0].sum(axis=1)).astype(np.int64)
        size = rule.equation.moment(by_chance, 1, 0)[:, 0, :, 0].sum(axis=1)
        used = rows > 0
        share = np.linspace(0, 1, len(rows))[used][None, :]
        if draws:
            share = generator.binomial(rows[used], share.repeat(draws, axis=0)) / rows[used]
        return share @ size[used] / size.sum()

    shares = {"score": imputed(by_score), "draws": imputed(by_score, rule.options.scenarios)}
    if features and len(set(sample.arm)) == 2:
        steps = _chained_equations(sample, Basis(features, counter.width), generator)
        by_chance = counter.margins(steps, _DATA_SETS, COARSE_STEPS + 1)
        shares["mice"] = np.concatenate([imputed(table, 1) for table in by_chance])
    shares["scenarios"] = adversary.scenarios.shares(root, adversary.gamma)

    found = []
    for method, own in shares.items():
        effects = rule.equation.natural(rule.value(root.completed(own)).value)
        found.append(
            Imputation(
                method=method,
                data_sets=len(own),
                share=finite(own.mean()),
                share_sd=finite(own.std()),
                effect=finite(effects.mean()),
                effect_sd=finite(effects.std().round(12)),
            )
        )
    return tuple(found)


def _chained_equations(sample: Sample, basis: Basis, generator: np.random.Generator) -> Binning:
    """MICE with a Bayesian logistic regression. Returns each data set's chances, for a block.

    A missing feature has a bin of its own, so the discount is the only incomplete column. Every
    iteration then draws its coefficients from the same posterior, and the last one counts.
    """
    inputs = basis.at(sample.bins)
    logit = LogisticRegression(solver="newton-cholesky").fit(inputs, sample.arm, sample.weight)
    chance = logit.predict_proba(inputs)[:, 1]
    information = (
        inputs.T @ inputs.multiply((sample.weight * chance * (1 - chance))[:, None])
    ).toarray()
    lower = np.linalg.cholesky(information + np.eye(len(information)))  # the fit's own prior
    noise = generator.normal(size=(_ITERATIONS, len(information), _DATA_SETS))[-1]
    coefficients = logit.coef_.T + np.linalg.solve(lower.T, noise)
    return partial(logistic_steps, basis.table(coefficients), logit.intercept_)
