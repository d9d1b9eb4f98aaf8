"""Allocate depths of discount to groups within a budget, and estimate their net gain.

A group is whatever gets one depth: a product, or a segment's rows of one margin. It has a part in
each segment that its rows fall into.

Each discount is valued by itself, and the knapsack chooses by those values. But discounts take
sales from each other: the usual ones lowered what the rows sold, and the chosen ones will. So a
policy's markdown is multiplied by (1 + the share that the usual ones took)/(1 + its own share).
Its gain may grow by that factor too, or the extra markdown may be given away for nothing. The gain
lies midway between the two, and its interval holds both.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from hor_spark.estimation.inference import as_interval
from hor_spark.model.estimates import Interval
from hor_spark.model.tree import FittedModel
from hor_spark.policy.baseline import Baseline
from hor_spark.policy.budget import BudgetPoint, Total, budget_curve, shared_correlation
from hor_spark.policy.depth_curves import DepthTable
from hor_spark.policy.returns import lost_by_siblings
from hor_spark.stats import knapsack
from hor_spark.stats.cells import Array, divide
from hor_spark.stats.equation import Z_95

# A group gets a depth only if its segments allow that for all but this share of its sales.
_MOST_UNVALUED = 0.02


@dataclass(frozen=True)
class DepthGroups:
    """Groups of rows that each get one depth, or none."""

    table: DepthTable
    baseline: Baseline
    group: Array  # [part]
    segment: Array  # [part]
    gaps: Array  # [group]: the code of what its rows lack for any advice, or ""
    correlations: tuple[float, float] = (0.0, 0.0)  # of the segments' slopes, and of their losses
    taken: float = 0.0  # the share of all sales that the chosen discounts take: see `together`
    crowding: float = 1.0  # the factor on their markdown

    @classmethod
    def of(
        cls,
        model: FittedModel,
        max_discount: float | None,
        baseline: Baseline,
        group: Array,
        segment: Array,
        gaps: Array,
    ) -> Self:
        groups = cls(DepthTable.of(model, max_discount), baseline, group, segment, gaps)
        return replace(groups, correlations=groups._correlations(model))

    def _correlations(self, model: FittedModel) -> tuple[float, float]:
        """Return the correlations at which the segments' errors add up to those of all rows."""
        nodes = [model.nodes[index] for index in (0, *model.segment_ids())]
        sales = np.bincount(self.segment, self.baseline.regular[0], len(nodes))[:-1]
        shares = divide(sales, sales.sum(), 0.0)
        of_slopes = np.nan_to_num([node.as_found().variance(0) for node in nodes]) ** 0.5
        of_losses = np.array([(lost_by_siblings(model, node) or (0, 0))[1] for node in nodes])
        slopes, losses = (
            shared_correlation(shares * own[1:], own[0] ** 2) for own in (of_slopes, of_losses)
        )
        return slopes * bool(model.options["cluster"]), losses

    @property
    def size(self) -> int:
        """The number of groups."""
        return len(self.gaps)

    def by_group(self, values: Array) -> Array:
        """Return the sums [group, ...] of values [part, ...]."""
        sums = np.zeros((self.size, *values.shape[1:]))
        np.add.at(sums, self.group, values)
        return sums

    @cached_property
    def rows(self) -> Array:
        return self.by_group(self.baseline.rows)

    def _for_nearly_all(self, holds: Array) -> Array:
        """Return where a mask [segment, depth] holds for nearly all of a group's sales."""
        sales = self.baseline.regular[0]
        others = self.by_group(sales[:, None] * ~holds[self.segment])
        is_complete = self.gaps == ""
        return np.asarray(others < _MOST_UNVALUED * (self.by_group(sales) * is_complete)[:, None])

    @property
    def seen(self) -> Array:
        """At which depths each group's gain, or an upper bound on it, is known: [group, depth]."""
        return self._for_nearly_all(self.table.seen)

    @cached_property
    def allowed(self) -> Array:
        """Which depths each group may get: [group, depth]."""
        is_open = np.array([not reason for reason in self.table.reasons])
        return self._for_nearly_all(self.table.seen & is_open[:, None])

    @cached_property
    def gains(self) -> Array:
        """Each group's estimated net gain [group, depth], with NaN where it is not allowed."""
        regular, cost = (own[:, :, None] for own in (self.baseline.regular, self.baseline.cost))
        depths = np.arange(len(self.table.depths))
        by_part = self.table.gain(regular, cost, self.segment[:, None], depths)[0]
        return np.where(self.allowed, self.by_group(by_part), np.nan)

    @cached_property
    def markdowns(self) -> Array:
        """What each depth takes off each group's sales: [group, depth]."""
        depths = np.arange(len(self.table.depths))
        regular, segment = self.baseline.regular[0, :, None], self.segment[:, None]
        return self.by_group(self.table.markdown(regular, segment, depths))

    def reasons(self) -> list[str | None]:
        """Return the code of the check that withholds each group's discount, if one does."""
        reasons: list[str | None] = [None] * self.size
        is_withheld = self.allowed.sum(axis=1) == 0
        for part in np.argsort(self.baseline.regular[0]):  # so the largest part has the last word
            if is_withheld[group := self.group[part]]:
                reasons[group] = self.table.reasons[self.segment[part]] or reasons[group]
        return [gap or reason for gap, reason in zip(self.gaps.tolist(), reasons, strict=True)]

    @cached_property
    def path(self) -> knapsack.Path:
        """The knapsack's solution for every budget."""
        return knapsack.solve(self.gains, self.markdowns)

    @cached_property
    def _taken(self) -> tuple[Array, float]:
        """The share of all sales that each depth [group, depth] takes from other products.

        The second item is the share that the rows' usual discounts took.
        """
        regular, switched = self.baseline.regular[0], self.table.switched[self.segment].clip(0, 1)
        lifts = (self.table.sales[0, self.segment] - 1).clip(0) * (regular * switched)[:, None]
        usual = max(self.baseline.lifted @ switched, 0)
        return divide(self.by_group(lifts), regular.sum(), 0.0), float(
            divide(usual, regular.sum(), 0.0)
        )

    def together(self, shares: Array) -> Self:
        """Return the groups whose figures allow for these `shares` running at the same time."""
        taken, usually = self._taken
        in_all = float(np.vdot(shares, taken))
        return replace(self, taken=in_all, crowding=(1 + usually) / (1 + in_all))

    def _along_path(self) -> tuple[Array, Array]:
        """Return the knapsack's cost before and after each step, and the true cost of that."""
        (taken, usually), path = self._taken, self.path
        taken = np.c_[taken, np.zeros(self.size)]
        by_step = taken[path.group, path.target] - taken[path.group, path.source]
        return np.r_[0, path.spent], (1 + np.r_[0, by_step.cumsum()]) / (1 + usually)

    def in_knapsack(self, budget: float | None) -> float | None:
        """Return the knapsack's budget whose discounts together cost `budget`."""
        spent, thinning = self._along_path()
        excess = spent - (budget or 0) * thinning
        if budget is None or (excess <= 0).all():
            return None
        end = int((excess > 0).argmax())
        return float(np.interp(0, excess[end - 1 : end + 1], spent[end - 1 : end + 1]))

    def curve(self, budget: float | None) -> tuple[BudgetPoint, ...]:
        def gain_within(limit: float) -> Interval:
            shares = self.path.shares(self.in_knapsack(limit * (1 + 1e-12)))
            return self.together(shares).total(shares).gain

        return budget_curve(np.divide(*self._along_path()), budget, gain_within)

    def of_parts(self, parts: Array) -> Self:
        """Return the same groups with only the parts in this mask."""
        baseline = self.baseline.take(parts)
        return replace(
            self, baseline=baseline, group=self.group[parts], segment=self.segment[parts]
        )

    def gains_of(self, group: Array, depth: Array, share: Array, owner: Array) -> Array:
        """Return the net gains [3, owner] of some offers, with their intervals' ends.

        An offer gives a `share` of a `group` a `depth`, and counts towards its `owner`. All offers
        in a segment rest on its one curve and its one loss, so their errors add up in full.
        """
        order = np.argsort(self.group, kind="stable")
        first, end = (self.group[order].searchsorted(group, side) for side in ("left", "right"))
        offer = np.repeat(np.arange(len(group)), end - first)
        part = order[np.arange(len(offer)) + (end - (end - first).cumsum())[offer]]
        baseline, segment, depth = self.baseline.take(part), self.segment[part], depth[offer]
        share = share[offer]
        gains = self.table.gain(baseline.regular, baseline.cost, segment, depth) * share
        loss_error = baseline.regular[0] * self.table.lost[1, segment, depth] * share
        by_chance = divide(baseline.squares, baseline.units**2, 0.0) - divide(1.0, baseline.rows, 1)
        markdown = self.table.markdown(baseline.regular[0], segment, depth) * share
        half_gap = (self.crowding - 1) * (gains[0] + markdown) / 2
        gains = gains + (self.crowding - 1) * gains[0] - half_gap
        terms = *gains, half_gap, loss_error, gains[0] ** 2 * by_chance.clip(0)

        segments, owners = len(self.table.reasons), int(owner.max(initial=0)) + 1
        pairs, pair = np.unique(owner[offer] * segments + segment, return_inverse=True)
        gain, *ends, half_gap, of_loss, chance = (
            np.bincount(pair, own, len(pairs)) for own in terms
        )

        def summed(values: Array) -> Array:
            return np.bincount(pairs // segments, values, owners)

        def variance(errors: Array, correlation: float) -> Array:
            return np.asarray(
                (1 - correlation) * summed(errors**2) + correlation * summed(errors) ** 2
            )

        both_sides = variance(of_loss, self.correlations[1]) + Z_95**2 * summed(chance)
        # Which products lose those sales is not known, and can change a gain by about their share.
        both_sides += summed(half_gap) ** 2 + (min(self.taken, 1) * summed(gain)) ** 2
        down, up = (
            np.sqrt(
                variance(np.max(side * (ends - gain), axis=0).clip(0), self.correlations[0])
                + both_sides
            )
            for side in (-1, 1)
        )
        return summed(gain) + np.array([0 * up, -down, up])

    def total(self, shares: Array) -> Total:
        """Return the rows, cost and gain of giving depths to `shares` [group, depth] of rows."""
        group, depth = np.nonzero(shares > 0)
        share = shares[group, depth]
        gain = self.gains_of(group, depth, share, np.zeros_like(group))[:, 0]
        cost = share @ self.markdowns[group, depth] * self.crowding
        return Total(round(float(share @ self.rows[group])), float(cost), as_interval(gain))
