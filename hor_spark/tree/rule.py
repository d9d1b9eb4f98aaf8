"""The split rule: which splits are admissible, and when their children differ significantly."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hor_spark.model.amounts import goal_sign
from hor_spark.model.tree import Selection
from hor_spark.options import FitOptions
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells, divide
from hor_spark.stats.equation import Equation, Estimate, best_arm, nan_argmax
from hor_spark.stats.heterogeneity import (
    cochran,
    cochran_of_arms,
    precision,
    quadratic,
)
from hor_spark.stats.pvalues import log_chi2_tail, log_max_tail
from hor_spark.stats.selection import adjusted_gap, optimism_of_grouping, z_of

_USUAL_P_MAX = 0.05
FAILS_WITH_CLUSTERS = "it fails its test once rows of one cluster are not taken as independent"


class Comparison(NamedTuple):
    """The test that two children have the same effect. NaN where they cannot be compared."""

    q: Array
    gap: Array  # the left child's value less the right one's
    u: Array  # vR / (vL + vR), from which neighbouring cuts' correlation follows
    df: Array | int = 1  # the number of effects compared


@dataclass(frozen=True)
class Correction:
    """Turns a split's Q into a p-value that allows for the search that found it."""

    tests: float = 1.0  # the feature's multiplier, × the treated arms for `arms="best"`
    steps: Array | None = None  # ordered feature: see `cut_steps`
    scans: int = 1  # 2 when missing values were tried on both sides
    df: int = 1  # categorical feature: of all groups' Q
    q_factor: float = 1.0  # categorical feature: all groups' Q over the chosen cut's
    cut_df: int = 1
    cuts: int = 1  # ordered feature, where all of several arms are tested: Bonferroni's factor

    def log_p(self, q: ArrayLike) -> Array:
        return np.minimum(self.log_feature_p(q) + np.log(self.tests), 0.0)

    def log_feature_p(self, q: ArrayLike) -> Array:
        """Return the log p that allows for the feature's cuts, and not for other features."""
        if self.steps is not None:
            return log_max_tail(q, self.steps, self.scans)
        groups_q = np.asarray(q) * self.q_factor
        return log_grouped_tail(q, groups_q, self.df, self.cut_df) + np.log(self.cuts)


def log_grouped_tail(
    cut_q: ArrayLike, groups_q: ArrayLike, df: ArrayLike, cut_df: ArrayLike
) -> Array:
    """Return a categorical feature's log p: the larger of the all-categories test and the cut's."""
    return np.maximum(log_chi2_tail(groups_q, df), log_chi2_tail(cut_q, cut_df))


