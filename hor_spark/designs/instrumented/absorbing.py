"""Absorbing the fixed effects of groups and periods from an instrument.

A best-seller, or a sale day, has both more discounts and more purchases for unrelated reasons. The
baseline μ = a(group)·b(period) is fitted to what rows would buy at full price, and the instrument
is centred with μ as its weight: w = instrument − c(group) − e(period). With witnesses, μ also has
the visit's exposure as a factor: see `entries.py`.

Each part of the entries holds whole groups, so it computes a and c by itself. Only b and e, a few
numbers for each period, go to the driver and back, and so a round of the solver takes one pass.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from operator import itemgetter
from typing import TypeVar

import numpy as np

from hor_spark.designs.instrumented.entries import DISCOUNTED, FULL_PRICE, Entries, reads_high
from hor_spark.engine.base import Parts, Shared
from hor_spark.engine.block import Block
from hor_spark.engine.keyed_sums import looked_up
from hor_spark.errors import InputError
from hor_spark.estimation.score.moments import MomentConditions
from hor_spark.estimation.score.solver import Fit, NewtonStep, solve
from hor_spark.nuisance.fixed_effects import FixedEffect, GroupSums
from hor_spark.stats.cells import Array, divide

T = TypeVar("T")

# The ratio is held fixed after this many rounds. Only a weak instrument's still moves by then.
_FREE_ROUNDS = 30
_LARGEST_LOG_RATIO = (
    7.0  # the baseline is fitted at a log risk ratio clipped to ± this, to stay finite
)
_NO_INSTRUMENT_OFFSET = (
    4  # added to a row's cell code if it has no instrument, to put it in stratum 1
)


def from_parts(entries: Parts, job: Callable[[Entries], T]) -> list[T]:
    """Run `job` on each part of the entries, and return the results in order of part number."""
    return [
        result for _, result in sorted(entries.gather(partial(_numbered, job)), key=itemgetter(0))
    ]


def _numbered(job: Callable[[Entries], T], part: Entries) -> tuple[int, T]:
    return part.number, job(part)


@dataclass(frozen=True)
class AbsorbedEffects:
    """The fitted period effects b and e, from which each part derives its group effects a and c."""

    periods: Array  # their keys, sorted
    factors: Array  # b [period]
    effects: Array  # e [instrument, period]
    ratio: float  # the risk ratio that the baseline is fitted at

    def at(self, part: Entries, by_period: Array) -> Array:
        """Look up each entry's period in `by_period` [..., period]. Returns [..., entry]."""
        return by_period[..., self.periods.searchsorted(part.periods)].take(part.period, axis=-1)

    def at_full_price(self, part: Entries) -> Array:
        """Return the purchases that one row of each entry would make at full price: [entry].

        That is 0 if unbought, 1 if bought at full price, and 1/`ratio` if bought at a discount.
        """
        return np.array([0.0, 1.0, 1 / self.ratio])[part.kind]

    def group_factors(self, part: Entries) -> Array:
        """Return a [group], each group's factor in the baseline purchase rate."""
        weights = np.stack([self.at_full_price(part), self.at(part, self.factors) * part.exposure])
        purchases, expected = part.by_group(part.rows[0] * weights)
        return divide(purchases, expected, 0.0)

    def group_effects(self, part: Entries) -> Array:
        """Return c [instrument, group], each group's weighted mean of instrument − e(period)."""
        factors = self.at(part, self.factors) * part.exposure
        residuals = part.instrument_sums - part.rows * self.at(part, self.effects)
        return divide(part.by_group(factors * residuals), part.by_group(factors * part.rows), 0.0)

    def centred(self, part: Entries) -> Array:
        """Return the centred instrument w, summed over each entry's rows: [instrument, entry]."""
        fitted = self.group_effects(part).take(part.group, axis=-1) + self.at(part, self.effects)
        return part.instrument_sums - part.rows * fitted


def absorb_fixed_effects(entries: Parts) -> tuple[AbsorbedEffects, MomentConditions] | None:
    """Fit the fixed effects together with the overall risk ratio.

    Returns them with the moment conditions of all rows, or None if no row has the instrument.
    Raises `InputError` if the fit does not converge.
    """
    by_part = from_parts(entries, _periods)
    if not by_part:
        return None
    periods = np.unique(np.concatenate([keys for keys, _ in by_part]))
    kinds = by_part[0][1]
    system = _PeriodSystem(entries, periods, kinds)
    start = FixedEffect.neutral(np.zeros(len(periods), int), kinds)
    fit, settled, _ = solve(system, Fit(np.zeros((1, 1)), (start,) * (len(periods) > 1)))
    if not settled.all():
        raise InputError(
            "The effects of groups and of periods cannot be told apart in these rows. Few groups "
            "have rows in more than one period."
        )
    return system.absorbed(fit), system.conditions


