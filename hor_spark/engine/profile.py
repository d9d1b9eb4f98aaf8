"""The first pass: which treatments and outcomes occur, and how often together."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.engine.keys import column_keys
from hor_spark.engine.magnitudes import Magnitudes, Watched
from hor_spark.engine.repairs import Repairs
from hor_spark.model.amounts import LARGEST
from hor_spark.model.spellings import BLANK, NOTHING, PADDING, REAL_TIMES, as_flag
from hor_spark.model.values import categories, floats, is_missing, kind_of, numbers, parts_of
from hor_spark.stats.cells import Array

DAY = 86_400_000_000  # microseconds
# Spellings of a missing id. "none" and "nil" are not among them, because they can name a real
# group, such as a kind of promotion.
_NO_GROUP = BLANK - {"none", "nil"}
FRACTION = "0.5"  # the label of every probability strictly between 0 and 1
MOST_LABELS = 200  # far more than any valid column has, and few enough to send to the driver
MAX_STRATA = 1_000  # each stratum multiplies the size of every count table
NO_EXPOSURE = "no exposure"  # the drop reason of a row whose exposure is missing
NO_PRICE = "a price of 0 or less"  # the drop reason of a row whose dose has no logarithm

Label = str | None


@dataclass(frozen=True)
class RoleColumns:
    """The names of the columns with a role other than feature, as sent to executors."""

    treatment: str
    outcome: str
    numeric_outcome: bool = False
    dose: bool = False  # the treatment is a number
    logged: bool = False  # ... and counts by its logarithm
    is_probability: bool = False  # the treatment is each row's chance of having been treated
    exposure: str | None = None
    instrument: str | None = None
    within: tuple[str, ...] = ()  # as in `cluster`, an entry may join columns
    controls: tuple[str, ...] = ()  # a rate model's confounders
    absorbed: tuple[str, ...] = ()  # its strata, which are a fixed effect and no axis of its tables
    item: str | None = None  # with `time`, for witnesses
    time: str | None = None
    count: str | None = None
    weight: str | None = None
    strata: tuple[str, ...] = ()
    cluster: tuple[str, ...] = ()
    probabilities: dict[str, str] = field(default_factory=dict)  # by the option that names each
    amounts: dict[str, float | str] = field(default_factory=dict)  # columns or numbers, by name
    of_every_row: tuple[str, ...] = ()  # the amounts that count on unbought rows too
    watched: tuple[Watched, ...] = ()  # the columns that are checked for wild values
    # The columns that tell apart rows without a cluster. Without any, their positions do.
    row_id: tuple[str, ...] = ()
    repairs: Repairs = field(default_factory=Repairs)

    @property
    def counted(self) -> list[str]:
        """The columns that the profiling pass reads, each once."""
        names: tuple[str | None, ...] = (
            self.treatment,
            self.outcome,
            self.count,
            self.weight,
            self.exposure,
            self.instrument,
            self.item,
            self.time,
            *parts_of(*self.within),
            *self.controls,
            *self.absorbed,
            *self.strata,
        )
        names += tuple(name for name in self.amounts.values() if isinstance(name, str))
        names += (*self.probabilities.values(), *self.repairs.reads)
        return [name for name in dict.fromkeys(names) if name and name not in self.repairs.derived]

    def unusable(self, chunk: pa.Table) -> Iterator[tuple[str, Array]]:
        """Yield each reason to leave rows of a repaired chunk out, with a mask of those rows."""
        if self.weight:
            yield "weight 0", floats(chunk[self.weight]) == 0
        if self.exposure:
            yield NO_EXPOSURE, np.isnan(floats(chunk[self.exposure]))
        if self.logged:
            yield NO_PRICE, floats(chunk[self.treatment]) <= 0
        for name in filter(None, (*parts_of(*self.within), self.item)):
            yield f"no {name}", lacks_id(chunk[name])
        for name in self.controls:
            if kind_of(chunk[name].type) != "category":
                yield f"no {name}", ~np.isfinite(floats(chunk[name]))
        if self.time:
            yield "no time", lacks_time(chunk[self.time])
        yield from self.repairs.marked(chunk)

    def arm_labels(self, chunk: pa.Table) -> pa.ChunkedArray:
        """Return the treatment column. If it is a probability, all its fractions are `FRACTION`."""
        column = chunk[self.treatment]
        if not (self.is_probability and kind_of(column.type) == "number"):
            return column
        values = floats(column)
        return pa.chunked_array([np.where((values > 0) & (values < 1), float(FRACTION), values)])


def _label(value: Any) -> Label:
    if isinstance(value, float):
        if np.isnan(value):
            return None
        if 0 < value < 1:
            return f"{value:.6g}"  # so that 0.1 has one name, also as a float32 or as 1 − 0.9
        return str(int(value)) if value.is_integer() else str(value)
    return None if value is None or value.strip().lower() in NOTHING else value.strip()


def labelled(column: pa.ChunkedArray) -> tuple[Array, list[Label]]:
    """Dictionary-encode a column. Return each row's code and the codes' labels.

    Only the first `MOST_LABELS` distinct values get a label. Later ones share the last code.
    """
    array = pa.array(floats(column)) if kind_of(column.type) == "number" else categories(column)
    encoded = pc.dictionary_encode(array, null_encoding="encode")
    labels = [_label(value) for value in encoded.dictionary[:MOST_LABELS].to_pylist()]
    return np.minimum(encoded.indices.to_numpy(), MOST_LABELS - 1), labels


def outcome_values(column: pa.ChunkedArray) -> Array:
    """Return a numeric or yes/no outcome as float64, with NaN where it is neither."""
    if kind_of(column.type) == "number":
        return floats(column)
    codes, labels = labelled(column)
    return np.array([as_flag(label or "") for label in labels], dtype=float)[codes]


def dose_values(chunk: pa.Table, roles: RoleColumns) -> Array:
    """Return a numeric treatment, or its log if `roles.logged`, with NaN where it is missing."""
    values = floats(chunk[roles.treatment])
    return np.log(np.where(values > 0, values, np.nan)) if roles.logged else values


def above(values: Array, threshold: float) -> pa.ChunkedArray:
    """Return a binary treatment: 1 where the value exceeds the threshold, else 0. NaN stays NaN."""
    return pa.chunked_array([np.where(np.isnan(values), np.nan, values > threshold)])


def ends_of(amount: str) -> str:
    """Return the key under which `Profile.extremes` has this amount's minimum and maximum."""
    return f"amount {amount}"


