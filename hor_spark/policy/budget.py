"""Whom to offer what within a budget, and what that gains against treating nobody."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from hor_spark.model.conditions import rule_text
from hor_spark.model.estimates import Interval
from hor_spark.model.forest import PAIRS, Forest
from hor_spark.model.tree import FittedModel
from hor_spark.policy.values import Offers, decision_pricing, interval_of, outcome_means_of
from hor_spark.stats import knapsack
from hor_spark.stats.cells import Array, divide
from hor_spark.stats.pricing import Pricing

_LEVEL = 0.05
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


def fitted_groups(model: FittedModel, pricing: Pricing) -> PolicyGroups:
    """Return the groups as the fit saw them."""
    if isinstance(model, Forest) and targets_rows(model):
        return band_groups(model, pricing)
    return segment_groups(model, pricing)


def targets_rows(model: FittedModel) -> bool:
    """Return whether it is a forest that tells rows apart better than chance, in effect or gain.

    If a forest does not, the overall figures speak for each of its rows.
    """
    if not (isinstance(model, Forest) and model.money):
        return False
    rows, planned, valued, _ = band_groups(model, decision_pricing(model))
    weights = rows[:, None] * ~np.isnan(planned.gain + valued.gain)
    centre = divide(np.nansum(weights * planned.gain, axis=0), weights.sum(axis=0), 0.0)
    contrast = weights * (planned.gain - centre)
    error = np.sqrt(PAIRS * np.nansum((contrast * valued.error) ** 2, axis=0))
    z = divide(np.nansum(contrast * valued.gain, axis=0), error, 0.0)
    return model.ranks_well or bool(ndtr(-z.max()) * len(z) <= _LEVEL)


def band_groups(model: Forest, pricing: Pricing) -> PolicyGroups:
    """Return a forest's bands."""
    bands = model.row_money().bands
    planned = Offers.stacked([Offers.of(band.predicted, pricing) for band in bands])
    valued = Offers.stacked([Offers.of(band.observed, pricing) for band in bands])
    return PolicyGroups.of(
        np.array([band.rows for band in bands]), planned, valued, _overall(model, pricing)
    )


def segment_groups(model: FittedModel, pricing: Pricing) -> PolicyGroups:
    """Return a tree's segments, or all of a forest's rows as one."""
    leaves = [model.nodes[index] for index in model.segment_ids()]
    offers = Offers.stacked([Offers.of(outcome_means_of(model, leaf), pricing) for leaf in leaves])
    rows = np.array([leaf.rows for leaf in leaves], dtype=float)
    return PolicyGroups.of(rows, offers, offers, _overall(model, pricing))


def _overall(model: FittedModel, pricing: Pricing) -> Offers | None:
    return (
        Offers.of(outcome_means_of(model, model.nodes[0]), pricing)
        if model.options["cluster"]
        else None
    )


def offered(model: FittedModel, groups: PolicyGroups, shares: Array) -> tuple[Offered, ...]:
    """Return an entry for each segment, and a second one where the budget ends between two arms.

    A forest's bands make one segment.
    """
    if targets_rows(model):
        order = "gain for their cost" if np.nansum(groups.planned.cost) else "gain"
        parts = [(f"the rows with the most {order}", np.ones(len(shares), dtype=bool))]
    else:
        paths, places = dict(model.walk()), np.arange(len(shares))
        parts = [
            (rule_text(model, paths[i]), places == own) for i, own in model.segment_ids().items()
        ]
    found = []
    for segment, (rule, members) in enumerate(parts):
        found += _entries(segment, rule, model.arms[1:], groups, shares * members[:, None], members)
    return tuple(found)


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
