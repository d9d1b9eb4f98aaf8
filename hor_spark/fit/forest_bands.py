"""What a forest needs for actions and policies: money in its leaves, and bands of its rows."""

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

_MOST_BANDS, _JUDGED_ROWS = 24, 10_000


def with_bands(forest: Forest, estimator: Estimator) -> Forest:
    """Return the forest with its bands: as it predicts them, and as rows out of bag show them."""
    rows, money = estimator.rows, forest.row_money()
    columns = np.arange(len(rows.features))
    sample = draw_sample(rows.all, rows.total, rows.seed, columns)
    banding = Banding(money_ensemble_of(forest))
    arm_means = banding.arm_means(sample.bins)
    wanted = rows.purchases // estimator.purchases_in_a_band
    banding = banding.with_edges(arm_means, min(max(wanted, 2), _MOST_BANDS))
    counter, bags = unseen_rows(estimator)
    counted, leaves = count_bands(estimator.valuation(counter), replace(banding, part=bags))
    places, ensemble = banding.assign(arm_means), banding.ensemble
    some = np.s_[:: -(-len(places) // _JUDGED_ROWS)]
    judge = RowIntervals.of(ensemble, forest) if forest.has_intervals else None
    gains = judge(sample.bins[:, some]) if judge else ensemble.values(sample.bins[:, some])[None]
    arm, verdict = choose(gains)
    judged = np.zeros((banding.size, 3, len(rows.arms) - 1))
    np.add.at(judged, (places[some], verdict, arm), 1)
    judged = divide(judged, judged.sum(axis=(1, 2), keepdims=True), 0.0)
    bands = tuple(
        RowBand(
            rows=rows.total * float(np.mean(places == band)),
            predicted=_predicted(arm_means[places == band], money.layout.kinds),
            observed=counted.means[leaf],
            verdicts=tuple(map(tuple, judged[band].tolist())),
        )
        for band, leaf in enumerate(leaves)
    )
    return replace(forest, money=replace(money, edges=banding.edges, bands=bands))


def _predicted(arm_means: Array, kinds: tuple[str, ...]) -> tuple[OutcomeMeans | None, ...]:
    """Return the mean predictions of some rows, as ledgers that have no errors of their own."""
    found = []
    for own in np.moveaxis(arm_means, 1, 0):
        known = own[np.isfinite(own).all(axis=(1, 2))]
        none = ((0.0,) * 2 * len(kinds),) * 2 * len(kinds)
        means = tuple(known.mean(axis=0).ravel().tolist()) if len(known) else ()
        found.append(OutcomeMeans(kinds, means, none, None, 0.0) if means else None)
    return tuple(found)