@dataclass(frozen=True)
class Candidate:
    """A possible split of a node on one feature, with the test that it must pass."""

    feature: int
    goes_right: Array  # bool [bin]
    rows: Array  # [bin], in this node
    left: Cells
    right: Cells
    q: float
    correction: Correction
    level: float  # the largest corrected p that passes
    min_gap: float
    clustered_q: float | None = None
    inflation: float = 1.0  # what clusters multiply the variance of its test by
    by_bin: Cells | None = None  # a categorical feature's tables, for a test among clusters
    categories: Estimate | None = None  # ... and the effects [bin] by which they were ordered

    @classmethod
    def given(cls, feature: int, goes_right: Array) -> "Candidate":
        """Return a split that only routes rows, and has no test."""
        nothing = np.empty(0)
        return cls(feature, goes_right, nothing, nothing, nothing, 0.0, Correction(), 1.0, 0.0)

    def log_p(self, q: ArrayLike) -> Array:
        """Return the corrected log p, for a Q that takes rows as independent."""
        return self.correction.log_p(np.nan_to_num(q) / self.inflation)

    @cached_property
    def own_log_p(self) -> float:
        """The corrected log p of the split's own Q."""
        return float(self.log_p(self.q))

    def with_own_log_p(self, log_p: float) -> "Candidate":
        """Fill the cache of `own_log_p`, which a search has computed for many splits at once."""
        vars(self)["own_log_p"] = log_p
        return self

    def by_cut_alone(self) -> "Candidate":
        """Test a categorical cut's own Q on the degrees of freedom of all groups (Scheffé)."""
        factor = min(self.correction.q_factor, 1.0)
        return replace(self, correction=replace(self.correction, q_factor=factor))

    def among_clusters(self, wald: float, guarded: float) -> "Candidate":
        """Return the split with its cluster-robust test.

        `wald` is the clustered Q, which is reported. `guarded` is the smaller Q that decides the
        test. See `SplitInfluence.tests`.
        """
        return replace(
            self.by_cut_alone(),  # categories differ in their design effects
            clustered_q=min(wald, 1e300),
            inflation=max(self.q / max(guarded, 1e-12), 1.0),
        )

    @property
    def is_significant(self) -> bool:
        """Whether the split passes its test, after any allowance for clusters."""
        return bool(self.own_log_p <= np.log(self.level))

    def passes(self, q: ArrayLike, gap: ArrayLike) -> Array:
        """Return whether the split would pass with this Q and this gap between its children.

        The multiple-testing correction stays that of the original search.
        """
        significant = self.log_p(q) <= np.log(self.level)
        return significant & (np.abs(gap) >= self.min_gap)

    def selection(self, p_max: float) -> Selection:
        """Return the correction of its gap for the search.

        A `p_max` above 5% counts as 5%: a loose tree's splits are no less flattered. With clusters
        Wald's Q counts, as the one that decides cannot outgrow their number, however large the gap.
        """
        q = max(self.q if self.clustered_q is None else min(self.clustered_q, self.q), 1e-12)
        correction, z = self.correction, q**0.5
        tested = z_of(float(correction.log_feature_p(q)))
        if self.categories is None:
            optimism = max(z - tested, 0.0) / 2
        else:
            value, variance = self.categories
            optimism = optimism_of_grouping(Estimate(value, variance * self.q / q), self.goes_right)
        critical = z_of(np.log(self.level * min(_USUAL_P_MAX / p_max, 1) / correction.tests))
        return Selection(*adjusted_gap(z, optimism, tested - critical))


