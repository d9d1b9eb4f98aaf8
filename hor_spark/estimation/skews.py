"""The pass that measures how skewed the outcomes are in each node."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import comb

import numpy as np

from hor_spark.engine.block import Block
from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.products import counting
from hor_spark.engine.statistics import Terms
from hor_spark.model.router import Router
from hor_spark.stats.cells import Array
from hor_spark.stats.skew import Skew

_POWERS = 4  # from the 0th to the cube


@dataclass(frozen=True)
class _Terms:
    """The `RowModel` of a row's weight, its value and any expected outcome."""

    of_values: Callable[[Block], Terms]
    largest_value: float
    by_leaf = False

    def bounds(self, weight: float, value: float) -> tuple[float, ...]:
        return weight, self.largest_value, value

    def terms(self, block: Block, base_terms: Terms, leaf: Array | None) -> Array:
        return np.array(np.broadcast_arrays(*self.of_values(block), block.get("expected", 0.0)))


def skews_by_node(
    slopes: Mapping[int, float | None],
    counter: RowCounter,
    router: Router,
    terms: Callable[[Block], Terms],
    largest_value: float,
) -> dict[int, Skew]:
    """Return the skew of the values that `terms` gives, for each of the router's nodes in `slopes`.

    Those must include the root and all leaves. A node's slope, if it has one, is how much of the
    column `expected` to take off its values. A node whose values do not vary gets the root's skew.
    """
    leaves = [node for node in slopes if router.child[node] == node]
    of_expected = range(_POWERS if any(slopes.values()) else 1)
    mixed = [(power, j) for j in of_expected for power in range(j, _POWERS)]
    moments = ((0, 0, 0), *((1, power - j, j) for power, j in mixed))
    counter = counting(counter, _Terms(terms, largest_value), moments)
    sums = np.zeros((len(router.child), counter.statistics.arms, len(moments)))
    sums[leaves] = counter.tables(router, leaves)[:, 0].sum(axis=(1, 3))
    for node in np.flatnonzero(router.child != np.arange(len(router.child)))[::-1]:
        sums[node] = sums[router.child[node]] + sums[router.child[node] + 1]

    def skew_of(node: int) -> Skew:
        powers = np.zeros((counter.statistics.arms, _POWERS))
        for (power, j), by_arm in zip(mixed, sums[node, :, 1:].T, strict=True):
            powers[:, power] += comb(power, j) * (-(slopes[node] or 0.0)) ** j * by_arm
        return Skew.of_powers(powers, sums[node, :, 0].sum())

    skews = {node: skew_of(node) for node in slopes}
    overall = np.nan_to_num(skews[0].slope)
    return {
        node: skew._replace(slope=np.where(np.isnan(skew.slope), overall, skew.slope))
        for node, skew in skews.items()
    }
