"""Allocate offers to groups within a budget, and estimate the gain over treating nobody."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np

from hor_spark.model.estimates import Interval
from hor_spark.model.records import optional
from hor_spark.policy.offers import Offers, interval_of
from hor_spark.stats import knapsack
from hor_spark.stats.cells import Array, divide

_MOST_POINTS = 100  # of a budget curve, to keep the output short
# Up to this share of the rows with an offer may lack an estimate, and count as gaining nothing.
# With more, the total gain is unknown.
_MOST_UNVALUED = 0.02


@dataclass(frozen=True)
class Offered:
    """The rows of one segment that get one arm. Without an offer, all its figures are 0."""

    id: int
    rule: str
    arm: str | None
    share: float  # of the segment's rows
    rows: int
    cost: float
    gain: Interval
    segment_rows: int
    reason: str | None = None  # the code of the check that withholds offers from its rows


@dataclass(frozen=True)
class OfferedDepth:
    """The rows of one segment that get one depth of discount, which is 0 without an offer."""

    id: int
    rule: str
    depth: float
    share: float
    rows: int
    cost: float
    gain: Interval
    segment_rows: int
    reason: str | None = None


@dataclass(frozen=True)
class Total:
    """The number of rows that get an offer, with their total cost and total gain."""

    rows: int
    cost: float
    gain: Interval


@dataclass(frozen=True)
class BudgetPoint:
    """One point of a budget curve: the total gain of the planned offers at this budget."""

    budget: float
    gain: Interval


@dataclass(frozen=True)
class Allocation:
    """A whole policy: the offers by segment and their totals. Field names are user-visible keys."""

    model_id: str
    basis: str
    outcome: str
    goal: str
    budget: float | None
    rows: int  # the number of rows that the policy chose among
    in_sample: bool  # its gains are from the rows that the model was fitted to
    selection_adjusted: bool  # ... and allow for the search that chose its segments
    segments: tuple[Offered | OfferedDepth, ...]
    total: Total
    unsure_gain: float  # the part of the total's gain that is from rows whose action is not "treat"
    curve: tuple[BudgetPoint, ...]
    notes: tuple[str, ...]
    control_rows: int | None = optional()  # chosen for an offer, and held back at random
    currency: str | None = optional()
    units: str | None = optional()  # what its report calls the rows, such as "customers"


class PolicyGroups(NamedTuple):
    """Groups of rows that get their offers together: a tree's segments, or a forest's bands."""

    rows: Array  # [group]
    planned: Offers  # [group, arm]: the estimates used to choose offers and to cost them
    valued: Offers  # [group, arm]: the estimates used to report their gains
    correlation: float  # between the groups' errors, where they share clusters
    withheld: tuple[str | None, ...] = ()  # by group: the reason, if a check allows it no offer
    # [group, arm, split]: the parts of `valued.error` that groups share, as one search chose them.
    search_errors: Array | None = None

    @classmethod
    def of(
        cls,
        rows: Array,
        planned: Offers,
        valued: Offers,
        overall: Offers | None,
        search_errors: Array | None = None,
    ) -> "PolicyGroups":
        """Build the groups, and infer the correlation between their errors.

        With clusters, pass the offers for all rows as `overall`. The correlation is then the one,
        from 0 to 1, at which the groups' errors add up to the overall error. Otherwise it is 0.
        """
        groups = cls(rows, planned, valued, 0.0, search_errors=search_errors)
        if overall is None:
            return groups
        errors = np.nan_to_num(groups._own_errors) * rows[:, None] / rows.sum()
        return groups._replace(correlation=shared_correlation(errors, overall.error**2))

    @property
    def _own_errors(self) -> Array:
        """The gains' standard errors [group, arm], without the parts that the search adds."""
        if self.search_errors is None:
            return self.valued.error
        return np.sqrt((self.valued.error**2 - (self.search_errors**2).sum(axis=-1)).clip(0))

    def adjusted_like(self, fitted: "PolicyGroups") -> "PolicyGroups":
        """Return these groups of the fit's own rows, with its adjustment for the search."""
        valued = self.valued._replace(
            gain=self.valued.gain + np.nan_to_num(fitted.valued.gain - fitted.planned.gain),
            error=np.sqrt(self.valued.error**2 + fitted.valued.variance_over(fitted.planned)),
        )
        return self._replace(valued=valued, search_errors=fitted.search_errors)

    def path(self) -> knapsack.Path:
        """Return the knapsack solution for every budget, from the planned gains and costs."""
        rows = self.rows[:, None]
        gains = self.planned.gain * rows
        gains[[group for group, reason in enumerate(self.withheld) if reason]] = np.nan
        return knapsack.solve(gains, self.planned.cost * rows)

    def total(self, shares: Array) -> Total:
        """Return the rows, cost and gain of offering arms to `shares` [group, arm] of rows."""
        rows = shares * self.rows[:, None]
        cost = float(np.nansum(rows * self.planned.cost))
        unvalued = rows[np.isnan(self.valued.gain)].sum()
        if unvalued > _MOST_UNVALUED * rows.sum():
            return Total(round(rows.sum()), cost, Interval())
        # Two arms in one group share its control, so their errors are added in full.
        errors = np.nansum(rows * self._own_errors, axis=1)
        variance = (1 - self.correlation) * errors @ errors + self.correlation * errors.sum() ** 2
        if self.search_errors is not None:
            variance += (np.tensordot(rows, self.search_errors) ** 2).sum()
        df = np.nanmin(self.valued.df[rows > 0], initial=np.inf)
        slack = np.nansum(rows * self.valued.slack)
        # Third cumulants add up, so a sum of skewed gains is less skewed than its parts.
        parts = np.nan_to_num(rows * self.valued.error)
        lean = float(divide(np.nansum(self.valued.lean * parts**3), (parts**2).sum() ** 1.5, 0.0))
        gain = interval_of(np.nansum(rows * self.valued.gain), variance**0.5, df, slack, lean)
        return Total(round(rows.sum()), cost, gain)

    def curve(self, budget: float | None = None) -> tuple[BudgetPoint, ...]:
        path = self.path()
        return budget_curve(path.spent, budget, lambda own: self.total(path.shares(own)).gain)


