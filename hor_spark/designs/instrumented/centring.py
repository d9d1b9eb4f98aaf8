"""Centring the reading within groups and periods, so that only its own variation is left.

A best-seller, or a sale day, has both more discounts and more purchases for reasons of its own.
The baseline μ = a(group)·b(period) is raked to what rows would buy at full price, and the reading
is centred with μ as its weight: w = reading − c(group) − e(period).

A part of the entries holds whole groups, so it works out a and c by itself. Only b and e, a few
numbers for each period, go to the driver and back between passes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import TypeVar

import numpy as np

from hor_spark.designs.instrumented.entries import DISCOUNTED, FULL_PRICE, Entries
from hor_spark.engine.base import Parts, Shared
from hor_spark.engine.block import Block
from hor_spark.engine.keyed_sums import looked_up
from hor_spark.stats.cells import Array, divide

T = TypeVar("T")

_REWEIGHTINGS, _RAKING_ROUNDS, _CENTRING_ROUNDS = 2, 3, 4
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
    ratio: float | None = None  # the R that the baseline is raked at; None leaves μ at 1

    def at(self, part: Entries, by_period: Array) -> Array:
        """Return values [..., period] as [..., entry]."""
        return by_period[..., self.periods.searchsorted(part.periods)].take(part.period, axis=-1)

    def at_full_price(self, part: Entries) -> Array:
        """Return H for a row of each entry."""
        return np.array([0.0, 1.0, 1 / (self.ratio or 1.0)])[part.kind]

    def group_factors(self, part: Entries) -> Array:
        """Return a [group]."""
        if self.ratio is None:
            return np.ones(len(part.groups))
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

    def raking_sums(self, part: Entries) -> tuple[Array, Array]:
        """Return the part's periods, with the top and the bottom of each one's next b."""
        weights = np.stack([self.at_full_price(part), self.group_factors(part)[part.group]])
        return part.periods, part.by_period(part.rows[0] * weights)

    def centring_sums(self, part: Entries) -> tuple[Array, Array]:
        """Return the part's periods, with the top and the bottom of each one's next e."""
        left = part.readings - part.rows * self.group_effects(part).take(part.group, axis=-1)
        weights = self.group_factors(part)[part.group]
        return part.periods, part.by_period(weights * np.stack([left, part.rows]))

    def sides(self, part: Entries) -> Array:
        """Return the part's share of B and A."""
        by_kind = np.bincount(part.kind, self.centred(part)[0], 3)
        return np.array([-by_kind[FULL_PRICE], by_kind[DISCOUNTED]])


def centre(entries: Parts) -> tuple[Centring, Array] | None:
    """Return the centring with the B and A that it gives, or None if no row has a reading."""
    found = from_parts(entries, _periods)
    if not found:
        return None
    periods, kinds = np.unique(np.concatenate([own for own, _ in found])), found[0][1]
    start = Centring(periods, np.ones(len(periods)), np.zeros((kinds, len(periods))))
    has_periods = len(periods) > 1

    def quotients(job: Callable[[Entries], tuple[Array, Array]]) -> Array:
        parts = from_parts(entries, job)
        total = np.zeros((*parts[0][1].shape[:-1], len(periods)))
        for own, sums in parts:
            total[..., periods.searchsorted(own)] += sums
        return divide(total[0], total[1], 0.0)

    ratio = None
    for _ in range(1 + _REWEIGHTINGS):
        state = replace(start, ratio=ratio)
        for _ in range(_RAKING_ROUNDS if has_periods and ratio else 0):
            state = replace(state, factors=quotients(state.raking_sums))
        for _ in range(_CENTRING_ROUNDS if has_periods else 0):
            state = replace(state, effects=quotients(state.centring_sums))
        bottom, top = sides = np.sum(from_parts(entries, state.sides), axis=0)
        # Readings that give no ratio will be declined, and any baseline serves to show that.
        ratio = float(top / bottom) if top * bottom > 0 else 1.0
    return state, sides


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
        return block.with_columns(cell=cell).with_columns(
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