def amount_values(chunk: pa.Table, amount: float | str) -> Array:
    """Return an amount for each row: the named column, or the given number repeated."""
    return floats(chunk[amount]) if isinstance(amount, str) else np.full(chunk.num_rows, amount)


@dataclass
class Profile:
    """Row counts by (treatment, outcome) label, and the other facts needed before packing."""

    pairs: Counter[tuple[Label, Label]] = field(default_factory=Counter)
    bad_values: dict[str, float] = field(default_factory=dict)  # one from each column with any
    huge_amounts: dict[str, float] = field(default_factory=dict)  # likewise, by the amount's name
    extremes: dict[str, tuple[float, float]] = field(default_factory=dict)  # (min, max), by role
    strata: Array = field(default_factory=lambda: np.empty(0, dtype=np.uint64))  # sorted keys
    unusable: Counter[str] = field(default_factory=Counter)  # rows, by their first reason
    sales_without_price: int = 0  # of the rows without a price, those with an outcome
    sales_at_zero_exposure: int = 0  # rows with an outcome at exposure 0
    # By treatment: a numeric outcome's least value other than 0, and the rows that have it.
    floors: dict[Label, tuple[float, int]] = field(default_factory=dict)
    magnitudes: dict[Watched, Magnitudes] = field(default_factory=dict)
    # Rows by whether they lack the instrument, and then by whether they were bought.
    by_instrument: Array = field(default_factory=lambda: np.zeros((2, 2)))
    lines: int = 0  # the table's own rows, each of which may stand for a count of rows

    def merge(self, other: Self) -> Self:
        for pair, rows in other.pairs.items():
            if pair in self.pairs or len(self.pairs) < 20 * MOST_LABELS:
                self.pairs[pair] += rows
        self.bad_values = other.bad_values | self.bad_values
        self.huge_amounts = other.huge_amounts | self.huge_amounts
        for role, ends in other.extremes.items():
            self.widen(role, np.array(ends))
        self.strata = np.union1d(self.strata, other.strata)[: MAX_STRATA + 1]
        self.unusable.update(other.unusable)
        self.sales_without_price += other.sales_without_price
        self.sales_at_zero_exposure += other.sales_at_zero_exposure
        for label, floor in other.floors.items():
            self.lower(label, *floor)
        for watched, magnitudes in other.magnitudes.items():
            self.magnitudes.setdefault(watched, Magnitudes()).merge(magnitudes)
        self.by_instrument += other.by_instrument
        self.lines += other.lines
        return self

    def lower(self, label: Label, value: float, rows: int) -> None:
        """Record `value` and its `rows` in `floors`, unless this treatment has a lower one."""
        least, rows_at_least = self.floors.get(label, (value, 0))
        if value <= least and (label in self.floors or len(self.floors) < MOST_LABELS):
            self.floors[label] = value, rows + rows_at_least * (value == least)

    def check(self, role: str, values: Array, valid: Array) -> None:
        """Record the first invalid value of a role's column, if there is one."""
        if not valid.all():
            self.bad_values[role] = float(values[~valid][0])

    def widen(self, role: str, values: Array) -> None:
        """Extend a role's recorded minimum and maximum to cover the finite ones of `values`."""
        values = np.append(values[np.isfinite(values)], self.extremes.get(role, ()))
        if len(values):
            self.extremes[role] = float(values.min()), float(values.max())


