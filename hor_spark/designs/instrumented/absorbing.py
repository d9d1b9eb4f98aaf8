"""Absorbing an instrument's fixed effects, so that only its own variation is left.

A best-seller, or a sale day, has both more discounts and more purchases for reasons of its own.
The baseline μ = a(group)·b(period) is fitted to what rows would buy at full price, and the
instrument is centred with μ as its weight: w = instrument − c(group) − e(period).

A part of the entries holds whole groups, so it works out a and c by itself. Only b and e, a few
numbers for each period, go to the driver and back, and so a round of the solver takes one pass.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from operator import itemgetter
from typing import TypeVar

import numpy as np

from hor_spark.designs.instrumented.entries import DISCOUNTED, FULL_PRICE, Entries
from hor_spark.engine.base import Parts, Shared
from hor_spark.engine.block import Block
from hor_spark.engine.keyed_sums import looked_up
from hor_spark.errors import InputError
from hor_spark.estimation.score.moments import MomentConditions
from hor_spark.estimation.score.solver import Fit, NewtonStep, solve
from hor_spark.nuisance.fixed_effects import FixedEffect, GroupSums
from hor_spark.stats.cells import Array, divide

T = TypeVar("T")

_FREE_ROUNDS = 30  # after which the ratio stays put: only that of a weak instrument still moves
_FURTHEST = 7.0  # log ratio at which a baseline is fitted
_UNREAD_CELLS = 4  # what a row without a reading adds to its cell code, to be in stratum 1


def from_parts(entries: Parts, job: Callable[[Entries], T]) -> list[T]:
    """Return the job's result for each part, in the parts' own order."""
    return [
        found for _, found in sorted(entries.gather(partial(_numbered, job)), key=itemgetter(0))
    ]


def _numbered(job: Callable[[Entries], T], part: Entries) -> tuple[int, T]:
    return part.number, job(part)


@dataclass(frozen=True)
class Centring:
    """What is known of the periods. The rest follows from it within each part."""

    periods: Array  # their keys, sorted
    factors: Array  # b [period]
    effects: Array  # e [kind of reading, period]
    ratio: float  # the risk ratio that the baseline is fitted at

    def at(self, part: Entries, by_period: Array) -> Array:
        """Return values [..., period] as [..., entry]."""
        return by_period[..., self.periods.searchsorted(part.periods)].take(part.period, axis=-1)

    def at_full_price(self, part: Entries) -> Array:
        """Return H for a row of each entry."""
        return np.array([0.0, 1.0, 1 / self.ratio])[part.kind]

    def group_factors(self, part: Entries) -> Array:
        """Return a [group]."""
        weights = np.stack([self.at_full_price(part), self.at(part, self.factors)])
        purchases, expected = part.by_group(part.rows[0] * weights)
        return divide(purchases, expected, 0.0)

    def group_effects(self, part: Entries) -> Array:
        """Return c [kind of reading, group]."""
        factors, left = (
            self.at(part, self.factors),
            part.readings - part.rows * self.at(part, self.effects),
        )
        return divide(part.by_group(factors * left), part.by_group(factors * part.rows), 0.0)

    def centred(self, part: Entries) -> Array:
        """Return Σw [kind of reading, entry]."""
        fitted = self.group_effects(part).take(part.group, axis=-1) + self.at(part, self.effects)
        return part.readings - part.rows * fitted


def centre(entries: Parts) -> tuple[Centring, MomentConditions] | None:
    """Return the centring and the equation that it gives, or None if no row has the instrument."""
    by_part = from_parts(entries, _periods)
    if not by_part:
        return None
    periods, kinds = np.unique(np.concatenate([keys for keys, _ in by_part])), by_part[0][1]
    system = _Periods(entries, periods, kinds)
    start = FixedEffect.neutral(np.zeros(len(periods), int), kinds)
    fit, settled = solve(system, Fit(np.zeros((1, 1)), (start,) * (len(periods) > 1)))
    if not settled.all():
        raise InputError(
            "The effects of groups and of periods cannot be told apart in these rows. Few groups "
            "have rows in more than one period."
        )
    return system.centring(fit), system.conditions


@dataclass
class _Periods:
    """The solver's `System` for entries. Its one parameter is the log risk ratio of all rows."""

    entries: Parts
    periods: Array
    kinds: int  # of instruments
    rounds: int = 0
    conditions: MomentConditions = field(init=False)  # of the last pass
    span = 1.0

    @property
    def absorbs_exactly(self) -> bool:
        return len(self.periods) == 1

    def centring(self, fit: Fit) -> Centring:
        (effect,) = fit.fixed_effects or [FixedEffect.neutral(np.zeros(1, int), self.kinds)]
        return Centring(
            self.periods, effect.factor, effect.centre, float(np.exp(fit.parameters[0, 0]))
        )

    def group_sums(self, fit: Fit, column: int) -> tuple[GroupSums, None]:
        centring = self.centring(fit)
        by_period, by_arm = np.zeros((2 + 2 * self.kinds, len(self.periods))), np.zeros(2)
        for periods, of_periods, of_arms in from_parts(self.entries, partial(_part_sums, centring)):
            by_period[:, self.periods.searchsorted(periods)] += of_periods
            by_arm += of_arms
        self.conditions = MomentConditions(np.zeros(1), by_arm[None])
        shift = divide(by_period[2 : 2 + self.kinds], by_period[2 + self.kinds :], 0.0)
        return GroupSums(by_period[0], by_period[1] * centring.factors, shift), None

    def newton_step(self, fit: Fit) -> NewtonStep:
        if not fit.fixed_effects:
            self.group_sums(fit, 0)
        self.rounds += 1
        # An instrument may fall with the discount. One that gives no ratio will be found weak,
        # and any baseline serves to show that.
        rising = self.conditions._replace(
            sums=self.conditions.sums * np.sign(self.conditions.sides.sum())
        )
        log_ratio = np.clip(np.nan_to_num(np.log(rising.ratios()[0])), -_FURTHEST, _FURTHEST)[None]
        log_ratio = log_ratio if self.rounds <= _FREE_ROUNDS else fit.parameters
        return NewtonStep(log_ratio, np.abs(log_ratio - fit.parameters), np.zeros((1, 1)))


