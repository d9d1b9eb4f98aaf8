"""What a reader can see of a witness's readings: one product's days, and all discounts' starts."""

from dataclasses import dataclass
from datetime import date, timedelta
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from hor_spark.designs.instrumented.absorbing import Centring, from_parts
from hor_spark.designs.instrumented.entries import UNBOUGHT, Entries
from hor_spark.designs.instrumented.timeline import NOW
from hor_spark.engine.base import Parts, Source
from hor_spark.engine.keys import column_keys
from hor_spark.model.reports import AroundStart, ExampleProduct, ProductDay
from hor_spark.stats.cells import Array, divide

LEADING_PRODUCTS = 10

_OFFSETS = np.arange(-7, 7)  # days from the start of a discount
_LONGEST_GAP = 2  # days between the last reading at full price and the first discounted one
_MOST_DAYS = 400  # of the example, the latest


@dataclass(frozen=True)
class Shown:
    """The evidence, and how much of it the leading products hold."""

    example: ExampleProduct
    around_start: tuple[AroundStart, ...]
    leading_share: float


class _OfPart(NamedTuple):
    total: float  # of its products' weights in the estimate
    leading: Array  # the largest of those, falling
    product: np.uint64  # the key of the first
    days: Array  # [figure, day] of that product: the day, visits, Σ reading, purchases
    around_start: Array  # [figure, offset]: visits, Σ reading, purchases, usual purchases


def gather_evidence(entries: Parts, centring: Centring, source: Source, item: str) -> Shown:
    """Return the evidence. The example is the product that weighs most in the estimate."""
    parts = from_parts(entries, partial(_of_part, centring))
    first = max(parts, key=lambda part: part.leading[0])
    named = source.summarize([item], partial(_name_of, item, first.product))
    days = tuple(
        ProductDay(str(date(1970, 1, 1) + timedelta(day)), round(n), read / n, round(bought))
        for day, n, read, bought in first.days.T[-_MOST_DAYS:].tolist()
    )
    visits, read, bought, usual = np.sum([part.around_start for part in parts], axis=0)
    # Each day has its own mix of products, so its rate is that of all days' mix.
    rate = divide(bought, usual, 0.0) * divide(usual.sum(), visits.sum(), 0.0)
    around = zip(_OFFSETS.tolist(), visits.tolist(), read.tolist(), rate.tolist(), strict=True)
    leading = np.sort(np.concatenate([part.leading for part in parts]))[-LEADING_PRODUCTS:]
    return Shown(
        ExampleProduct(min(named.found) if named else "", days),
        tuple(AroundStart(day, round(n), own / n, share) for day, n, own, share in around if n),
        float(leading.sum() / sum(part.total for part in parts)),
    )


def _of_part(centring: Centring, part: Entries) -> _OfPart:
    rows, bought = part.rows[NOW], part.kind != UNBOUGHT
    weights = part.by_unit(bought * centring.centred(part)[NOW] ** 2 / rows)
    figures = np.stack([rows, part.readings[NOW], rows * bought])
    day = part.periods.view(np.int64)[part.period]
    own = part.unit[part.group] == weights.argmax()
    days, sums = _by_key(day[own], figures[:, own])
    return _OfPart(
        total=weights.sum(),
        leading=np.sort(weights)[::-1][:LEADING_PRODUCTS],
        product=part.units[weights.argmax()],
        days=np.vstack([days, sums]),
        around_start=_around_starts(part, day, figures),
    )


def _by_key(keys: Array, figures: Array) -> tuple[Array, Array]:
    distinct, place = np.unique(keys, return_inverse=True)
    return distinct, np.array([np.bincount(place, own) for own in figures])


def _around_starts(part: Entries, day: Array, figures: Array) -> Array:
    """Return sums by day from a start. A group's starts are told by other groups' purchases."""
    span = day.max() - day.min() + 2 * len(_OFFSETS)  # keeps the groups' days apart
    keys, (visits, read, bought) = _by_key(part.group * span + day - day.min(), figures)
    all_visits, _, all_bought = part.by_group(figures)
    usual = visits * (all_bought / all_visits)[keys // span]
    discounted = 2 * read >= visits
    starts = keys[1:][discounted[1:] & ~discounted[:-1] & (np.diff(keys) <= _LONGEST_GAP)]
    wanted = starts + _OFFSETS[:, None]
    place = np.minimum(keys.searchsorted(wanted), len(keys) - 1)
    return np.array(
        [
            (own[place] * (keys[place] == wanted)).sum(axis=1)
            for own in (visits, read, bought, usual)
        ]
    )


@dataclass
class _Names:
    found: set[str]

    def merge(self, other: Self) -> Self:
        self.found |= other.found
        return self


def _name_of(item: str, key: np.uint64, chunk: pa.Table) -> _Names:
    rows = np.flatnonzero(column_keys(chunk, [item]) == key)[:1]
    values = chunk[item].take(rows).to_pylist()
    return _Names(
        {
            str(value).removesuffix(".0") if isinstance(value, float) else str(value)
            for value in values
        }
    )
