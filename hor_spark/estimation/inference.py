"""A node's estimate: its effects, their covariance and their 95% intervals."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from hor_spark.estimation.equations import as_difference, as_risk_ratio
from hor_spark.estimation.tables.differences import Difference
from hor_spark.model.estimates import ArmEffect, Interval
from hor_spark.model.tree import Verdict
from hor_spark.stats.cells import Array, Cells, divide, finite
from hor_spark.stats.clusters import DesignEffect
from hor_spark.stats.equation import Z_95, Equation, Estimate, critical_value
from hor_spark.stats.skew import Skew
from hor_spark.tree.growing import GrowingNode

# Wald's interval stays if each end of the score interval lies within this share of its half width.
# It then misses on neither side in over 3%, and equals what other tools print.
_SAME_END = 0.05


@dataclass(frozen=True)
class NodeEstimate:
    """The effects in one node and their covariance, in the form that every estimator returns."""

    cells: Cells  # the table that the effects were estimated from
    effects: tuple[ArmEffect, ...]
    covariance: Array  # [treated arm, treated arm], on the scale of comparison; NaN where unknown
    verdict: Verdict | None = None  # whether the node's split survives the adversary

    @classmethod
    def of(
        cls, cells: Cells, arms: Sequence[str], ends: Array, covariance: Array, df: Array | None
    ) -> Self:
        """Build the estimate from arrays. The covariance of an unknown effect is set to NaN.

        `ends` is [3, treated arm]: the estimate and its interval's lower and upper end, on the
        natural scale (a ratio, not its log). `df` is [treated arm], or None for normal intervals.
        """
        effects = tuple(
            ArmEffect(arm, as_interval(ends[:, i]), df=None if df is None else finite(df[i]))
            for i, arm in enumerate(arms[1:])
        )
        is_known = np.isfinite(ends[0])
        return cls(cells, effects, np.where(np.outer(is_known, is_known), covariance, np.nan))

    @classmethod
    def unknown(cls, cells: Cells, arms: Sequence[str]) -> Self:
        """Return the result for a node that has a table but no estimate of any effect."""
        treated_arms = len(arms) - 1
        return cls.of(cells, arms, np.full((3, treated_arms), np.nan), np.eye(treated_arms), None)

    def with_fields(self, **by_arm: Iterable[Any]) -> Self:
        """Return a copy with these `ArmEffect` fields set, each from one value per treated arm."""
        changes = zip(self.effects, *by_arm.values(), strict=True)
        effects = (replace(old, **dict(zip(by_arm, new, strict=True))) for old, *new in changes)
        return replace(self, effects=tuple(effects))


Estimates = dict[GrowingNode, NodeEstimate]


def as_interval(ends: Iterable[float]) -> Interval:
    """Return (estimate, low, high) as an `Interval`, with None for NaN and for infinity."""
    return Interval(*map(finite, ends))


class Spread(NamedTuple):
    """Effects [..., treated arm] on the scale of comparison, with what gives their intervals."""

    value: Array
    variance: Array  # with the clusters' design effect, and widened for any skew
    df: Array | None
    # How far the interval's middle lies above the estimate, in half widths. NaN for Wald's.
    lean: Array

    @classmethod
    def of(
        cls,
        equation: Equation,
        cells: Cells,
        design_effect: DesignEffect | None,
        skew: Skew | None = None,
    ) -> Self:
        """Return Wald's intervals, or the score intervals of a difference where those differ.

        Without a `skew`, a `Difference` takes the one that its table shows.
        """
        value, variance = equation.estimate(cells)
        inflation, df = design_effect or (np.ones(1), equation.degrees(cells))
        wald = cls(value, variance * inflation, df, np.full(value.shape, np.nan))
        if skew is None and isinstance(equation, Difference):
            skew = Skew.of_counts(equation, cells)
        if skew is None:
            return wald
        critical = critical_value(df)
        is_newcombes = skew.is_two_valued[..., None] & (design_effect is None)
        below, above = skew.reach(
            equation, cells, variance, inflation, np.where(is_newcombes, Z_95, critical)
        )
        half = critical * np.sqrt(wald.variance)
        differs = np.maximum(np.abs(below - half), np.abs(above - half)) > _SAME_END * half
        return wald._replace(
            variance=np.where(differs, ((below + above) / 2 / critical) ** 2, wald.variance),
            lean=np.where(differs, divide(above - below, above + below), np.nan),
        )

    @property
    def ends(self) -> Array:
        """The estimates and their 95% intervals' two ends: [3, ..., treated arm]."""
        estimate = Estimate(self.value, self.variance)
        return np.array([self.value, *estimate.interval(self.df, np.nan_to_num(self.lean))])


def intervals_of(equation: Equation, cells: Cells, design_effect: DesignEffect | None) -> Array:
    """Return the estimates with their 95% intervals, on the natural scale.

    The result is [3, ..., treated arm]: the estimate, the lower end and the upper end.
    """
    return equation.natural(Spread.of(equation, cells, design_effect).ends)


def effects_estimate(
    equation: Equation,
    arms: Sequence[str],
    cells: Cells,
    design_effect: DesignEffect | None,
    estimable: Array | bool = True,
    skew: Skew | None = None,
) -> NodeEstimate:
    """Return a node's effects and their intervals, widened by the clusters' design effect.

    Effects for which `estimable` [treated arm] is False are reported as unknown.
    """
    spread = Spread.of(equation, cells, design_effect, skew)
    ends = np.where(estimable, equation.natural(spread.ends), np.nan)
    covariance = spread.variance[:, None]
    if len(arms) > 2:  # the arms keep the correlations that they have for independent rows
        unclustered = equation.covariance(cells)
        scale = np.sqrt(divide(spread.variance, np.diag(unclustered), 0.0))
        covariance = unclustered * np.outer(scale, scale)
    has_few_clusters = np.isfinite(design_effect.df) if design_effect else np.zeros(len(ends.T))
    node_estimate = NodeEstimate.of(cells, arms, ends, covariance, spread.df)
    return node_estimate.with_fields(few_clusters=map(bool, has_few_clusters))


def decision_scales(equation: Equation, cells: Cells) -> list[tuple[Equation, Cells]]:
    """Return the (equation, table) pairs that give a ratio's risk ratio and risk difference.

    The list is empty if the equation is not a ratio.
    """
    if not equation.is_ratio:
        return []
    return [(as_risk_ratio(equation), cells), as_difference(equation, cells)]


def table_estimate(
    equation: Equation,
    arms: Sequence[str],
    cells: Cells,
    design_effect: DesignEffect | None,
    skew: Skew | None = None,
) -> NodeEstimate:
    """Return `effects_estimate`, with the further figures that decisions use.

    These are the arms' mean outcomes, the spread of their difference and, if the effect is a ratio,
    the risk ratio and the risk difference.
    """
    estimate = effects_estimate(equation, arms, cells, design_effect, skew=skew)
    of_difference = equation, cells
    if scales := decision_scales(equation, cells):
        ratios, differences = (intervals_of(*scale, design_effect).T for scale in scales)
        estimate = estimate.with_fields(
            risk_ratio=map(as_interval, ratios), risk_difference=map(as_interval, differences)
        )
        of_difference = scales[-1]
    difference = Spread.of(*of_difference, design_effect, skew)
    treated_rates, control_rates = equation.rates(cells)
    return estimate.with_fields(
        treated_rate=map(finite, treated_rates),
        control_rate=map(finite, control_rates),
        difference_variance=map(finite, difference.variance),
        difference_lean=map(finite, difference.lean),
    )
