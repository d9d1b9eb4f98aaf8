"""The covariate balance check: if a feature predicts a row's arm, assignment was not random."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hor_spark.designs.base import Design
from hor_spark.engine.block import Block
from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.keyed_sums import SLOT_BITS, Records, merged, squares_by_slot
from hor_spark.engine.keys import mix
from hor_spark.engine.statistics import Statistics, weight_and_outcome
from hor_spark.estimation.equations import as_means
from hor_spark.estimation.estimator import Estimator
from hor_spark.estimation.rows import PackedRows
from hor_spark.estimation.score.poisson import FIRST_DOSE, MEAN, OUTCOME
from hor_spark.estimation.score.rate_estimator import RateEstimator
from hor_spark.estimation.score.rate_gains import RateGains
from hor_spark.model.bins import Feature
from hor_spark.model.reports import BalanceCheck
from hor_spark.model.router import ROOT_ONLY
from hor_spark.progress import step
from hor_spark.stats.cells import Array, divide, product
from hor_spark.stats.pvalues import log_chi2_tail

_FURTHEST = 10.0  # the cap in standard deviations, reached if a feature separates arms fully
LEVEL = 0.001  # of every check that tests; strict, so that it rarely fires on sound data
_SLOTS = 256  # more than a feature has groups

_FIXED_POINT = 2.0**40  # stands for the largest term that a row can have, in a cluster's sums


RowTerms = Callable[[Block], Array]  # gives [row, treated arm]


class Imbalance(NamedTuple):
    """The features that predict the treatment."""

    features: list[Feature]  # the worst first
    difference: float  # of that one, in standard deviations
    # For those whose values each have one arm: how many values the second commonest arm has.
    whole_values: dict[str, int]
    # With fixed effects: how much the features may add to the log ratio, or to a dose's slope.
    bias: float | None
    bias_in_errors: float


class _Scores(NamedTuple):
    """By group of a feature's bins and by treated arm: the sums of the test for imbalance."""

    excess: Array  # of the treatment, over what the group would have by chance
    variance: Array  # of that excess
    information: Array
    size: Array  # [treated arm]
    treatment_variance: Array  # [treated arm]

    def test(self) -> tuple[Array, Array]:
        """Return each treated arm's standardized difference from the control, and its log p.

        The test is Pearson's. The difference is that of the score on the groups which separates the
        arms best, less what chance alone would give.
        """
        q = divide(self.excess**2, self.variance, 0.0).sum(axis=0)
        df = np.maximum((self.variance > 0).sum(axis=0) - 1, 1)
        explained = divide(self.excess**2 - self.variance, self.information, 0.0).sum(axis=0)
        r_squared = np.clip(divide(explained, self.size, 0.0), 0, 1)
        between = divide(r_squared, self.treatment_variance, 0.0)
        difference = np.sqrt(divide(between, 1 - r_squared, _FURTHEST**2))
        return np.minimum(difference, _FURTHEST), log_chi2_tail(q, df)


def measure_balance(
    design: Design, estimator: Estimator, root_counts: Array | None
) -> Imbalance | None:
    """Test whether each feature predicts the treatment, and report the worst one.

    Returns None if none does, and under designs that show the arm of no unbought row. `root_counts`
    is the root's histogram [feature, bin, stratum, arm, outcome], which can save a pass.
    """
    options, rows = estimator.options, estimator.rows
    if not (rows.features and design.rows_that_show_shares(np.ones((1, 2, 2))).any()):
        return None
    if is_regression := options.has_regression_terms:
        assert isinstance(estimator, RateEstimator | RateGains)
        sums, row_terms = _centred_sums(replace(rows, all=estimator.root.counter))
    else:
        sums, row_terms = _sizes(estimator, root_counts)
    score = _scores_within if is_regression else _scores
    starts = [feature.group_starts() for feature in rows.features]
    scores = [score(np.add.reduceat(own, first)) for own, first in zip(sums, starts, strict=True)]
    differences, p = _tests(scores)
    if options.cluster and (suspects := np.flatnonzero((p < LEVEL).any(axis=1))).size:
        largest = max(np.sqrt(scores[j].variance.sum(axis=0)).max() for j in suspects)
        terms = _ClusterTerms(row_terms, {int(j): starts[j] for j in suspects}, largest)
        for j, variance in zip(suspects, terms.variances(rows, len(options.cluster)), strict=True):
            independent = scores[j].variance
            scores[j] = scores[j]._replace(
                variance=np.maximum(independent, variance[: len(independent)])
            )
        differences, p = _tests(scores)
    failing = p < LEVEL
    worst = np.unravel_index(np.where(failing, differences + 1, -p).argmax(), p.shape)
    check = BalanceCheck(
        rows.features[worst[0]].name,
        float(differences[worst]),
        float(p[worst]),
        bool(failing.any()),
        is_adjusted=bool(options.confounders or options.weight or options.strata or options.within),
    )
    estimator.diagnostics.report(balance=check)
    if not failing.any():
        return None
    in_order = np.argsort(-(differences * failing).max(axis=1), kind="stable")
    indices = [j for j in in_order if failing[j].any()]
    features = [rows.features[j] for j in indices]
    if is_regression:
        return Imbalance(features, check.difference, {}, *_bias(sums[indices]))
    whole_values = {rows.features[j].name: _whole_values(sums[j]) for j in indices}
    return Imbalance(features, check.difference, whole_values, None, np.inf)