@dataclass(frozen=True)
class SplitRule:
    """Compares the effects in two children, under the fit's equation and options."""

    equation: Equation
    options: FitOptions

    @property
    def min_gap(self) -> float:
        """The smallest difference between children that may split: a log, for ratios."""
        options = self.options
        return (
            float(np.log(options.min_ratio)) if self.equation.is_ratio else options.min_difference
        )

    @property
    def has_budget(self) -> bool:
        """Whether the tree's leaves share `p_max` as one error budget."""
        return self.options.corrected and not self.options.trees

    @property
    def screens(self) -> bool:
        """Whether features that predict the outcome get more of the budget."""
        return self.has_budget and self.equation.ignores_rate

    def level(self, share_of_rows: float) -> float:
        """Return the significance level for splitting a leaf that has this share of the rows.

        With an error budget it is `p_max` times the share. The leaves' shares add up to 1, so their
        levels add up to `p_max`.
        """
        return self.options.p_max * (share_of_rows if self.has_budget else 1.0)

    def tests_all(self, treated_arms: int) -> bool:
        """Return whether a split tests all treated arms jointly, and not just the best arm."""
        return self.options.arms == "any" and treated_arms > 1

    def value(self, cells: Cells) -> Estimate:
        """Return the effect of the arm that serves the goal best, from count tables."""
        return self._best(self.equation.estimate(cells))

    @property
    def _sign(self) -> int:
        return goal_sign(vars(self.options))

    def _best(self, effects: Estimate, usable: Array | bool = True) -> Estimate:
        """Return the effect of the arm that serves the goal best."""
        if self._sign > 0:
            return best_arm(effects, usable)
        value, variance = best_arm(Estimate(-effects.value, effects.variance), usable)
        return Estimate(-value, variance)

    def compare(self, left: Cells, right: Cells, usable: Array | bool = True) -> Comparison:
        """Q = (θL − θR)² / (vL + vR), over the treated arms that both children can estimate."""
        guarded = self.options.corrected and self.equation.is_guarded
        parent = left + right if guarded else None
        on_left, on_right = self.equation.tested(left, parent), self.equation.tested(right, parent)
        gaps = on_left.value - on_right.value
        usable = usable & ~np.isnan(gaps) & (on_left.variance + on_right.variance > 0)
        if self.tests_all(gaps.shape[-1]):
            gaps, df = np.where(usable, gaps, 0.0), np.sum(usable, axis=-1)
            both = self.equation.covariance(left, parent) + self.equation.covariance(right, parent)
            q = np.where(df > 0, quadratic(gaps, precision(both, np.asarray(usable))), np.nan)
            widest = np.take_along_axis(gaps, np.abs(gaps).argmax(axis=-1)[..., None], axis=-1)
            return Comparison(q, widest[..., 0], np.full(q.shape, np.nan), df)
        on_left, on_right = self._best(on_left, usable), self._best(on_right, usable)
        gap, variance = on_left.value - on_right.value, on_left.variance + on_right.variance
        return Comparison(divide(gap**2, variance), gap, divide(on_right.variance, variance))

    def compare_groups(self, groups: Cells) -> tuple[Array, Array, Estimate]:
        """Test whether all categories share one effect, from tables [pair, category, *cell].

        A pair is a node and a feature. Returns Cochran's Q [pair], its degrees of freedom, and one
        effect for each category [pair, category], by which to sort them.
        """
        parent = groups.sum(axis=1, keepdims=True) if self.options.corrected else None
        effects = self.equation.tested(groups, parent)
        if self.tests_all(effects.value.shape[-1]):
            return cochran_of_arms(effects.value, self.equation.covariance(groups, parent))
        values = self._best(effects)
        test = cochran(values)
        return test.q, test.df, values

    def contrast(self, left: Cells, right: Cells) -> tuple[tuple[Array, Array], Array]:
        """Return the contrast that a split tests, as ((L, R), gaps).

        L and R are matrices [gap, treated arm] on the left and the right child's effects. There is
        one gap per usable arm when all arms are tested, and otherwise one between the best arms.
        """
        values = self.equation.estimate(np.stack([left, right])).value
        usable = self.usable_arms(left, right) & ~np.isnan(values).any(axis=0)
        arms = np.eye(len(usable))
        if self.tests_all(len(usable)):
            return (arms[usable], -arms[usable]), (values[0] - values[1])[usable]
        best = nan_argmax(np.where(usable, self._sign * values, np.nan))
        return (arms[best[:1]], -arms[best[1:]]), self.compare(left, right, usable).gap[None]

    def usable_arms(self, left: Cells, right: Cells) -> Array:
        """Return a mask [..., treated arm] of the arms with enough rows to test each cut.

        It is all False for a cut that is not admissible. A treated arm that is too rare in a child
        is left out and does not block the cut, unless `min_arm` asks for more than one row.
        """
        options, equation = self.options, self.equation
        filled = np.minimum(equation.support(left), equation.support(right)) >= options.min_cell
        arm_rows = np.minimum(equation.arm_rows(left), equation.arm_rows(right))
        filled &= arm_rows >= options.min_arm
        left_rows, right_rows = tables.rows(left), tables.rows(right)
        # Fractional counts add up to whole rows only to within rounding.
        fewest = np.minimum(left_rows, right_rows) * (1 + 1e-12)
        valid = fewest >= np.maximum(options.min_leaf, options.min_share * (left_rows + right_rows))
        if options.min_arm > 1:
            valid &= (arm_rows >= options.min_arm).all(axis=-1)
        return filled[..., 1:] & (filled[..., 0] & valid)[..., None]
