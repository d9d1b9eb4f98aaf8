"""Outcome adjustment: whether a fit takes it, and from which columns.

Arms differ by chance in the rows that they got. Where columns from before the treatment predict the
outcome, taking that difference off narrows the intervals. A column that the treatment has changed
would take off some of the effect too, so whatever hints at one turns the adjustment down.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from hor_spark.engine.block import Block
from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.statistics import Terms
from hor_spark.estimation.adjusted.calibration import Calibration
from hor_spark.estimation.adjusted.estimator import AdjustedEstimator, expected_terms, less_expected
from hor_spark.estimation.equations import as_difference
from hor_spark.estimation.estimator import Estimator
from hor_spark.estimation.tables.differences import Difference
from hor_spark.estimation.tables.ratios import RiskRatio
from hor_spark.fit.packing import Staged
from hor_spark.model.bins import Feature
from hor_spark.model.reports import Adjustment
from hor_spark.model.router import ROOT_ONLY
from hor_spark.nuisance.screening import explained_shares, restates_outcome
from hor_spark.progress import step
from hor_spark.stats.cells import Array, Cells
from hor_spark.stats.equation import Equation

LEAST_R_SQUARED = 0.1  # with less, intervals would shrink by under 5%
# What the columns must explain one by one, in coarse groups of bins, for a model to be tried.
_LEAST_SCREENED = 0.04
_FEWEST_OUTCOMES = 30  # in each arm, other than 0. With fewer, the intervals cover too little.
_LEVEL = 0.001  # of the test that the predictions differ between the arms


def with_outcome_model(staged: Staged, estimator: Estimator) -> Estimator:
    """Return an estimator that adjusts by an outcome model, or this one if none would help.

    Finding that out takes one pass, which the split search then need not repeat.
    """
    if not _may_adjust(staged, estimator):
        return estimator
    rows = estimator.rows
    columns = (*rows.features, *staged.confounders)
    counter = replace(rows.searching(), width=max(column.size for column in columns))
    with step("Looking for predictors of the outcome"):
        indices = np.arange(len(columns), dtype=np.int32)[None]
        (histogram,) = next(counter.histograms(ROOT_ONLY, [0], indices))
    estimator = replace(estimator, root_histogram=histogram[: len(rows.features), : rows.all.width])
    difference = estimator.equation
    if difference.is_ratio:
        difference, histogram = as_difference(difference, histogram)
    root = histogram[0].sum(axis=0)
    if difference.support(root).min() < _FEWEST_OUTCOMES:
        return estimator
    size, squares = (difference.moment(root, power, 0).sum() for power in (1, 2))
    for tried in _column_sets(estimator, difference, histogram, columns):
        with step("Learning the outcome model"):
            if adjusted := _adjusted(
                estimator, [(j, columns[j]) for j in tried], size**2 / squares
            ):
                return adjusted
    return estimator


def _column_sets(
    estimator: Estimator, difference: Equation, histogram: Cells, columns: Sequence[Feature]
) -> Iterator[list[int]]:
    """Yield the columns to try, the most promising first: all that predict, then the confounders.

    Unless the user states `adjust`, features that may be from after the treatment are left out.
    """
    options, rows = estimator.options, estimator.rows
    shares = explained_shares(difference, histogram, columns)
    # Heavy weights can hide a confounder's share, and double robustness needs it in the model.
    of_confounders = {
        j: max(shares[j], _LEAST_SCREENED) for j in range(len(rows.features), len(columns))
    }
    of_features = {
        j: shares[j]
        for j, feature in enumerate(rows.features)
        if shares[j] > 0 and feature.name not in options.confounders
    }
    unsure = {} if options.stated_among(["adjust"]) else dict(of_features)
    if options.features != ("all",):
        unsure = {j: shares[j] for j in unsure if restates_outcome(difference, histogram[j])}
    if max(unsure.values(), default=0) >= LEAST_R_SQUARED:
        names = [columns[j].name for j in unsure if shares[j] >= _LEAST_SCREENED]
        estimator.diagnostics.add("unsure_predictors", features=names)
    of_features = {j: share for j, share in of_features.items() if j not in unsure}
    for tried in [of_features | of_confounders] * bool(of_features) + [of_confounders]:
        if sum(tried.values()) >= _LEAST_SCREENED:
            yield sorted(tried, key=tried.__getitem__, reverse=True)


def _may_adjust(staged: Staged, estimator: Estimator) -> bool:
    """Return whether the effect and the design allow it, and no check doubts the features.

    An odds ratio would change its meaning, as it is not collapsible.
    """
    encoding = staged.encoding
    knows_arms = not (encoding.design.hides_treatments or encoding.coding.fractional)
    return (
        encoding.options.adjust
        and knows_arms
        and isinstance(estimator.equation, Difference | RiskRatio)
        and encoding.attempt.unadjusted is None
        and bool(estimator.rows.features or staged.confounders)
    )


def _purchase_terms(block: Block) -> Terms:
    return block.get("weight", 1.0), block.bought.astype(float)


def _adjusted(
    estimator: Estimator, candidates: Sequence[tuple[int, Feature]], effective_rows: float
) -> AdjustedEstimator | None:
    """Return the estimator with a model of these candidates, if that is good and safe enough."""
    from hor_spark.nuisance.outcome_model import learn_outcome_model  # SciPy's splines are slow

    options, rows, is_ratio = estimator.options, estimator.rows, estimator.equation.is_ratio
    counter = rows.all.summing(terms=_purchase_terms) if is_ratio else rows.all
    unadjusted = _gaps(estimator, counter) if options.cluster else None
    if unadjusted:
        effective_rows /= np.fmax(unadjusted.inflation, 1).max()
    model = learn_outcome_model(
        counter, candidates, len(options.cluster), effective_rows, rows.seed
    )
    if model is None:
        return None
    counter.blocks.rewrite(model)
    calibration = Calibration.of(replace(rows, all=counter), is_ratio)
    if calibration is None:
        return None
    r_squared = 1 - (1 - calibration.r_squared) / (1 - model.leverage) ** 2
    if r_squared < LEAST_R_SQUARED:
        return None
    names = tuple(dict(candidates)[index].name for index in model.columns)
    features = [name for name in names if name not in options.confounders]
    if features and _arms_differ(estimator, counter):
        estimator.diagnostics.add("predictions_differ", features=features)
        return None
    counter.blocks.rewrite(calibration.rescaling)
    if unadjusted:  # with clusters, a good fit of single rows need not narrow the interval
        left = _gaps(estimator, less_expected(counter, 1.0, model.largest)).variance.sum()
        if not left < (1 - LEAST_R_SQUARED) * unadjusted.variance.sum():
            return None
    report = Adjustment(names, float(r_squared), is_doubly_robust=bool(options.confounders))
    return AdjustedEstimator.of(estimator, calibration.slopes, report)


class _Gaps(NamedTuple):
    """Each treated arm's mean of some value, less the control's."""

    value: Array
    variance: Array
    inflation: Array | float  # the factor in it that comes from clusters
    df: Array | float


def _gaps(estimator: Estimator, counter: RowCounter) -> _Gaps:
    equation = Difference(weighted=estimator.equation.weighted)
    counter = counter.summing(moments=equation.moments)
    cells = counter.tables(ROOT_ONLY, [0])[0, 0]
    by_node = estimator.variance.design_effects_of_nodes(ROOT_ONLY, {0: cells}, counter, equation)
    (value, variance), (inflation, df) = equation.estimate(cells), by_node.get(0, (1.0, np.inf))
    return _Gaps(value, variance * inflation, inflation, df)


def _arms_differ(estimator: Estimator, counter: RowCounter) -> bool:
    """Return whether some treated arm's mean prediction clearly differs from the control's."""
    gaps = _gaps(estimator, counter.summing(terms=expected_terms))
    z = np.abs(gaps.value) / np.sqrt(np.maximum(gaps.variance, 1e-300))
    return not (2 * stdtr(gaps.df, -z) >= _LEVEL).all()