def _tests(scores: list[_Scores]) -> tuple[Array, Array]:
    """Return the differences, and the p-values corrected for their number: [feature, arm]."""
    differences, log_p = np.moveaxis(np.array([own.test() for own in scores]), 1, 0)
    return differences, np.minimum(np.exp(log_p) * log_p.size, 1)


def _whole_values(sums: Array) -> int:
    """Return the second commonest arm's number of bins, if each bin has one arm. Or else 0.

    Arms that lie on the two sides of one cut do not count: a threshold gave those.
    """
    sizes = sums[..., 0].sum(axis=1)
    sizes = sizes[sizes.any(axis=1)]
    arms = sizes.argmax(axis=1)
    if sizes.max(axis=1).sum() < 0.99 * sizes.sum() or np.count_nonzero(np.diff(arms)) < 2:
        return 0
    return int(np.sort(np.bincount(arms))[-2])


def _bias(sums: Array) -> tuple[float, float]:
    """Return what the features add to the estimate, and its size in Poisson standard errors.

    It is the first Newton step of a fit that gives each bin a fixed effect too.
    """
    size, excess, squares, _, outcomes = np.moveaxis(sums, -1, 0)
    information = squares[0].sum(axis=0)
    by_feature = (divide(excess, size, 0.0) * (outcomes - size)).sum(axis=1)
    biases = divide(by_feature.sum(axis=0), information, 0.0)
    in_errors = np.abs(biases) * np.sqrt(information)
    return float(biases[in_errors.argmax()]), float(in_errors.max())


@dataclass(frozen=True)
class _ClusterTerms:
    """Each row's part in the excess of its groups, keyed by its cluster."""

    row_terms: RowTerms
    starts: dict[int, Array]  # by feature
    largest: float  # a bound on a row's term

    def __call__(self, block: Block) -> Records:
        terms = self.row_terms(block) * (_FIXED_POINT / self.largest)
        integers = np.rint(terms).astype(np.int64) * block.counts[:, None]
        parts = []
        for column, clusters in enumerate(block["clusters"]):
            for place, (feature, starts) in enumerate(self.starts.items()):
                group = starts.searchsorted(block.bins[feature], side="right") - 1
                slot = ((column * len(self.starts) + place) * _SLOTS + group).astype(np.uint64)
                keys = mix(clusters, slot) >> np.uint64(SLOT_BITS) << np.uint64(SLOT_BITS) | slot
                parts.append(merged([(keys, integers)]))
        return merged(parts)

    def variances(self, rows: PackedRows, columns: int) -> Array:
        """Return the excesses' variances [feature, group, treated arm], the larger of two ways."""
        slots = columns * len(self.starts) * _SLOTS
        with step("Checking the balance among related records"):
            squares = squares_by_slot(rows.all.blocks, rows.total * len(self.starts), self, slots)
        by_column = squares.reshape(columns, len(self.starts), _SLOTS, -1)
        return by_column.max(axis=0) * (self.largest / _FIXED_POINT) ** 2