def _part_sums(centring: Centring, part: Entries) -> tuple[Array, Array, Array]:
    """Return the part's periods, their sums, and Σw over the purchases of each arm.

    The sums are of H, of a, of a·w for each kind of instrument, and of a where a row has that.
    """
    factors, centred = centring.group_factors(part)[part.group], centring.centred(part)
    outcomes = part.rows[0] * centring.at_full_price(part)
    terms = np.vstack([outcomes, factors * part.rows[0], factors * centred, factors * part.rows])
    by_arm = np.bincount(part.kind, centred[0], 3)[[FULL_PRICE, DISCOUNTED]]
    return part.periods, part.by_period(terms), by_arm


def _periods(part: Entries) -> tuple[Array, int]:
    return part.periods, len(part.rows)


@dataclass(frozen=True)
class RowCentring:
    """Gives blocks their `centred` reading and `baseline`, and sets unread rows apart."""

    centring: Centring
    groups: Shared  # their sorted keys, a and c
    sign: float  # −1 turns round a reading that falls with the discount
    kind: int  # of the reading that is the instrument. Any later ones tell bands of depth.

    def __call__(self, block: Block) -> Block:
        (keys, factors, effects), own = self.groups.value, self.centring
        kinds = slice(self.kind, len(own.effects) if self.kind else 1)
        reading = block["instrument"][kinds]
        group = looked_up(keys, np.arange(len(keys)), block["group"], 0)
        period = looked_up(own.periods, np.arange(len(own.periods)), block["period"], 0)
        unread = np.isnan(reading[0])
        centred = self.sign * (reading - effects[kinds, group] - own.effects[kinds, period])
        centred = np.where(unread, 0, centred).astype(np.float32)
        cell = (block.cell + _UNREAD_CELLS * unread).astype(np.uint16)
        return replace(block, cell=cell).with_columns(
            centred_instrument=centred[0],
            centred_bands=centred[1:] if len(centred) > 1 else None,
            baseline=np.where(unread, 0, factors[group] * own.factors[period]).astype(np.float32),
            instrument=None,
            product=None,
            period=None,
        )


def group_table(entries: Parts, centring: Centring) -> tuple[Array, Array, Array]:
    """Return all groups' sorted keys, with their a and their c [kind of reading, group]."""
    parts = from_parts(entries, partial(_of_groups, centring))
    keys, factors, effects = map(np.hstack, zip(*parts, strict=True))
    order = keys.argsort()
    return keys[order], factors[order], effects[:, order]


def _of_groups(centring: Centring, part: Entries) -> tuple[Array, Array, Array]:
    return part.groups, centring.group_factors(part), centring.group_effects(part)
