"""Allocate depths of discount to groups within a budget, and estimate their net gain.

A group is whatever gets one depth: a product, or a segment's rows of one margin. It has a part in
each segment that its rows fall into.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from hor_spark.estimation.inference import as_interval
from hor_spark.model.amounts import Single
from hor_spark.model.tree import FittedModel
from hor_spark.policy.budget import Total, shared_correlation
from hor_spark.policy.depth_curves import DepthTable, curves_of
from hor_spark.policy.returns import lost_by_siblings
from hor_spark.stats import knapsack
from hor_spark.stats.cells import Array, divide
from hor_spark.stats.equation import Z_95

# A group gets a depth only if its segments allow that for all but this share of its sales.
_MOST_UNVALUED = 0.02


class Baseline(NamedTuple):
    """What some rows would sell without any discount. The last axis is the part."""

    rows: Array
    units: Array
    regular: Array  # B [3, part]: their sales, at the curve's estimate and at each end
    cost: Array  # C [3, part]
    squares: Array  # of the rows' own B, which shows how much of the sum is chance

    @classmethod
    def of_rows(cls, rows: Array, units: Array, price: Array, cost: Array) -> Self:
        """`units` [3, row] is what each row would sell, and `rows` how many it stands for."""
        sold = rows * units
        return cls(rows, sold[0], sold * price, sold * cost, sold[0] * units[0] * price**2)

    @classmethod
    def unstacked(cls, sums: Array) -> Self:
        """Return the baseline that `np.vstack` made an array of."""
        return cls(sums[0], sums[1], sums[2:5], sums[5:8], sums[8])

    def scaled(self, factors: Array | float) -> Self:
        """Return the baseline of these shares [part] of the rows."""
        return type(self)(*(own * factors for own in self))

    def take(self, parts: Array) -> Self:
        return type(self)(*(own[..., parts] for own in self))


def fitted_baseline(model: FittedModel, amounts: Mapping[str, Any]) -> Baseline:
    """Return each segment's baseline in the fit's own rows, at these prices and costs.

    It is NaN for a column that the fit did not read, and if the model does not store its sales.
    """
    by_segment = []
    for index, curve in zip(model.segment_ids(), curves_of(model), strict=False):
        node = model.nodes[index]
        bands = node.effects[0].response.bands if node.effects[0].response else ()
        sold = [(band.depth, *(band.sold or [np.nan] * 3)) for band in bands]
        depth, units, price, cost = np.reshape(sold, (-1, 4)).T
        price = _restated(price, model.options["price"], amounts["price"])
        cost = _restated(cost, model.options["unit_cost"], amounts["unit_cost"] or 0.0)
        cost = cost + price * (1 - (amounts["margin"] or 1))
        units = (
            units / curve.sales(depth) * node.rows / (np.sum(node.counts) or 1)
        )  # with a holdout
        sums = np.vstack(Baseline.of_rows(np.ones(len(depth)), units, price, cost)).sum(axis=1)
        by_segment.append(np.r_[node.rows, sums[1:-1], 0.0])
    return Baseline.unstacked(np.transpose(by_segment))


def _restated(means: Array, fitted: Single | None, given: Single | None) -> Array:
    """Return the fit's means of an amount, or the number that replaces it."""
    if isinstance(given, float):
        return np.full(len(means), given)
    return means if given == fitted else means * np.nan


@dataclass(frozen=True)
class DepthGroups:
    """Groups of rows that each get one depth, or none."""

    table: DepthTable
    baseline: Baseline
    group: Array  # [part]
    segment: Array  # [part]
    size: int  # the number of groups
    correlations: tuple[float, float] = (0.0, 0.0)  # of the segments' slopes, and of their losses

    @classmethod
    def of(
        cls,
        model: FittedModel,
        max_discount: float | None,
        baseline: Baseline,
        group: Array,
        segment: Array,
    ) -> Self:
        table, size = DepthTable.of(model, max_discount), int(group.max(initial=-1)) + 1
        groups = cls(table, baseline, group, segment, size)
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
        return np.asarray(others < _MOST_UNVALUED * self.by_group(sales)[:, None])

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
        return reasons

    @cached_property
    def path(self) -> knapsack.Path:
        """The knapsack's solution for every budget."""
        return knapsack.solve(self.gains, self.markdowns)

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

        Each offer is valued alone. Together they take a share of all sales from each other, which
        can change a gain by about as much, so the intervals allow for that too.
        """
        order = np.argsort(self.group, kind="stable")
        first, end = (self.group[order].searchsorted(group, side) for side in ("left", "right"))
        offer = np.repeat(np.arange(len(group)), end - first)
        part = order[np.arange(len(offer)) + (end - (end - first).cumsum())[offer]]
        baseline, segment, depth = self.baseline.take(part), self.segment[part], depth[offer]
        gains = self.table.gain(baseline.regular, baseline.cost, segment, depth) * share[offer]
        loss_error = baseline.regular[0] * self.table.lost[1, segment, depth] * share[offer]
        by_chance = divide(baseline.squares, baseline.regular[0] ** 2, 0.0) - divide(
            1.0, baseline.rows, 1.0
        )
        terms = *gains, loss_error, gains[0] ** 2 * by_chance.clip(0)

        segments, owners = len(self.table.reasons), int(owner.max(initial=0)) + 1
        pairs, pair = np.unique(owner[offer] * segments + segment, return_inverse=True)
        gain, *ends, of_loss, chance = (np.bincount(pair, own, len(pairs)) for own in terms)

        def summed(values: Array) -> Array:
            return np.bincount(pairs // segments, values, owners)

        def variance(errors: Array, correlation: float) -> Array:
            return np.asarray(
                (1 - correlation) * summed(errors**2) + correlation * summed(errors) ** 2
            )

        lift = baseline.regular[0] * (self.table.sales[0, segment, depth] - 1) * share[offer]
        taken = divide(
            lift @ self.table.switched[segment].clip(0, 1), self.baseline.regular[0].sum(), 0.0
        )
        both_sides = variance(of_loss, self.correlations[1]) + Z_95**2 * summed(chance)
        both_sides += (min(float(taken), 1) * summed(gain)) ** 2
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
        cost = share @ self.markdowns[group, depth]
        return Total(round(float(share @ self.rows[group])), float(cost), as_interval(gain))
