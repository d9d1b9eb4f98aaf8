"""The multiple-choice knapsack, relaxed: each group gets one arm or none, or a share of each.

Only the arms on a group's upper convex hull of cost and gain are ever chosen. The steps along all
hulls, taken by falling gain per cost, solve the linear program for every budget at once.
"""

from typing import NamedTuple

import numpy as np

from hor_spark.stats.cells import Array, divide

_NO_ARM = -1  # as an index, the extra last column in `Path.shares`


class Path(NamedTuple):
    """The solution for all budgets, as steps in order of falling gain per cost.

    Each step moves one `group` from the arm `source` (−1 for none) to the arm `target`, for an
    extra `cost`.
    """

    shape: tuple[int, ...]  # groups and arms
    group: Array
    source: Array
    target: Array
    cost: Array

    @property
    def spent(self) -> Array:
        """The budget after each step."""
        return self.cost.cumsum()

    def shares(self, budget: float | None) -> Array:
        """Return the share [group, arm] of each group that gets each arm. None is no limit."""
        taken = np.ones(len(self.cost))
        if budget is not None:
            taken = np.clip(divide(budget - (self.spent - self.cost), self.cost, 1.0), 0, 1)
            taken[self.spent <= budget] = 1
        shares = np.zeros((self.shape[0], self.shape[1] + 1))  # the last column is for no arm
        np.add.at(shares, (self.group, self.target), taken)
        np.add.at(shares, (self.group, self.source), -taken)
        return shares[:, :-1]


def solve(gains: Array, costs: Array) -> Path:
    """Return the path for the groups' total gains and costs [group, arm]. NaN rules an arm out."""
    steps = [
        (slope, group, source, target, cost)
        for group, gains_and_costs in enumerate(zip(gains, costs, strict=True))
        for slope, source, target, cost in _hull(*gains_and_costs)
    ]
    steps.sort(key=lambda step: -step[0])  # stable, so a group's steps keep their order
    _, group, source, target, cost = np.array(steps).reshape(-1, 5).T
    return Path(gains.shape, group.astype(int), source.astype(int), target.astype(int), cost)


def _hull(gains: Array, costs: Array) -> list[tuple[float, int, int, float]]:
    """Return one group's steps: gain per cost, the arm left, the arm reached, and the cost."""
    steps, arm, gain, cost, steepest = [], _NO_ARM, 0.0, 0.0, np.inf
    while len(better := np.flatnonzero((gains > gain) & ~np.isnan(costs))):
        slopes = divide(gains[better] - gain, costs[better] - cost, np.inf)
        best = np.lexsort([gains[better], slopes])[-1]
        steepest, reached = min(steepest, slopes[best]), int(better[best])
        steps.append((steepest, arm, reached, max(costs[reached] - cost, 0.0)))
        arm, gain, cost = reached, gains[reached], costs[reached]
    return steps
