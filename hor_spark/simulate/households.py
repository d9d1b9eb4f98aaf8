"""Households that keep stock, and the receipts of their weekly shopping.

A household uses up its stock of each category, and buys a unit when that runs low: mostly of its
favourite product. A discount may make it switch, buy ahead or use more. The truth comes from a
second history, with the same random numbers and no discounts.

Each week depends on the one before, so this runs in NumPy. Arrays are [week, category, ...].
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.random import Generator

from hor_spark.model.funnel import OPENING_WEEKS
from hor_spark.stats.cells import Array, divide

FIRST_DAY = np.datetime64("2018-01-01")  # a Monday, on which promotions change
_SHOPPING = 0.8  # a household's chance to shop in a week
_USING = 0.25  # the share of the categories that a household uses at all
_USAGE = 0.25, 0.45  # the units that a household uses in a week lie between these
_WAIT_WEEKS = 2  # a household that waits knows the promotions this far ahead


@dataclass(frozen=True)
class Behaviour:
    """A discount adds `rate × depth` of a product's usual sales in each of the first four ways.

    Each is a pair: for other households, and for members.
    """

    switching: tuple[float, float] = (1.0, 1.0)
    buying_ahead: tuple[float, float] = (1.0, 1.0)
    using_more: tuple[float, float] = (1.4, 1.4)
    impulse: tuple[float, float] = (0.0, 0.0)  # extra purchases, whatever the household's brand
    loyalty: float = 0.8  # the chance to want the favourite product
    waiting: float = 0.0  # the chance to put off a purchase until a coming promotion
    hoard: int = 1  # the units that are bought ahead at once
    coupons: float = 0.0  # the share of purchases that get a further 20% off


class Calendar(NamedTuple):
    """What the store does, and the demand that it meets."""

    depths: Array  # [week, category, product, store]
    seasons: Array  # [week, category]: a factor on usage
    peaks: Array  # [week, category, product]: extra demand among those who want the product


def weekly_promotions(rng: Generator, shape: tuple[int, ...], share: float = 0.25) -> Array:
    """Return depths of 10% to 45% on a random share of the cells."""
    return (rng.random(shape) < share) * rng.integers(10, 46, shape) / 100


def plain_calendar(
    rng: Generator, weeks: int = 52, categories: int = 60, products: int = 20, stores: int = 1
) -> Calendar:
    """Return random promotions, which follow no demand."""
    shape = weeks, categories, products
    return Calendar(weekly_promotions(rng, (*shape, stores)), np.ones(shape[:2]), np.zeros(shape))


class Shopping(NamedTuple):
    """The receipts, the two tables that describe them, and the true returns after the opening."""

    receipts: pa.Table
    products: pa.Table
    households: pa.Table
    sums: Array  # [other households or members, 4]: markdown, and three stages of extra sales

    def returns(self, members: bool | None = None) -> dict[str, float]:
        """Return the extra sales for each unit of markdown, of all households or of one kind."""
        markdown, *stages = self.sums.sum(axis=0) if members is None else self.sums[int(members)]
        gross, unswitched, net = divide(np.array(stages), markdown, 0.0).tolist()
        return {
            "gross": gross,
            "switched": gross - unswitched,
            "borrowed": unswitched - net,
            "net": net,
        }


class _Week(NamedTuple):
    """One week's purchases [category, household]."""

    product: Array
    units: Array
    depth: Array
    caused: Array  # the units that the product's own discount sold
    switched: Array  # those of them that a sibling lost