def _find_floors(
    profile: Profile, labels: list[Label], arm: Array, values: Array, counts: Array | None
) -> None:
    """Record each arm's smallest nonzero outcome, and how many rows have it."""
    least = np.full(len(labels), np.inf)
    np.minimum.at(least, arm, np.where(np.abs(values) > 0, values, np.inf))
    rows = np.bincount(arm, (values == least[arm]) * (1 if counts is None else counts))
    for arm_index in np.flatnonzero(rows):
        profile.lower(labels[arm_index], float(least[arm_index]), int(rows[arm_index]))


@dataclass(frozen=True)
class Profiler:
    """Computes the `Profile` of one chunk of rows."""

    roles: RoleColumns

    @property
    def columns(self) -> list[str]:
        return self.roles.counted

    def __call__(self, chunk: pa.Table) -> Profile:
        profile, roles = Profile(lines=chunk.num_rows), self.roles
        chunk = roles.repairs(chunk)
        counts = self._counts(chunk, profile)
        counted = slice(None) if counts is None else counts > 0
        arm, arms = labelled(self._treatment(chunk, profile, counted))
        column = chunk[roles.outcome]
        if roles.numeric_outcome:
            values = outcome_values(column)
            profile.check("outcome", values, ~(np.abs(values) > LARGEST))
            profile.widen("outcome", values[counted])
            _find_floors(profile, arms, arm, values, counts)
            if kind_of(column.type) == "number":
                column = pa.chunked_array([np.abs(np.sign(values))])
        outcome, outcomes = labelled(column)
        for role, name in roles.probabilities.items():
            # Only unbought rows need these, and those are not told apart yet.
            values = floats(chunk[name])
            profile.check(role, values, ~((values < 0) | (values > 1)))
        if roles.amounts or roles.watched or roles.instrument:
            is_bought = np.array([as_flag(label or "") == 1 for label in outcomes])[outcome]
            self._measure(chunk, profile, is_bought, counts)
        if roles.strata:
            profile.strata = np.unique(column_keys(chunk, roles.strata)[counted])[: MAX_STRATA + 1]
        rows = np.bincount(arm * len(outcomes) + outcome, weights=counts)
        for pair in np.flatnonzero(rows):
            labels = arms[pair // len(outcomes)], outcomes[pair % len(outcomes)]
            profile.pairs[labels] += int(rows[pair])
        return profile

    def _measure(
        self, chunk: pa.Table, profile: Profile, is_bought: Array, counts: Array | None
    ) -> None:
        """Record the sizes of amounts and other numbers, on the rows whose sums they enter."""
        roles = self.roles
        is_counted = np.ones(len(is_bought), dtype=bool) if counts is None else counts > 0
        for name, amount in roles.amounts.items():
            values = amount_values(chunk, amount)
            values = values[is_counted & (is_bought | (name in roles.of_every_row))]
            profile.widen("amounts", np.abs(values))
            if (is_huge := np.abs(values) > LARGEST).any():
                profile.huge_amounts[name] = float(values[is_huge][0])
            profile.widen(ends_of(name), values)
        for watched in roles.watched:
            rows = is_bought if watched.on_purchases else slice(None)
            profile.magnitudes[watched] = Magnitudes.of(
                watched.values(chunk)[rows], None if counts is None else counts[rows]
            )
        if roles.instrument:
            cell = 2 * lacks_id(chunk[roles.instrument]) + is_bought
            profile.by_instrument += np.bincount(cell, counts, 4).reshape(2, 2)

    def _treatment(
        self, chunk: pa.Table, profile: Profile, counted: Array | slice
    ) -> pa.ChunkedArray:
        """Return the treatment column to label. A dose is checked, and reduced to dose > 0."""
        if not self.roles.dose:
            return self.roles.arm_labels(chunk)
        values = floats(chunk[self.roles.treatment])
        profile.check("dose", values, ~(np.abs(values) > LARGEST))
        profile.widen("dose", dose_values(chunk, self.roles)[counted])
        return above(values, 0)

    def _counts(self, chunk: pa.Table, profile: Profile) -> Array | None:
        """Return how many rows each row stands for: 0 if it is left out. None means 1 for all.

        Also records the drop reasons, and checks counts, weights and exposures, in `profile`.
        """
        roles, counts = self.roles, None
        if roles.count:
            counts = floats(chunk[roles.count])
            valid = (counts >= 0) & (counts <= LARGEST) & (counts == np.floor(counts))
            profile.check("count", counts, valid)
            counts = np.where(valid, counts, 0)
        for reason, applies in roles.unusable(chunk):
            profile.unusable[reason] += 0  # so that the reasons keep their order
            if applies.any():
                counts = np.ones(len(applies)) if counts is None else counts
                profile.unusable[reason] += int(counts[applies].sum())
                if reason == NO_PRICE:
                    profile.sales_without_price = self._with_outcome(chunk, counts, applies)
                counts = np.where(applies, 0, counts)
        counted = slice(None) if counts is None else counts > 0
        if roles.weight:
            weights = floats(chunk[roles.weight])
            profile.check("weight", weights, (weights >= 0) & (weights <= LARGEST))
            profile.widen("weight", weights[counted])
        if roles.exposure:
            values = floats(chunk[roles.exposure])
            profile.check("exposure", values, ~((values < 0) | (values > LARGEST)))
            profile.widen("exposure", values[counted])
            profile.sales_at_zero_exposure = self._with_outcome(chunk, counts, values == 0)
        return counts

    def _with_outcome(self, chunk: pa.Table, counts: Array | None, among: Array) -> int:
        """Return how many of these rows have an outcome above 0."""
        rows = among & (outcome_values(chunk[self.roles.outcome]) > 0)
        return int(rows.sum() if counts is None else counts[rows].sum())


def lacks_id(column: pa.ChunkedArray) -> Array:
    """Return a mask of the ids that are null, or are text that stands for a missing value."""
    if kind_of(column.type) != "category":
        return is_missing(column)
    encoded = categories(column).dictionary_encode(null_encoding="encode")
    spelled = pc.utf8_lower(pc.utf8_trim(encoded.dictionary, PADDING)).fill_null("")
    return np.array(pc.is_in(spelled, pa.array(sorted(_NO_GROUP))))[encoded.indices.to_numpy()]


def lacks_time(column: pa.ChunkedArray) -> Array:
    """Return where a column of dates or times is null, or a placeholder such as 9999-12-31."""
    times, missing = numbers(column)
    earliest, latest = (end // DAY if kind_of(column.type) == "date" else end for end in REAL_TIMES)
    return missing | (times < earliest) | (times > latest)
