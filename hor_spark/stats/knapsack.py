"""The multiple-choice knapsack, relaxed: each group gets one arm or none, or a share of each.

Only the arms on a group's upper convex hull of cost and gain are ever chosen. The steps along all
hulls, taken by falling gain per cost, solve the linear program for every budget at once.
"""

from collections.abc import Iterator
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

    def taken(self, budget: float | None) -> Array:
        """Return the share of each step that a budget pays for. None is no limit."""
        if budget is None:
            return np.ones(len(self.cost))
        paid_for = np.clip(divide(budget - (self.spent - self.cost), self.cost, 0.0), 0, 1)
        return np.where(self.spent <= budget, 1, paid_for)

    def taken_whole(self, budget: float | None) -> Array:
        """Return which steps to take if no group may be split.

        What is then left pays for the next step of other groups, as far as it reaches.
        """
        taken = np.floor(self.taken(budget))
        left, later = (budget or 0) - taken @ self.cost, np.flatnonzero(taken == 0)
        for step in np.sort(later[np.unique(self.group[later], return_index=True)[1]]).tolist():
            if self.cost[step] <= left:
                taken[step], left = 1, left - self.cost[step]
        return taken

    def shares(self, budget: float | None) -> Array:
        """Return the share [group, arm] of each group that gets each arm within a budget."""
        return self.shares_after(self.taken(budget))

    def shares_after(self, taken: Array) -> Array:
        """Return those shares once each step is taken to this extent."""
        shares = np.zeros((self.shape[0], self.shape[1] + 1))  # the last column is for no arm
        np.add.at(shares, (self.group, self.target), taken)
        np.add.at(shares, (self.group, self.source), -taken)
        return shares[:, :-1]


def solve(gains: Array, costs: Array) -> Path:
    """Return the path for the groups' total gains and costs [group, arm]. NaN rules an arm out."""
    steps = list(_hull_steps(np.where(np.isnan(costs), np.nan, gains), costs))
    slope, group, source, target, cost = np.hstack([np.empty((5, 0)), *steps])
    order = np.lexsort([group, -slope])  # stable, so a group's steps keep their order
    group, source, target = (own[order].astype(int) for own in (group, source, target))
    return Path(gains.shape, group, source, target, cost[order])


def _hull_steps(gains: Array, costs: Array) -> Iterator[Array]:
    """Yield the first step of every group, then the second, and so on.

    Each is an array [5, group] of the gain per cost, the group, the arm left, the arm reached, and
    the cost. It leaves out the groups that have come to their best arm.
    """
    group = np.arange(len(gains))
    arm, steepest = np.full(len(group), _NO_ARM), np.full(len(group), np.inf)
    gain, cost = np.zeros((2, len(group), 1))
    while (goes_on := (is_better := gains[group] > gain).any(axis=1)).any():
        slopes = divide(gains[group] - gain, costs[group] - cost, np.inf)
        slopes = np.where(is_better, slopes, -np.inf)[goes_on]
        group, left, cost_before = group[goes_on], arm[goes_on], cost[goes_on]
        best = slopes.max(axis=1)
        arm = np.where(slopes == best[:, None], gains[group], -np.inf).argmax(axis=1)
        steepest = np.minimum(steepest[goes_on], best)
        gain, cost = gains[group, arm, None], costs[group, arm, None]
        yield np.array([steepest, group, left, arm, (cost - cost_before)[:, 0].clip(0)])