def _by_feature(rows: PackedRows, counter: RowCounter) -> Array:
    """Return the histogram of all rows: [feature, bin, stratum, arm, outcome, statistic]."""
    all_features = np.arange(len(rows.features), dtype=np.int32)[None]
    with step("Checking the balance"):
        ((cells,),) = counter.histograms(ROOT_ONLY, [0], all_features)
    return cells


def _centred_sums(rows: PackedRows) -> tuple[Array, RowTerms]:
    """Return Σμ, Σμw, Σμw², Σμ²w² and Σy [feature, bin, dose, 5], and each row's μw.

    μ is a row's fitted baseline, and w is its dose or arm indicator, centred within groups.
    """
    doses = range(FIRST_DOSE, FIRST_DOSE + len(rows.arms) - 1)
    terms = [((MEAN,), (MEAN, w), (MEAN, w, w), (MEAN, MEAN, w, w), (OUTCOME,)) for w in doses]
    moments = tuple(product(*factors) for of_dose in terms for factors in of_dose)
    cells = _by_feature(rows, rows.all.summing(moments=moments))
    excess = rows.all.summing(moments=tuple(product(MEAN, w) for w in doses)).statistics
    sums = cells.sum(axis=(2, 3, 4)).reshape(*cells.shape[:2], len(doses), -1)
    return sums, partial(_moments_by_row, excess)


def _moments_by_row(statistics: Statistics, block: Block) -> Array:
    return statistics.real(statistics.per_row(block, 0))


def _sizes(estimator: Estimator, counts: Array | None) -> tuple[Array, RowTerms]:
    """Return the weights' Σw and Σw² [feature, bin, stratum, arm, 2], and each row's excess."""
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
    sums = np.stack([known[..., 0] * scale, known[..., -1] * scale**2], axis=-1).sum(axis=-2)
    share = _treated_shares(sums[0, ..., 0])[:, None, :]  # [stratum, 1, treated arm]
    is_in_arm = np.eye(arms)[:, 1:]
    by_arm = is_in_arm * (1 - share) - np.eye(arms)[:, :1] * share
    by_cell = np.zeros((*observed.shape[:3], arms - 1))
    by_cell[:, :arms] = by_arm[:, :, None] * scale[..., None]
    return sums, partial(_excess_by_row, by_cell.reshape(-1, arms - 1))


def _excess_by_row(by_cell: Array, block: Block) -> Array:
    """Return each row's weighted treatment, less its stratum's treated share: [row, arm]."""
    excess = by_cell[block.cell] + np.reshape(block.get("probability", 0.0), (-1, 1))
    return excess * block.weights[:, None]


def _treated_shares(sizes: Array) -> Array:
    """Return each treated arm's share of it and the control, from sizes [bin, stratum, arm]."""
    by_arm = sizes.sum(axis=0)
    return divide(by_arm[..., 1:], by_arm[..., 1:] + by_arm[..., :1], 0.0)


def _scores(sums: Array) -> _Scores:
    """Return the scores from Σw and Σw² [group, stratum, arm, 2], expected within strata."""
    sizes, squares = np.moveaxis(sums, -1, 0)
    share, pooled = _treated_shares(sizes), sizes[..., 1:] + sizes[..., :1]
    mixed = share * (1 - share)
    by_chance = (mixed * (squares[..., 1:] + squares[..., :1])).sum(axis=1)
    as_seen = ((1 - share) ** 2 * squares[..., 1:] + share**2 * squares[..., :1]).sum(axis=1)
    information, size = (mixed * pooled).sum(axis=1), pooled.sum(axis=(0, 1))
    return _Scores(
        excess=(sizes[..., 1:] - share * pooled).sum(axis=1),
        # Without weights the first is exact. The second guards bins that are rare, or heavy.
        variance=np.maximum(by_chance, as_seen),
        information=information,
        size=size,
        treatment_variance=divide(information.sum(axis=0), size),
    )


def _scores_within(sums: Array) -> _Scores:
    """Return the scores from `_centred_sums`, scaled as if for two arms of equal size."""
    size, excess, squares, variance, _ = np.moveaxis(sums, -1, 0)
    total = size.sum(axis=0)
    variance = np.maximum(variance, size * divide(variance.sum(axis=0), total, 0.0))
    information = size * divide(squares.sum(axis=0), total, 0.0)
    return _Scores(excess, variance, information, total, np.array(0.25))
