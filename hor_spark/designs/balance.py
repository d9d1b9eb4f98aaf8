"""The covariate balance check: if a feature predicts a row's arm, assignment was not random."""

from collections.abc import Callable

import numpy as np

from hor_spark.designs.base import Design
from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.statistics import weight_and_outcome
from hor_spark.estimation.equations import as_means
from hor_spark.estimation.estimator import Estimator
from hor_spark.estimation.rows import PackedRows
from hor_spark.estimation.score.poisson import FIRST_DOSE, MEAN
from hor_spark.model.reports import BalanceCheck
from hor_spark.model.router import ROOT_ONLY
from hor_spark.nuisance.overlap import POOR_BALANCE
from hor_spark.options.support import adjustments_refused_by
from hor_spark.progress import step
from hor_spark.stats.cells import Array, divide, product
from hor_spark.stats.pvalues import log_chi2_tail

_FURTHEST = 10.0  # the cap in standard deviations, reached if a feature separates arms fully
_LEVEL = 0.001  # for the Bonferroni-corrected p-value; strict, so that false warnings are rare
_GROUPS = 8  # an ordered feature's bins are merged into at most this many groups for the test


def check_balance(design: Design, estimator: Estimator, root_counts: Array | None = None) -> None:
    """Test each feature for imbalance between the arms, and report the worst one.

    Adds the diagnostic "not_random" if an imbalance is both significant and large. Does nothing
    under designs that show the arm of no unbought row.

    `root_counts` is the root's histogram [feature, bin, stratum, arm, outcome] from the split
    search. Passing it can save a pass over the rows.
    """
    options, rows = estimator.options, estimator.rows
    if not (rows.features and design.rows_that_show_shares(np.ones((1, 2, 2))).any()):
        return
    test: Callable[..., tuple[Array, Array]] = imbalance_within if options.within else imbalance
    test_inputs = [_centred_sums(rows)] if options.within else _sizes(estimator, root_counts)
    by_feature = []
    for index, feature in enumerate(rows.features):
        starts = np.arange(feature.size)
        if feature.ordered:  # the missing values stay apart
            starts = np.unique(np.r_[0, np.linspace(1, feature.size, _GROUPS, False).astype(int)])
        by_feature.append(test(*(np.add.reduceat(sums[index], starts) for sums in test_inputs)))
    differences, log_p = np.moveaxis(np.array(by_feature), 1, 0)
    p = np.minimum(np.exp(log_p) * log_p.size, 1)
    failing = (p < _LEVEL) & (differences > POOR_BALANCE)
    worst = np.unravel_index(np.where(failing, differences + 1, -p).argmax(), p.shape)
    check = BalanceCheck(
        rows.features[worst[0]].name,
        float(differences[worst]),
        float(p[worst]),
        bool(failing.any()),
        is_adjusted=bool(options.confounders or options.weight or options.strata or options.within),
    )
    estimator.diagnostics.report(balance=check)
    if names := [rows.features[j].name for j in np.flatnonzero(failing.any(axis=1))]:
        unnamed = [name for name in names if name not in options.confounders] or names
        dose = options.treatment if options.estimand.dose else None
        can_weight = not dose and "confounders" not in adjustments_refused_by(design.name)
        estimator.diagnostics.add(
            "not_random",
            feature=check.feature,
            difference=check.difference,
            is_adjusted=check.is_adjusted,
            dose=dose,
            confounders=[*options.confounders, *unnamed] if can_weight else [],
        )


def _by_feature(rows: PackedRows, counter: RowCounter) -> Array:
    """Return the histogram of all rows: [feature, bin, stratum, arm, outcome, statistic]."""
    all_features = np.arange(len(rows.features), dtype=np.int32)[None]
    with step("Checking the balance"):
        ((cells,),) = counter.histograms(ROOT_ONLY, [0], all_features)
    return cells


def _centred_sums(rows: PackedRows) -> Array:
    """Return the sums Σμ, Σμw, Σμw² and Σμ²w² for `imbalance_within`: [feature, bin, dose, 4].

    μ is a row's fitted baseline, and w is its dose or arm indicator, centred within groups.
    """
    doses = range(FIRST_DOSE, FIRST_DOSE + len(rows.arms) - 1)
    terms = [((MEAN,), (MEAN, w), (MEAN, w, w), (MEAN, MEAN, w, w)) for w in doses]
    moments = tuple(product(*factors) for of_dose in terms for factors in of_dose)
    cells = _by_feature(rows, rows.all.summing(moments=moments))
    return cells.sum(axis=(2, 3, 4)).reshape(*cells.shape[:2], len(doses), -1)