def _history(
    seed: int, households: int, behaviour: Behaviour, calendar: Calendar, popularity: Array
) -> Iterator[_Week]:
    """Yield each week. The draws depend on the seed alone, and not on what happens."""
    rng, (_, categories, products, stores) = np.random.default_rng(seed), calendar.depths.shape
    shape, category = (categories, households), np.arange(categories)[:, None]
    member, store = np.arange(households) % 2, np.arange(households) // 2 % stores
    rates = (behaviour.switching, behaviour.buying_ahead, behaviour.using_more, behaviour.impulse)
    switching, buying_ahead, using_more, impulse = np.array(rates)[:, member]

    def any_product() -> Array:
        return popularity.cumsum().searchsorted(rng.random(shape)).clip(0, products - 1)

    favourite, usage, stock = any_product(), rng.uniform(*_USAGE, shape), rng.random(shape)
    usage *= rng.random(shape) < _USING
    for week, depths in enumerate(calendar.depths):
        shops, draws = rng.random(households) < _SHOPPING, rng.random((7, *shape), np.float32)
        wanted = np.where(draws[0] < behaviour.loyalty, favourite, any_product())
        noticed = any_product()
        depth, other_depth = depths[category, wanted, store], depths[category, noticed, store]
        stock = stock - usage * calendar.seasons[week, :, None]
        coming = calendar.depths[week + 1 : week + 1 + _WAIT_WEEKS].sum(axis=0)
        waits = (
            (coming[category, wanted, store] > 0) & (depth == 0) & (draws[1] < behaviour.waiting)
        )
        needed = np.ceil(-stock).clip(0) * (shops & ~waits)
        # An extra unit comes by a chance that is relative to that of a usual purchase.
        usual = usage / _SHOPPING * shops
        hoards = (stock + needed < 1) & (draws[2] < usual * buying_ahead * depth / behaviour.hoard)
        ahead = behaviour.hoard * hoards
        more = draws[3] < usual * using_more * depth
        in_peak = draws[4] < usual * calendar.peaks[week][category, wanted]
        is_alone = ~(more | in_peak) & (ahead == 0) & (noticed != wanted)
        switches = is_alone & (needed > 0) & (draws[5] < switching * other_depth)
        on_impulse = is_alone & (needed == 0) & (draws[5] < usual * impulse * other_depth)
        stock = stock + needed + ahead
        takes_other = switches | on_impulse
        depth = np.where(takes_other, other_depth, depth)
        yield _Week(
            product=np.where(takes_other, noticed, wanted),
            units=needed + ahead + more + in_peak + on_impulse,
            depth=1 - (1 - depth) * (1 - 0.2 * (draws[6] < behaviour.coupons)),
            caused=ahead + more + on_impulse + needed * switches,
            switched=needed * switches,
        )


def shopping(rng: Generator, households: int, behaviour: Behaviour, calendar: Calendar) -> Shopping:
    """Return the receipts of these households. Odd ones are members."""
    _, categories, products, stores = calendar.depths.shape
    popularity = 1 / np.arange(2, products + 2) / (1 / np.arange(2, products + 2)).sum()
    price = np.asarray(rng.integers(200, 600, categories) / 100)
    seed, undiscounted = int(rng.integers(2**63)), calendar._replace(depths=0 * calendar.depths)
    histories = (
        _history(seed, households, behaviour, own, popularity) for own in (calendar, undiscounted)
    )
    lines, by_household = [], np.zeros((4, households))
    for week, (real, without) in enumerate(zip(*histories, strict=True)):
        category, household = bought = np.nonzero(real.units)
        day = 7 * week + rng.integers(0, 7, households)[household]
        amounts = real.units[bought], real.depth[bought]
        lines.append((household, day, category, real.product[bought], *amounts))
        stages = real.caused, real.caused - real.switched, real.units - without.units
        markdown = real.units * real.depth - without.units * without.depth  # both have coupons
        by_household += (week >= OPENING_WEEKS) * (price @ np.array([markdown, *stages]))
    household, day, category, product, units, depth = map(np.concatenate, zip(*lines, strict=True))
    regular = units * price[category]
    discount = (regular * depth).round(2)
    receipts = {
        "household": household,
        "store": household // 2 % stores,
        "date": FIRST_DAY + day,
        "product": category * products + product,
        "quantity": units.astype(np.int64),
        "total": (regular - discount).round(2),
        "discount": discount,
    }
    item, person = np.arange(categories * products), np.arange(households)
    catalogue = {
        "product": item,
        "category": np.char.add("aisle ", (item // products).astype(str)),
        "brand": np.where(item % 3, "national", "own"),
    }
    people = {"household": person, "member": person % 2, "age": rng.integers(18, 80, households)}
    sums = np.array([by_household[:, member::2].sum(axis=1) for member in (0, 1)])
    return Shopping(pa.table(receipts), pa.table(catalogue), pa.table(people), sums)
