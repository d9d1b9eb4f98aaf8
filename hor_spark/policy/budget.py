"""Whom to offer what within a budget, and what that gains against treating nobody."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hor_spark.model.estimates import Interval
from hor_spark.policy.offers import Offers, interval_of
from hor_spark.stats import knapsack
from hor_spark.stats.cells import Array, divide

_MOST_POINTS = 100  # of a curve
_MOST_UNVALUED = 0.02  # of the rows with an offer, which may count as gaining nothing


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


@dataclass(frozen=True)
class Total:
    rows: int
    cost: float
    gain: Interval


@dataclass(frozen=True)
class BudgetPoint:
    budget: float
    gain: Interval


@dataclass(frozen=True)
class Allocation:
    """A whole policy. Its fields are the keys that users see."""

    model_id: str
    basis: str
    outcome: str
    goal: str
    budget: float | None
    rows: int  # that it chose among
    in_sample: bool  # its gains are from the rows that the model was fitted to
    segments: tuple[Offered, ...]
    total: Total
    curve: tuple[BudgetPoint, ...]
    notes: tuple[str, ...]


class PolicyGroups(NamedTuple):
    """Rows that get their offers together: a tree's segments, or bands of a forest's ranking."""

    rows: Array  # [group]
    planned: Offers  # by which offers are chosen and paid for
    valued: Offers  # by which their gains are told
    correlation: float  # between the groups' errors, where they share clusters

    @classmethod
    def of(
        cls, rows: Array, planned: Offers, valued: Offers, overall: Offers | None
    ) -> "PolicyGroups":
        """Return the groups. Among clusters, the `overall` error tells how theirs correlate."""
        if overall is None:
            return cls(rows, planned, valued, 0.0)
        errors = np.nan_to_num(valued.error) * rows[:, None] / rows.sum()
        apart, together = (errors**2).sum(), (errors.sum(axis=0) ** 2).sum()
        excess = divide(np.nansum(overall.error**2) - apart, together - apart, 0.0)
        return cls(rows, planned, valued, float(np.clip(excess, 0, 1)))

    def path(self) -> knapsack.Path:
        rows = self.rows[:, None]
        return knapsack.solve(self.planned.gain * rows, self.planned.cost * rows)

    def total(self, shares: Array) -> Total:
        """Return what giving each arm to these shares [group, arm] of the groups comes to."""
        rows = shares * self.rows[:, None]
        cost = float(np.nansum(rows * self.planned.cost))
        unvalued = rows[np.isnan(self.valued.gain)].sum()
        if unvalued > _MOST_UNVALUED * rows.sum():
            return Total(round(rows.sum()), cost, Interval())
        # Two arms in one group share its control, so their errors are added in full.
        errors = np.nansum(rows * self.valued.error, axis=1)
        variance = (1 - self.correlation) * errors @ errors + self.correlation * errors.sum() ** 2
        df = np.nanmin(self.valued.df[rows > 0], initial=np.inf)
        gain = interval_of(np.nansum(rows * self.valued.gain), variance**0.5, df)
        return Total(round(rows.sum()), cost, gain)

    def curve(self, budget: float | None = None) -> tuple[BudgetPoint, ...]:
        """Return the gain at 0, where the offers change, and at this budget if it binds."""
        path = self.path()
        corners = np.unique(np.r_[0, path.spent])
        corners = corners[np.unique(np.linspace(0, len(corners) - 1, _MOST_POINTS).astype(int))]
        if budget is not None and budget < corners[-1]:
            corners = np.union1d(corners, [budget])
        return tuple(
            BudgetPoint(own, self.total(path.shares(own)).gain) for own in corners.tolist()
        )


def offered(
    segments: Sequence[tuple[str, Array]], arms: Sequence[str], groups: PolicyGroups, shares: Array
) -> tuple[Offered, ...]:
    """Return an entry for each segment, and a second one where the budget ends between two arms.

    A segment is its rule, and a mask of its groups.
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
    size, found = groups.rows[members].sum(), []
    for arm, only in zip(arms, np.eye(len(arms)), strict=True):
        if (own := shares * only).any():
            total = groups.total(own)
            share = float(groups.rows @ own.sum(axis=1) / size if size else own.sum())
            found.append(
                Offered(segment, rule, arm, share, **vars(total), segment_rows=round(size))
            )
    return found or [
        Offered(segment, rule, None, 0.0, 0, 0.0, Interval(0.0, 0.0, 0.0), round(size))
    ]
