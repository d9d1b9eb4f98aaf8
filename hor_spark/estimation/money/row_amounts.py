"""Compute each row's money from its prices, costs and quantity, for a value equation to sum."""

from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from hor_spark.engine.block import Block
from hor_spark.engine.statistics import Terms, power_above
from hor_spark.stats.cells import Array, divide
from hor_spark.stats.pricing import CONTACT, COST, LISTED, PAID, REGULAR, UNITS

T = TypeVar("T")
# An amount's source in each arm: an index into a block's `amounts` (int), a constant (float), or
# None, which counts as 0.
Places = tuple[int | float | None, ...]
_ALL = slice(None)  # selects every row of a block


class Amounts(NamedTuple, Generic[T]):
    """One value, such as a mean or a source, for each of the five options that give an amount."""

    price: T
    paid_price: T
    unit_cost: T
    quantity: T
    contact_cost: T


@dataclass(frozen=True)
class AmountReader:
    """Reads each row's amounts from a block, from the column or constant that its arm uses."""

    places: Amounts[Places]
    arms: int  # the length of the arm axis

    def arm(self, block: Block) -> Array:
        """Return each row's arm. Where the treatment is a probability, any row may be treated."""
        arm = block.arm(self.arms) | ("probability" in block)
        return np.minimum(arm, len(self.places.price) - 1)

    def read(self, places: Places, block: Block, rows: Array | slice = _ALL) -> Array:
        """Return one amount for the selected `rows`, with NaN where it is missing or infinite."""
        arm = self.arm(block)[rows]
        values = np.array([0.0 if place is None else place for place in places], float).take(arm)
        for column in {place for place in places if isinstance(place, int)}:
            uses_column = np.array(
                [isinstance(source, int) and source == column for source in places]
            )
            np.copyto(values, block["amounts"][column, rows], where=uses_column.take(arm))
        values[np.isinf(values)] = np.nan
        return values


class AmountProfile(NamedTuple):
    """Counts and sums of each amount by arm, which show what is missing and give its means."""

    needed: Array  # [arm, amount]: the rows that need it: purchases, or all for contact cost
    known: Array  # [arm, amount]: how many of those rows have it
    total: Array  # [arm, amount]: its sum over them
    priced: Array  # [arm, amount]: its sum where the regular price is known too
    regular: Array  # [arm, amount]: the sum of the regular price over those rows
    both: Array  # [arm, amount]: the number of those rows
    listed: Array  # [arm, 3]: the rows with a regular price, its sum and that of its squares


@dataclass(frozen=True)
class AmountProfiler:
    """The `Job` that sums the `AmountProfile` in one pass over the blocks."""

    reader: AmountReader
    rows: int
    largest: float  # a bound on the amounts. An unbought row's price counts as at most this.

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.reader.places.price), len(AmountProfile._fields), len(Amounts._fields)

    @property
    def _scales(self) -> Array:
        """The factors [field, amount] that turn values into integers whose sums cannot overflow."""
        powers = np.zeros(self.shape[1:])
        powers[2:5], powers[-1, :3] = 1, range(3)
        scales = 2.0**62 / power_above(self.rows) / power_above(self.largest) ** powers
        return np.where(powers > 0, scales, 1.0)

    def add(self, block: Block, out: Array) -> None:
        """Add the block's sums to `out` [arm, field, amount], as scaled integers."""
        reader = self.reader
        scales = self._scales
        row_arms = self.reader.arm(block)
        bought = np.flatnonzero(block.bought)
        counts = block.counts

        def add(field: int, index: int, rows: Array | slice, values: Array) -> None:
            integers = np.rint(np.nan_to_num(values) * scales[field, index]).astype(np.int64)
            np.add.at(out[:, field, index], row_arms[rows], integers * counts[rows])

        price = np.clip(reader.read(reader.places.price, block), 0, self.largest)
        for index, (name, places) in enumerate(reader.places._asdict().items()):
            rows = _ALL if name == "contact_cost" else bought
            amount = reader.read(places, block, rows)
            known = ~np.isnan(amount)
            priced = amount + 0 * price[rows]
            sums = (
                np.ones(len(amount)),
                known,
                amount,
                priced,
                price[rows] * known,
                ~np.isnan(priced),
            )
            for field, values in enumerate(sums):
                add(field, index, rows, values)
        for power, values in enumerate((~np.isnan(price), price, price**2)):
            add(len(sums), power, _ALL, values)

    def read(self, sums: Array) -> AmountProfile:
        """Return the profile from the scaled integer sums that `add` made."""
        *fields, listed = np.moveaxis(sums / self._scales, 1, 0)
        return AmountProfile(*fields, listed[:, :3])  # type: ignore[call-arg]


