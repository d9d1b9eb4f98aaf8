"""Data for the report on witnesses: one product by day, and the days around discounts' starts."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from hor_spark.designs.instrumented.absorbing import AbsorbedEffects, from_parts
from hor_spark.designs.instrumented.entries import UNBOUGHT, Entries
from hor_spark.designs.instrumented.timeline import NOW
from hor_spark.engine.base import Parts, Source
from hor_spark.engine.keys import column_keys
from hor_spark.model.reports import AroundStart, ExampleProduct, ProductDay
from hor_spark.stats.cells import Array, divide

LEADING_PRODUCTS = 10  # the report gives the share of the estimate that rests on this many products

_OFFSETS = np.arange(-7, 7)  # days from the start of a discount
_LONGEST_GAP = 2  # most days from a full-price reading to a discounted one that count as a start
_MOST_DAYS = 400  # only the example product's latest days are kept, to bound the model's size


@dataclass(frozen=True)
class Evidence:
    """The example product, the days around discounts' starts, and the top products' weight."""

    example: ExampleProduct
    around_start: tuple[AroundStart, ...]
    leading_share: float


class _PartEvidence(NamedTuple):
    """One part's contribution to the evidence."""

    total: float  # of its products' weights in the estimate
    leading: Array  # the largest of those weights, in descending order
    product: np.uint64  # the key of the product with the largest weight
    days: Array  # [figure, day] of that product: the day, visits, Σ reading, purchases
    around_start: Array  # [figure, offset]: visits, Σ reading, purchases, usual purchases


def gather_evidence(
    entries: Parts, absorbed: AbsorbedEffects, source: Source, product: Sequence[str]
) -> Evidence:
    """Collect the data that the report shows about the witnesses.

    The example is the product that weighs most in the estimate. Blocks hold only its hash, so one
    pass over the columns `product` of `source` finds its name.
    """
    parts = from_parts(entries, partial(_part_evidence, absorbed))
    top_part = max(parts, key=lambda part: part.leading[0])
    product_names = source.summarize(product, partial(_name_of, product, top_part.product))
    days = tuple(
        ProductDay(str(date(1970, 1, 1) + timedelta(day)), round(n), reading_sum / n, round(bought))
        for day, n, reading_sum, bought in top_part.days.T[-_MOST_DAYS:].tolist()
    )
    visits, reading_sum, bought, usual = np.sum([part.around_start for part in parts], axis=0)
    # The mix of products differs by day, so each day's rate is standardized to the overall mix.
    rate = divide(bought, usual, 0.0) * divide(usual.sum(), visits.sum(), 0.0)
    around = zip(
        _OFFSETS.tolist(), visits.tolist(), reading_sum.tolist(), rate.tolist(), strict=True
    )
    leading = np.sort(np.concatenate([part.leading for part in parts]))[-LEADING_PRODUCTS:]
    return Evidence(
        ExampleProduct(min(product_names.names) if product_names else "", days),
        tuple(AroundStart(day, round(n), total / n, share) for day, n, total, share in around if n),
        float(leading.sum() / sum(part.total for part in parts)),
    )


def _part_evidence(absorbed: AbsorbedEffects, part: Entries) -> _PartEvidence:
    rows, bought = part.rows[NOW], part.kind != UNBOUGHT
    weights = part.by_unit(bought * absorbed.centred(part)[NOW] ** 2 / rows)
    figures = np.stack([rows, part.instrument_sums[NOW], rows * bought])
    day = part.periods.view(np.int64)[part.period]
    of_top_product = part.unit[part.group] == weights.argmax()
    days, sums = _by_key(day[of_top_product], figures[:, of_top_product])
    return _PartEvidence(
        total=weights.sum(),
        leading=np.sort(weights)[::-1][:LEADING_PRODUCTS],
        product=part.units[weights.argmax()],
        days=np.vstack([days, sums]),
        around_start=_around_starts(part, day, figures),
    )


def _by_key(keys: Array, figures: Array) -> tuple[Array, Array]:
    """Return the distinct keys, and the sums [figure, key] of `figures` [figure, entry]."""
    distinct, index = np.unique(keys, return_inverse=True)
    return distinct, np.array([np.bincount(index, figure) for figure in figures])


def _around_starts(part: Entries, day: Array, figures: Array) -> Array:
    """Return sums [figure, offset] over the days before and after each start of a discount.

    The figures are visits, Σ reading, purchases, and the purchases expected at the group's mean
    rate. A start is a day on which a group's mean reading rises to 0.5 or more. Readings come from
    other folds, so a group's starts do not depend on its own purchases.
    """
    span = day.max() - day.min() + 2 * len(_OFFSETS)  # keeps the groups' days apart
    keys, (visits, reading_sums, bought) = _by_key(part.group * span + day - day.min(), figures)
    all_visits, _, all_bought = part.by_group(figures)
    usual = visits * (all_bought / all_visits)[keys // span]
    discounted = 2 * reading_sums >= visits
    starts = keys[1:][discounted[1:] & ~discounted[:-1] & (np.diff(keys) <= _LONGEST_GAP)]
    wanted = starts + _OFFSETS[:, None]
    index = np.minimum(keys.searchsorted(wanted), len(keys) - 1)
    return np.array(
        [
            (figure[index] * (keys[index] == wanted)).sum(axis=1)
            for figure in (visits, reading_sums, bought, usual)
        ]
    )


@dataclass
class _Names:
    names: set[str]

    def merge(self, other: Self) -> Self:
        self.names |= other.names
        return self


def _name_of(product: Sequence[str], key: np.uint64, chunk: pa.Table) -> _Names:
    """Return the item, and any store, whose values hash to `key`, if this chunk has them."""
    rows = chunk.take(np.flatnonzero(column_keys(chunk, product) == key)[:1]).to_pylist()
    return _Names({" in store ".join(map(_text, row.values())) for row in rows})


def _text(value: object) -> str:
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)
