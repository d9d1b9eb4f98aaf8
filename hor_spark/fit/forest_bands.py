"""Grouping a forest's rows into bands of predicted gain, on which actions and policies rest."""

from dataclasses import replace

import numpy as np

from hor_spark.designs.stored import money_ensemble_of
from hor_spark.estimation.estimator import Estimator
from hor_spark.estimation.money.banding import Banding, count_bands
from hor_spark.fit.out_of_bag import unseen_rows
from hor_spark.model.estimates import OutcomeMeans
from hor_spark.model.forest import Forest, RowBand
from hor_spark.nuisance.sample import draw_sample
from hor_spark.policy.actions import choose
from hor_spark.stats.cells import Array, divide
from hor_spark.tree.forest.intervals import RowIntervals

_MOST_BANDS = 24  # each band stores its outcome means in the model, so their number is bounded
_VERDICT_ROWS = 10_000  # sampled rows that get a verdict; their intervals are costly to compute


def with_bands(forest: Forest, estimator: Estimator) -> Forest:
    """Divide the rows into bands by predicted gain, and return the forest with those bands.

    Each band holds its size, its predicted potential-outcome means, those observed on out-of-bag or
    held-out rows, and the share of its rows with each verdict and arm.
    """
    rows, money = estimator.rows, forest.row_money()
    columns = np.arange(len(rows.features))
    sample = draw_sample(rows.all, rows.total, rows.seed, columns)
    banding = Banding(money_ensemble_of(forest))
    arm_means = banding.arm_means(sample.bins)
    wanted_bands = rows.purchases // estimator.purchases_in_a_band
    banding = banding.with_edges(arm_means, min(max(wanted_bands, 2), _MOST_BANDS))
    counter, bags = unseen_rows(estimator)
    observed, leaves = count_bands(estimator.valuation(counter), replace(banding, part=bags))
    band_of_row = banding.assign(arm_means)
    ensemble = banding.ensemble
    subsample = np.s_[:: -(-len(band_of_row) // _VERDICT_ROWS)]
    intervals = RowIntervals.of(ensemble, forest) if forest.has_intervals else None
    gains = (
        intervals(sample.bins[:, subsample])
        if intervals
        else ensemble.values(sample.bins[:, subsample])[None]
    )
    arm, verdict = choose(gains)
    verdict_shares = np.zeros((banding.size, 3, len(rows.arms) - 1))
    np.add.at(verdict_shares, (band_of_row[subsample], verdict, arm), 1)
    verdict_shares = divide(verdict_shares, verdict_shares.sum(axis=(1, 2), keepdims=True), 0.0)
    bands = tuple(
        RowBand(
            rows=rows.total * float(np.mean(band_of_row == band)),
            predicted=_predicted(arm_means[band_of_row == band], money.layout.kinds),
            observed=observed.means[leaf],
            verdicts=tuple(map(tuple, verdict_shares[band].tolist())),
        )
        for band, leaf in enumerate(leaves)
    )
    return replace(forest, money=replace(money, edges=banding.edges, bands=bands))


def _predicted(arm_means: Array, kinds: tuple[str, ...]) -> tuple[OutcomeMeans | None, ...]:
    """Average a band's predictions into one `OutcomeMeans` per treated arm, with zero covariance.

    `arm_means` is [row, treated arm, (control, treated), kind of amount]. An arm with no finite
    prediction gets None.
    """
    by_arm = []
    for predictions in np.moveaxis(arm_means, 1, 0):
        finite_rows = predictions[np.isfinite(predictions).all(axis=(1, 2))]
        zero_covariance = ((0.0,) * 2 * len(kinds),) * 2 * len(kinds)
        means = tuple(finite_rows.mean(axis=0).ravel().tolist()) if len(finite_rows) else ()
        by_arm.append(OutcomeMeans(kinds, means, zero_covariance, None, 0.0) if means else None)
    return tuple(by_arm)
