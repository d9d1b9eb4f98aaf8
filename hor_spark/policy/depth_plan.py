"""The solved knapsack of depths, and the entries of a policy that follow from it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from hor_spark.model.amounts import COSTS
from hor_spark.model.conditions import rule_text
from hor_spark.model.estimates import Interval
from hor_spark.model.tree import FittedModel
from hor_spark.policy.baseline import Baseline
from hor_spark.policy.budget import OfferedDepth
from hor_spark.policy.depth_budget import DepthGroups
from hor_spark.policy.offer_rule import HELD_BACK, LOTS, Split, cut_within
from hor_spark.stats.cells import Array, divide


@dataclass(frozen=True)
class DepthPlan:
    """Groups with their depths. Their sales leave out the rows of the control group."""

    groups: DepthGroups
    rows: Array  # [part], with those of the control group
    shares: Array  # [group, depth]

    @classmethod
    def within(cls, budget: float | None, groups: DepthGroups, kept: Array | float) -> Self:
        """Solve the knapsack. `kept` [part] is the share of rows outside the control group."""
        treatable = replace(groups, baseline=groups.baseline.scaled(np.maximum(kept, HELD_BACK)))
        shares = treatable.path.shares(treatable.in_knapsack(budget))
        return cls(treatable, groups.baseline.rows, shares)

    def in_whole_groups(self, budget: float | None, is_control: Array) -> Self:
        """Return the plan in which no group is split. Those in the control cost nothing."""
        groups, limit = self.groups, self.groups.in_knapsack(budget)
        shares = groups.path.shares_after(groups.path.taken_whole(limit))
        if budget is not None and groups.together(shares).total(shares).cost > budget:
            shares = groups.path.shares_after(np.floor(groups.path.taken(limit)))
        return replace(self, shares=np.where(is_control[:, None], self.shares > 0.5, shares))

    @cached_property
    def valued(self) -> DepthGroups:
        """The groups, with the figures that hold while all these discounts run."""
        return self.groups.together(self.shares)

    def cut_by_lot(
        self, split: Split, by_lot: Baseline, lots: Array, kept: Array
    ) -> tuple[Self, Split]:
        """Give the deeper discount to as many lots of the split group as the budget pays for.

        `by_lot` has that group's sums for each of its `lots`, in and outside the control group.
        """
        groups, treatable = self.groups, by_lot.scaled(np.maximum(kept, HELD_BACK))
        share = self.shares[split.group, split.action]
        cut = cut_within(np.bincount(lots, treatable.regular[0], LOTS), share)
        sides = np.array([lots >= cut, lots < cut]).T
        others = groups.group != split.group
        parts = np.hstack([np.vstack(groups.baseline)[:, others], np.vstack(treatable) @ sides])
        groups = replace(
            groups,
            baseline=Baseline.unstacked(parts),
            group=np.r_[groups.group[others], split.group, groups.size],
            segment=np.r_[groups.segment[others], groups.segment[~others][[0, 0]]],
            gaps=np.r_[groups.gaps, [""]],
        )
        shares = np.vstack([self.shares, np.arange(self.shares.shape[1]) == split.action])
        shares[split.group, split.action] = 0
        shares[split.group] = shares[split.group] > 0
        plan = type(self)(groups, np.r_[self.rows[others], by_lot.rows @ sides], shares)
        return plan, split._replace(cut=cut)

    @property
    def control_rows(self) -> int:
        """The rows that were chosen for a discount, and are held back."""
        held_back = self.groups.by_group(self.rows - self.groups.baseline.rows)
        return round(held_back @ self.shares.sum(axis=1))

    @property
    def unsure_gain(self) -> float:
        """The part of the gain from offers whose own interval reaches 0."""
        group, depth = np.nonzero(self.shares > 0)
        gain, low, _ = self.valued.gains_of(
            group, depth, self.shares[group, depth], np.arange(len(group))
        )
        return float(gain[low <= 0].sum())

    def entries(self, model: FittedModel) -> Iterator[OfferedDepth]:
        """Yield an entry for each segment and depth, or one of zeros for a segment without any."""
        paths = dict(model.walk())
        for index, segment in model.segment_ids().items():
            rule, parts = rule_text(model, paths[index]), self.groups.segment == segment
            inside, size = self.valued.of_parts(parts), round(self.rows[parts].sum())
            entries = []
            for depth in np.flatnonzero(inside.rows @ self.shares >= 0.5):
                total = inside.total(self.shares * (np.arange(self.shares.shape[1]) == depth))
                share = float(inside.rows @ self.shares[:, depth] / size)
                depth_off = float(inside.table.depths[depth])
                entries.append(
                    OfferedDepth(segment, rule, depth_off, share, **vars(total), segment_rows=size)
                )
            reason, nothing = self.groups.table.reasons[segment], Interval(0.0, 0.0, 0.0)
            yield from entries or [
                OfferedDepth(segment, rule, 0.0, 0.0, 0, 0.0, nothing, size, reason)
            ]


def at_margin_of(model: FittedModel, amounts: Mapping[str, Any], baseline: Baseline) -> FittedModel:
    """Return the model whose siblings' losses count at the policy's prices and costs.

    If those are not the fit's, lost sales earn the mean margin of the rows.
    """
    if all(amounts[name] == model.options.get(name) for name in ("price", *COSTS)):
        return model
    margin = 1 - float(divide(baseline.cost[0].sum(), baseline.regular[0].sum(), 0.0))
    return replace(model, options=model.options | {"unit_cost": None, "margin": margin})