def _sizes(estimator: Estimator, counts: Array | None) -> tuple[Array, Array]:
    """Return the sums of the rows' weights and of their squares: [feature, bin, stratum, arm]."""
    rows, equation = estimator.rows, estimator.equation
    if counts is None or equation.weighted:
        counter = rows.all.of_rows().summing(terms=weight_and_outcome)
        if equation.weighted:
            counter = counter.summing(moments=((1, 0), (2, 0)))
        cells = _by_feature(rows, counter)
    else:
        cells = counts[..., None]
    # In an audit, the audited unbought rows are weighted up to all unbought rows.
    observed = cells[0, ..., :1].sum(axis=0)
    completed = as_means(equation).completed(observed)
    arms = len(rows.arms)
    scale, known = divide(completed, observed[:, :arms], 0.0)[..., 0], cells[..., :arms, :, :]
    return (known[..., 0] * scale).sum(axis=-1), (known[..., -1] * scale**2).sum(axis=-1)


def imbalance(sizes: Array, squares: Array) -> tuple[Array, Array]:
    """Return each treated arm's standardized difference from the control, and its log p.

    The arrays are sums of weights and of their squares: [bin, stratum, arm]. The test is
    Pearson's, with the expected rows taken within strata. The difference is that of the score on
    the bins which separates the arms best, less what chance alone would give.
    """
    treated, control = sizes[..., 1:], sizes[..., :1]
    share = divide(treated.sum(axis=0), (treated + control).sum(axis=0), 0.0)
    excess = (treated - share * (treated + control)).sum(axis=1)
    mixed = share * (1 - share)
    by_chance = (mixed * (squares[..., 1:] + squares[..., :1])).sum(axis=1)
    as_seen = ((1 - share) ** 2 * squares[..., 1:] + share**2 * squares[..., :1]).sum(axis=1)
    # Without weights the first is exact. The second guards bins that are rare, or heavy.
    variance = np.maximum(by_chance, as_seen)
    information, pooled = mixed * (treated + control), treated + control
    r_squared, log_p = _explained(
        excess, variance, information.sum(axis=1), pooled.sum(axis=(0, 1))
    )
    return _difference(
        r_squared, divide(information.sum(axis=(0, 1)), pooled.sum(axis=(0, 1)))
    ), log_p


def imbalance_within(sums: Array) -> tuple[Array, Array]:
    """Return the same as `imbalance`, for doses or arms w with fixed effects absorbed.

    `sums` is [bin, dose, (Σμ, Σμw, Σμw², Σμ²w²)], where μ is a row's weight. The difference is
    scaled as if it were between two arms of equal size.
    """
    size, excess, squares, variance = np.moveaxis(sums, -1, 0)
    dose_variance = divide(squares.sum(axis=0), size.sum(axis=0), 0.0)
    variance = np.maximum(variance, size * divide(variance.sum(axis=0), size.sum(axis=0), 0.0))
    r_squared, log_p = _explained(excess, variance, size * dose_variance, size.sum(axis=0))
    return _difference(r_squared, np.array(0.25)), log_p


def _explained(
    excess: Array, variance: Array, information: Array, size: Array
) -> tuple[Array, Array]:
    """Return the share of the treatment's variance that the bins explain, and its log p."""
    q = divide(excess**2, variance, 0.0).sum(axis=0)
    df = np.maximum((variance > 0).sum(axis=0) - 1, 1)
    explained = divide(excess**2 - variance, information, 0.0).sum(axis=0)
    return np.clip(divide(explained, size, 0.0), 0, 1), log_chi2_tail(q, df)


def _difference(r_squared: Array, treatment_variance: Array) -> Array:
    """Convert the share of the treatment's variance explained to a standardized difference."""
    between = divide(r_squared, treatment_variance, 0.0)
    return np.minimum(np.sqrt(divide(between, 1 - r_squared, _FURTHEST**2)), _FURTHEST)
