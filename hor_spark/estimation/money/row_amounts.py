"""From each row's prices, costs and quantity to its money, and to the terms that a book sums."""

from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from hor_spark.engine.block import Block
from hor_spark.engine.statistics import Terms, power_above
from hor_spark.stats.cells import Array, divide
from hor_spark.stats.pricing import CONTACT, COST, LISTED, PAID, REGULAR, UNITS

T = TypeVar("T")
Places = tuple[int | float | None, ...]  # by arm: a row of a block's `amounts`, a number, or none
_ALL = slice(None)


class Amounts(NamedTuple, Generic[T]):
    """Something of each option that gives an amount."""

    price: T
    paid_price: T
    unit_cost: T
    quantity: T
    contact_cost: T


@dataclass(frozen=True)
class AmountReader:
    """Where a block has each of the amounts, in each arm."""

    places: Amounts[Places]
    arms: int  # the length of the arm axis

    def arm(self, block: Block) -> Array:
        """Return each row's arm. Where the treatment is a probability, any row may be treated."""
        arm = block.arm(self.arms) | ("probability" in block)
        return np.minimum(arm, len(self.places.price) - 1)

    def read(self, places: Places, block: Block, rows: Array | slice = _ALL) -> Array:
        """Return one amount of these rows, with NaN where it is missing."""
        arm = self.arm(block)[rows]
        found = np.array([0.0 if place is None else place for place in places], float).take(arm)
        for column in {place for place in places if isinstance(place, int)}:
            its_own = np.array([isinstance(own, int) and own == column for own in places])
            np.copyto(found, block["amounts"][column, rows], where=its_own.take(arm))
        found[np.isinf(found)] = np.nan
        return found


class AmountProfile(NamedTuple):
    """Sums [arm, ...] over the rows of each arm."""

    needed: Array  # [arm, amount]: purchases, and for the contact cost all rows
    known: Array  # [arm, amount]: those of them that have it
    total: Array  # [arm, amount]
    priced: Array  # [arm, amount]: its sum where the regular price is known too,
    regular: Array  # [arm, amount]: and that of the regular price there
    both: Array  # [arm, amount]: the number of those rows
    listed: Array  # [arm, 3]: the rows with a regular price, its sum and that of its squares


@dataclass(frozen=True)
class AmountProfiler:
    """The `Job` that finds what is missing, and the means that can stand in for it."""

    reader: AmountReader
    rows: int
    largest: float

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.reader.places.price), len(AmountProfile._fields), len(Amounts._fields)

    @property
    def _scales(self) -> Array:
        powers = np.zeros(self.shape[1:])
        powers[2:5], powers[-1, :3] = 1, range(3)
        fine = 2.0**62 / power_above(self.rows) / power_above(self.largest) ** powers
        return np.where(powers > 0, fine, 1.0)

    def add(self, block: Block, out: Array) -> None:
        reader, scales, every_arm = self.reader, self._scales, self.reader.arm(block)
        bought, counts = np.flatnonzero(block.bought), block.counts

        def add(field: int, place: int, rows: Array | slice, values: Array) -> None:
            integers = np.rint(np.nan_to_num(values) * scales[field, place]).astype(np.int64)
            np.add.at(out[:, field, place], every_arm[rows], integers * counts[rows])

        price = reader.read(reader.places.price, block)
        for place, (name, places) in enumerate(reader.places._asdict().items()):
            rows = _ALL if name == "contact_cost" else bought
            own = reader.read(places, block, rows)
            known = ~np.isnan(own)
            priced = own + 0 * price[rows]
            sums = np.ones(len(own)), known, own, priced, price[rows] * known, ~np.isnan(priced)
            for field, values in enumerate(sums):
                add(field, place, rows, values)
        for power, values in enumerate((~np.isnan(price), price, price**2)):
            add(len(sums), power, _ALL, values)

    def read(self, sums: Array) -> AmountProfile:
        *fields, listed = np.moveaxis(sums / self._scales, 1, 0)
        return AmountProfile(*fields, listed[:, :3])  # type: ignore[call-arg]


@dataclass(frozen=True)
class RowAmounts:
    """Gives a block its `money`, and for a profit its `value`."""

    reader: AmountReader
    kinds: tuple[str, ...]
    means: Amounts[Array]  # by arm: they stand in for what is missing
    shares: Amounts[Array]  # of the regular price, for a missing paid price or cost
    origin: float  # of a numeric outcome
    worth: Array | None = None  # [arm, kind], if a row's value is its money

    def __call__(self, block: Block) -> Block:
        reader, means, shares = self.reader, self.means, self.shares
        bought, every_arm = np.flatnonzero(block.bought), reader.arm(block)
        arm, given = every_arm[bought], reader.places

        def filled(places: Places, stand_ins: Array, rows: Array | slice = bought) -> Array:
            values = reader.read(places, block, rows)
            return np.where(np.isnan(values), stand_ins, values)

        outcome = 1.0 if "outcome" not in block else block["outcome"][bought] + self.origin
        units = outcome * filled(given.quantity, means.quantity[arm])
        from_paid = divide(reader.read(given.paid_price, block, bought), shares.paid_price[arm])
        price = filled(given.price, np.where(np.isnan(from_paid), means.price[arm], from_paid))
        per_unit: dict[str, Array | float] = {
            UNITS: 1.0,
            REGULAR: price,
            PAID: filled(given.paid_price, price * shares.paid_price[arm]),
            COST: filled(given.unit_cost, price * shares.unit_cost[arm]),
        }
        per_row = {CONTACT: given.contact_cost, LISTED: given.price}
        money = np.zeros((len(self.kinds), len(block)))
        for own, kind in zip(money, self.kinds, strict=True):
            if kind in per_unit:
                own[bought] = units * per_unit[kind]
            else:  # the regular price is listed only where no row lacks it
                own[:] = filled(per_row[kind], means.contact_cost[every_arm], _ALL)
        block = block.with_columns(money=money, amounts=None)
        if self.worth is None:
            return block
        return block.with_columns(row_value=row_values(self.worth, self.reader.arms, block))


def value_terms(block: Block) -> Terms:
    """Return the rows' weight and what each one brought, which is the outcome of a profit."""
    return block.get("weight", 1.0), block["row_value"]


def money_terms(worth: Array, arms: int, block: Block) -> Terms:
    """Return the rows' weight, and what each one brought under `worth`."""
    return block.weights, row_values(worth, arms, block)


def row_values(worth: Array, arms: int, block: Block) -> Array:
    """Return what each row brought under `worth` [arm, kind], on an arm axis of that length."""
    by_row = worth.take(block.arm(arms), axis=0, mode="clip")
    return np.einsum("rk,kr->r", by_row, block["money"])