@dataclass
class _PeriodSystem:
    """The solver's `System` for entries. Its one parameter is the log risk ratio of all rows."""

    entries: Parts
    periods: Array
    kinds: int  # the number of instruments
    rounds: int = 0
    conditions: MomentConditions = field(init=False)  # of the last pass
    span = 1.0

    @property
    def absorbs_exactly(self) -> bool:
        return len(self.periods) == 1

    def absorbed(self, fit: Fit) -> AbsorbedEffects:
        (fixed_effect,) = fit.fixed_effects or [FixedEffect.neutral(np.zeros(1, int), self.kinds)]
        return AbsorbedEffects(
            self.periods,
            fixed_effect.factor,
            fixed_effect.centre,
            float(np.exp(fit.parameters[0, 0])),
        )

    def group_sums(self, fit: Fit, column: int) -> tuple[GroupSums, None]:
        absorbed = self.absorbed(fit)
        by_period = np.zeros((2 + 2 * self.kinds, len(self.periods)))
        by_arm = np.zeros(2)
        for periods, period_sums, arm_sums in from_parts(
            self.entries, partial(_part_sums, absorbed)
        ):
            by_period[:, self.periods.searchsorted(periods)] += period_sums
            by_arm += arm_sums
        self.conditions = MomentConditions(np.zeros(1), by_arm[None])
        shift = divide(by_period[2 : 2 + self.kinds], by_period[2 + self.kinds :], 0.0)
        return GroupSums(by_period[0], by_period[1] * absorbed.factors, shift), None

    def newton_step(self, fit: Fit) -> NewtonStep:
        if not fit.fixed_effects:
            self.group_sums(fit, 0)
        self.rounds += 1
        # An instrument may fall with the discount. One that gives no ratio will be found weak,
        # and any baseline serves to show that.
        rising = self.conditions._replace(
            sums=self.conditions.sums * np.sign(self.conditions.sides.sum())
        )
        log_ratio = np.clip(
            np.nan_to_num(np.log(rising.ratios()[0])), -_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO
        )[None]
        log_ratio = log_ratio if self.rounds <= _FREE_ROUNDS else fit.parameters
        return NewtonStep(log_ratio, np.abs(log_ratio - fit.parameters), np.zeros((1, 1)))


def _part_sums(absorbed: AbsorbedEffects, part: Entries) -> tuple[Array, Array, Array]:
    """Return the part's period keys, sums by period, and Σw over each arm's purchases [arm].

    The sums are [2 + 2·instruments, period]: of the purchases at full price, of a, of a·w for each
    instrument, and of a over the rows that have each instrument.
    """
    factors = absorbed.group_factors(part)[part.group] * part.exposure
    centred = absorbed.centred(part)
    outcomes = part.rows[0] * absorbed.at_full_price(part)
    terms = np.vstack([outcomes, factors * part.rows[0], factors * centred, factors * part.rows])
    by_arm = np.bincount(part.kind, centred[0], 3)[[FULL_PRICE, DISCOUNTED]]
    return part.periods, part.by_period(terms), by_arm


def _periods(part: Entries) -> tuple[Array, int]:
    return part.periods, len(part.rows)


@dataclass(frozen=True)
class RowAbsorber:
    """Adds each row's centred instrument w and baseline μ to a block.

    The new columns are `centred_instrument`, `baseline` and, for a dose, `centred_bands`. Rows
    without the instrument get zeros, and move to stratum 1. With money, `visit_weight` keeps the
    exposure, under which the visits that a discount draws do not count.
    """

    absorbed: AbsorbedEffects
    groups: Shared  # the result of `group_table`
    sign: float  # −1 flips an instrument that falls with the discount
    kind: int  # the main instrument's index. If above 0, those after it are for bands of depth.
    negligible: float  # a baseline below which a row has no weight to speak of

    def __call__(self, block: Block) -> Block:
        keys, factors, exposures, effects = self.groups.value
        absorbed = self.absorbed
        kinds = slice(self.kind, len(absorbed.effects) if self.kind else 1)
        instrument = block["instrument"][kinds]
        group = looked_up(keys, np.arange(len(keys)), block["group"], 0)
        period = looked_up(absorbed.periods, np.arange(len(absorbed.periods)), block["period"], 0)
        is_missing = np.isnan(instrument[0])
        centred = self.sign * (instrument - effects[kinds, group] - absorbed.effects[kinds, period])
        exposure = exposures[reads_high(block["instrument"]), group]
        factor = factors[group] * exposure
        baseline = np.where(is_missing, 0, factor * absorbed.factors[period])
        # w is fitted with μ as its weight, so where μ is next to 0 it can drift far beyond the
        # instrument's own range. Such rows tell nothing, and would only inflate the variance.
        is_adrift = (np.abs(centred) > 1) & (baseline < self.negligible) & ~block.bought
        centred = np.where(is_missing | is_adrift, 0, centred).astype(np.float32)
        cell = (block.cell + _NO_INSTRUMENT_OFFSET * is_missing).astype(np.uint16)
        return replace(block, cell=cell).with_columns(
            centred_instrument=centred[0],
            centred_bands=centred[1:] if len(centred) > 1 else None,
            baseline=baseline.astype(np.float32),
            visit_weight=exposure.astype(np.float32) if "money" in block else None,
            instrument=None,
            product=None,
            period=None,
        )


def group_table(entries: Parts, absorbed: AbsorbedEffects) -> tuple[tuple[Array, ...], float]:
    """Return a table of all groups, and the largest baseline μ of any row.

    The table holds their sorted keys, their factors a, their exposures [is_high, group] and their
    effects c [instrument, group].
    """
    parts = from_parts(entries, partial(_group_effects, absorbed))
    *columns, baselines = map(np.hstack, zip(*parts, strict=True))
    order = columns[0].argsort()
    return tuple(column[..., order] for column in columns), float(baselines.max())


def _group_effects(absorbed: AbsorbedEffects, part: Entries) -> tuple[Array, ...]:
    factors = absorbed.group_factors(part)
    baselines = factors[part.group] * part.exposure * absorbed.at(part, absorbed.factors)
    return part.groups, factors, part.exposures, absorbed.group_effects(part), baselines.max()