def shared_correlation(errors: Array, overall_variance: Array) -> float:
    """Return the correlation, from 0 to 1, at which errors [group, ...] add up to a variance."""
    if_independent, if_correlated = (errors**2).sum(), (errors.sum(axis=0) ** 2).sum()
    excess = np.nansum(overall_variance) - if_independent
    return float(np.clip(divide(excess, if_correlated - if_independent, 0.0), 0, 1))


def budget_curve(
    spent: Array, budget: float | None, gain_within: Callable[[float], Interval]
) -> tuple[BudgetPoint, ...]:
    """Return the gain as a function of the budget.

    The points are 0 and the budgets `spent` at which the offers change, thinned to at most 100,
    and also `budget` if it is too small for all the offers.
    """
    corners = np.unique(np.r_[0, spent])
    corners = corners[np.unique(np.linspace(0, len(corners) - 1, _MOST_POINTS).astype(int))]
    if budget is not None and budget < corners[-1]:
        corners = np.union1d(corners, [budget])
    return tuple(BudgetPoint(own, gain_within(own)) for own in corners.tolist())


def offered(
    segments: Sequence[tuple[str, Array]], arms: Sequence[str], groups: PolicyGroups, shares: Array
) -> tuple[Offered, ...]:
    """Return an `Offered` for each segment and arm that `shares` [group, arm] gives offers to.

    Each of `segments` is a rule's text and a mask of its groups. A tree's segment has one entry, or
    two if the budget runs out between two arms. A segment without offers gets an entry of zeros.
    """
    return tuple(
        entry
        for segment, (rule, members) in enumerate(segments)
        for entry in _entries(segment, rule, arms, groups, shares * members[:, None], members)
    )


def _entries(
    segment: int,
    rule: str,
    arms: Sequence[str],
    groups: PolicyGroups,
    shares: Array,
    members: Array,
) -> list[Offered]:
    size = groups.rows[members].sum()
    entries = []
    for arm, arm_mask in zip(arms, np.eye(len(arms)), strict=True):
        if (arm_shares := shares * arm_mask).any():
            total = groups.total(arm_shares)
            share = float(groups.rows @ arm_shares.sum(axis=1) / size if size else arm_shares.sum())
            entries.append(
                Offered(segment, rule, arm, share, **vars(total), segment_rows=round(size))
            )
    reason = next(filter(None, compress(groups.withheld, members)), None)
    nothing = Interval(0.0, 0.0, 0.0)
    return entries or [Offered(segment, rule, None, 0.0, 0, 0.0, nothing, round(size), reason)]