@dataclass(frozen=True)
class RowAmounts:
    """Replaces a block's `amounts` by its `money` [kind, row], filling in missing values.

    If `worth` is given, it also adds the column `row_value`: what each row earned.
    """

    reader: AmountReader
    kinds: tuple[str, ...]
    means: Amounts[Array]  # [arm]: the means that replace missing values
    shares: Amounts[Array]  # [arm]: ratios to the regular price, for a missing paid price or cost
    origin: float  # the offset that was subtracted from a numeric outcome
    highest_listed: float  # an unbought row's price counts as at most this
    worth: Array | None = None  # [arm, kind], if a row's value is its money

    def __call__(self, block: Block) -> Block:
        reader = self.reader
        means = self.means
        shares = self.shares
        bought = np.flatnonzero(block.bought)
        row_arms = reader.arm(block)
        arm, sources = row_arms[bought], reader.places

        def filled(places: Places, stand_ins: Array, rows: Array | slice = bought) -> Array:
            values = reader.read(places, block, rows)
            return np.where(np.isnan(values), stand_ins, values)

        outcome = 1.0 if "outcome" not in block else block["outcome"][bought] + self.origin
        units = outcome * filled(sources.quantity, means.quantity[arm])
        from_paid = divide(reader.read(sources.paid_price, block, bought), shares.paid_price[arm])
        price = filled(sources.price, np.where(np.isnan(from_paid), means.price[arm], from_paid))
        per_unit: dict[str, Array | float] = {
            UNITS: 1.0,
            REGULAR: price,
            PAID: filled(sources.paid_price, price * shares.paid_price[arm]),
            COST: filled(sources.unit_cost, price * shares.unit_cost[arm]),
        }
        per_row = {CONTACT: sources.contact_cost, LISTED: sources.price}
        money = np.zeros((len(self.kinds), len(block)))
        for of_kind, kind in zip(money, self.kinds, strict=True):
            if kind in per_unit:
                of_kind[bought] = units * per_unit[kind]
            else:  # the regular price is listed only where no row lacks it
                of_kind[:] = filled(per_row[kind], means.contact_cost[row_arms], _ALL)
            if kind == LISTED:
                np.clip(of_kind, 0, self.highest_listed, out=of_kind)
        block = block.with_columns(money=money, amounts=None)
        if self.worth is None:
            return block
        return block.with_columns(row_value=row_values(self.worth, self.reader.arms, block))


def value_terms(block: Block) -> Terms:
    """Return each row's weight and its stored `row_value`, which is the outcome of a profit fit."""
    return block.get("weight", 1.0), block["row_value"]


def money_terms(worth: Array, arms: int, block: Block) -> Terms:
    """Return each row's weight, and what it earned under the coefficients `worth` [arm, kind]."""
    return block.weights, row_values(worth, arms, block)


def row_values(worth: Array, arms: int, block: Block) -> Array:
    """Return what each row earned: its `money` times its arm's coefficients in `worth` [arm, kind].

    `arms` is the length of the tables' arm axis, which is needed to decode each row's arm.
    """
    coefficients = worth.take(block.arm(arms), axis=0, mode="clip")
    return np.einsum("rk,kr->r", coefficients, block["money"])
