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

_DATA_SETS = 5  # imputed data sets of MICE, the customary number
_ITERATIONS = 5  # of MICE for each data set; only the last one's draw is used


def compare_imputations(
    counter: RowCounter,
    adversary: Adversary,
    by_score: Cells,
    sample: Sample,
    features: Sequence[Feature],
) -> tuple[Imputation, ...]:
    """Return each imputation method's discounted share of unbought rows, and overall effect.

    The methods are the score itself, random draws from it, and MICE. The adversary's scenarios are
    listed last, for comparison. `by_score` is the count table of all rows by score step.
    """
    rule, root = adversary.rule, adversary.root
    generator = np.random.default_rng(rule.options.seed)

    def imputed(by_chance: Cells, draws: int | None = None) -> Array:
        """Return the imputed discounted share of the unbought rows: its mean, or `draws` draws.

        `by_chance` counts rows by their discount probability, in even steps from 0 to 1.
        """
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

    imputations = []
    for method, method_shares in shares.items():
        effects = rule.equation.natural(rule.value(root.completed(method_shares)).value)
        imputations.append(
            Imputation(
                method=method,
                data_sets=len(method_shares),
                share=finite(method_shares.mean()),
                share_sd=finite(method_shares.std()),
                effect=finite(effects.mean()),
                effect_sd=finite(effects.std().round(12)),
            )
        )
    return tuple(imputations)


def _chained_equations(sample: Sample, basis: Basis, generator: np.random.Generator) -> Binning:
    """Fit MICE (multiple imputation by chained equations) with a Bayesian logistic regression.

    Returns a function that gives a block's discount probabilities [data set, row], in steps of
    1/`COARSE_STEPS`.

    A missing feature has a separate bin, so the discount is the only incomplete column. Every
    iteration then draws its coefficients from the same posterior, and only the last one counts.
    """
    inputs = basis.at(sample.bins)
    logit = LogisticRegression(solver="newton-cholesky").fit(inputs, sample.arm, sample.weight)
    chance = logit.predict_proba(inputs)[:, 1]
    information = (
        inputs.T @ inputs.multiply((sample.weight * chance * (1 - chance))[:, None])
    ).toarray()
    cholesky = np.linalg.cholesky(information + np.eye(len(information)))  # the fit's own prior
    noise = generator.normal(size=(_ITERATIONS, len(information), _DATA_SETS))[-1]
    coefficients = logit.coef_.T + np.linalg.solve(cholesky.T, noise)
    return partial(logistic_steps, basis.table(coefficients), logit.intercept_)
