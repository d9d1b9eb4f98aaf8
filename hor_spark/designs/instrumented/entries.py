"""Entries: the rows that have the instrument, summed by group, period and kind of purchase.

Absorbing fixed effects takes some twenty passes, which run over these sums in place of the rows.
Each part holds whole products, in an order that depends only on the data. Its floating-point sums
are therefore the same however the table was partitioned.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hor_spark.designs.instrumented.timeline import USUAL
from hor_spark.engine.block import Block
from hor_spark.engine.keyed_sums import HELD_RECORDS
from hor_spark.engine.keys import mix
from hor_spark.stats.cells import Array

UNBOUGHT, FULL_PRICE, DISCOUNTED = range(3)  # the values of `Entries.kind`

_ROWS_IN_A_RANGE = 500_000  # on average; few enough for one task's memory
_MOST_RANGES = 1 << 16  # a range's number is stored in 16 bits


def ranges_for(rows: int) -> int:
    """Return the number of shuffle partitions ("ranges" of products) for that many rows."""
    return min(1 + rows // _ROWS_IN_A_RANGE, _MOST_RANGES)


@dataclass(frozen=True)
class Entries:
    """The entries of one range of products. An entry sums rows of one group, period and kind.

    `groups`, `periods` and `units` hold distinct keys, and `group`, `period` and `unit` index into
    them. With witnesses, a unit is a product, a group is a product and a fold of users, and a
    period is a day. With the user's instrument, the first `within` column gives units and groups,
    and the other `within` columns give periods.
    """

    number: int
    groups: Array
    periods: Array
    units: Array
    unit: Array  # [group]
    usual_reading: Array  # [group]: of a witness's readings; NaN where there is none
    group: Array  # [entry], like all that follow
    period: Array
    kind: Array
    rows: Array  # [instrument, entry]: the number of rows that have it and the first instrument
    instrument_sums: Array  # [instrument, entry]: the instrument's sum over those rows

    def by_group(self, values: Array) -> Array:
        """Return the sums [..., group] of values [..., entry]."""
        return _summed(self.group, values, len(self.groups))

    def by_period(self, values: Array) -> Array:
        """Return the sums [..., period] of values [..., entry]."""
        return _summed(self.period, values, len(self.periods))

    def by_unit(self, values: Array) -> Array:
        """Return the sums [..., unit] of values [..., entry]."""
        return _summed(self.unit[self.group], values, len(self.units))


def _summed(indices: Array, values: Array, size: int) -> Array:
    rows = values.reshape(-1, values.shape[-1])
    return np.array([np.bincount(indices, row, size) for row in rows]).reshape(
        *values.shape[:-1], -1
    )


class _Sums(NamedTuple):
    """Partial sums of entries, as they are shuffled. Each array's last axis is the entry."""

    keys: Array  # [4, entry]: the keys of the entry, its unit, its group and its period
    kind: Array
    usual_reading: Array
    sums: Array  # integers: each instrument's row count, and then each one's fixed-point sum

    def take(self, entries: Array) -> "_Sums":
        return _Sums(*(array.take(entries, axis=-1) for array in self))


def _merged(parts: Sequence[_Sums]) -> _Sums:
    """Concatenate the parts, and add up entries with equal keys. The result is sorted by key."""
    joined = _Sums(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))
    order = joined.keys[0].argsort()
    starts = np.flatnonzero(np.r_[True, np.diff(joined.keys[0, order]) != 0])
    sums = np.add.reduceat(joined.sums.take(order, axis=-1), starts, axis=-1)
    first = order[starts]
    return _Sums(
        joined.keys.take(first, axis=-1), joined.kind[first], joined.usual_reading[first], sums
    )


@dataclass(frozen=True)
class EntryAggregation:
    """The shuffle (a `Regrouping`) that sums blocks into `Entries`.

    The blocks' instruments must lie from −1 to 1. `rows` is the total number of rows.
    """

    ranges: int
    rows: int

    @property
    def _steps(self) -> float:
        """The fixed-point scale. Instruments are summed as integers, so order cannot matter."""
        return 2.0 ** min(30, 62 - self.rows.bit_length())

    def scatter(self, blocks: Iterable[Block]) -> Iterator[tuple[int, int, Any]]:
        pending: list[_Sums] = []
        for block in blocks:
            with_instrument = np.flatnonzero(~np.isnan(block["instrument"][0]))
            pending += [self._sums(block, with_instrument)] if len(with_instrument) else []
            if sum(len(part.kind) for part in pending) >= HELD_RECORDS:
                yield from self._by_range(_merged(pending))
                pending = []
        yield from self._by_range(_merged(pending)) if pending else ()

    def _sums(self, block: Block, rows: Array) -> _Sums:
        """Return one entry for each of the block's `rows`, which are indices."""
        unit, group, period = (block[name][rows] for name in ("product", "group", "period"))
        kind = (block.bought * (1 + block.arm(2)))[rows].astype(np.uint8)
        all_values = block["instrument"].take(rows, axis=-1)
        has_usual = len(all_values) > 1
        instruments = (all_values[:USUAL] if has_usual else all_values).astype(np.float64)
        usual_reading = all_values[USUAL] if has_usual else np.full(len(rows), np.nan)
        fixed_point = np.rint(np.nan_to_num(instruments) * self._steps)
        sums = (
            np.concatenate([~np.isnan(instruments), fixed_point]).astype(np.int64)
            * block.counts[rows]
        )
        return _Sums(
            np.stack([mix(mix(group, period), kind), unit, group, period]),
            kind,
            usual_reading,
            sums,
        )

    def _by_range(self, sums: _Sums) -> Iterator[tuple[int, int, _Sums]]:
        number = (sums.keys[1] % np.uint64(self.ranges)).astype(np.uint16)
        order = number.argsort(kind="stable")
        for in_range in np.split(order, np.flatnonzero(np.diff(number[order])) + 1):
            yield int(number[in_range[0]]), 0, sums.take(in_range)

    def receive(self, number: int, parcels: Iterator[tuple[int, Any]]) -> Iterator[Entries]:
        parts = [part for _, part in parcels]
        merged = parts[0] if len(parts) == 1 else _merged(parts)
        groups, group = np.unique(merged.keys[2], return_inverse=True)
        periods, period = np.unique(merged.keys[3], return_inverse=True)
        example = np.empty(len(groups), dtype=np.intp)  # any one entry of each group will do
        example[group] = np.arange(len(group))
        units, unit = np.unique(merged.keys[1, example], return_inverse=True)
        rows, fixed_point_sums = np.split(merged.sums, 2)
        yield Entries(
            number=number,
            groups=groups,
            periods=periods,
            units=units,
            unit=unit,
            usual_reading=merged.usual_reading[example].astype(np.float64),
            group=group.astype(np.int32),
            period=period.astype(np.int32),
            kind=merged.kind,
            rows=rows.astype(np.float32),
            instrument_sums=(fixed_point_sums / self._steps).astype(np.float32),
        )
