"""The pass that measures how skewed the outcomes are in each leaf."""

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from hor_spark.engine.block import Block
from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.statistics import Terms
from hor_spark.model.router import Router
from hor_spark.stats.skew import Skew

_POWERS = ((0, 0), (1, 0), (1, 1), (1, 2), (1, 3))


def skews_by_node(
    nodes: Collection[int],
    counter: RowCounter,
    router: Router,
    terms: Callable[[Block], Terms],
    largest_value: float,
) -> dict[int, Skew]:
    """Return the skew of the values that `terms` gives, in each of the router's `nodes`.

    Those must include the root and all leaves. A node whose values do not vary gets the root's.
    """
    leaves = [node for node in nodes if router.child[node] == node]
    statistics = replace(
        counter.statistics.plain(), moments=_POWERS, terms=terms, largest_value=largest_value
    )
    at_leaves = replace(counter, statistics=statistics).tables(router, leaves)[:, 0]
    powers = np.zeros((len(router.child), statistics.arms, len(_POWERS)))
    powers[leaves] = at_leaves.sum(axis=(1, 3))
    for node in np.flatnonzero(router.child != np.arange(len(router.child)))[::-1]:
        powers[node] = powers[router.child[node]] + powers[router.child[node] + 1]
    skews = {node: Skew.of_powers(powers[node, :, 1:], powers[node, :, 0].sum()) for node in nodes}
    overall = np.nan_to_num(skews[0].slope)
    return {
        node: skew._replace(slope=np.where(np.isnan(skew.slope), overall, skew.slope))
        for node, skew in skews.items()
    }
