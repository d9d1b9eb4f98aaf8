"""Entries: the rows that have the instrument, summed by group, period and kind of purchase.

Absorbing fixed effects takes some twenty passes, which run over these sums in place of the rows.
Each part holds whole products, in an order that depends only on the data. Its floating-point sums
are therefore the same however the table was partitioned.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hor_spark.designs.instrumented.timeline import NEAR, NOW, USUAL
from hor_spark.engine.block import Block
from hor_spark.engine.keyed_sums import HELD_RECORDS
from hor_spark.engine.keys import mix
from hor_spark.stats.cells import Array, divide

UNBOUGHT, FULL_PRICE, DISCOUNTED = range(3)  # the values of `Entries.kind`

_MOST_EXPOSURE = 32.0  # bounds the weight of a lone visit, as integer sums need a bound
_THIN = 20.0  # in Σ|reading − usual|: about 50 visits, if three in ten are discounted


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
    near_sums: Array  # the sum of a witness's centred readings near changes
    is_high: Array  # whether the entry's readings lie above their group's usual one
    exposures: Array  # [is_high, group]: what one visit counts for in the baseline

    @cached_property
    def exposure(self) -> Array:
        """What one visit of each entry counts for in the baseline."""
        return self.exposures[self.is_high, self.group]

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
    is_high: Array
    usual_reading: Array
    # Integers: each instrument's row count, each one's fixed-point sum, and that of `NEAR`.
    sums: Array

    def take(self, entries: Array) -> "_Sums":
        return _Sums(*(array.take(entries, axis=-1) for array in self))


def _merged(parts: Sequence[_Sums]) -> _Sums:
    """Concatenate the parts, and add up entries with equal keys. The result is sorted by key."""
    joined = _Sums(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))
    order = joined.keys[0].argsort()
    starts = np.flatnonzero(np.r_[True, np.diff(joined.keys[0, order]) != 0])
    sums = np.add.reduceat(joined.sums.take(order, axis=-1), starts, axis=-1)
    labels = (array.take(order[starts], axis=-1) for array in joined[:-1])
    return _Sums(*labels, sums)  # type: ignore[call-arg]


def reads_high(instrument: Array) -> Array:
    """Return 1 where a row's reading lies above its group's usual one. Only witnesses have that."""
    return (instrument[NOW] > instrument[USUAL]).astype(np.uint8)


def _exposures(usual: Array, visits: Array, readings: Array) -> Array:
    """Return the weights [is_high, group] under which the mean reading is the usual one.

    `visits` and `readings` are sums [is_high, group]. A discount that doubles a product's visits
    halves their weight. The baseline is then one of days, and so is the ratio. Groups with few
    visits share one factor, since their own would be biased.
    """
    gaps = np.nan_to_num(np.abs(readings - visits * usual))
    is_thin = gaps.sum(axis=0) < _THIN
    below, above = np.where(is_thin, gaps[:, is_thin].sum(axis=1, keepdims=True), gaps)
    factor = np.clip(divide(below, above * (below > 0), 1.0), 1 / _MOST_EXPOSURE, _MOST_EXPOSURE)
    weights = np.stack([np.ones_like(factor), factor])
    return weights * visits.sum(axis=0) / (weights * visits).sum(axis=0)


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
        if len(all_values) == 1:  # the user's own instrument has no `NEAR` and no `USUAL`
            all_values = np.vstack([all_values, np.full((2, len(rows)), np.nan)])
        fixed_point = np.rint(np.nan_to_num(all_values[:USUAL].astype(np.float64)) * self._steps)
        sums = np.concatenate([~np.isnan(all_values[:NEAR]), fixed_point]).astype(np.int64)
        is_high = reads_high(all_values)
        keys = np.stack([mix(mix(group, period), kind + 3 * is_high), unit, group, period])
        return _Sums(keys, kind, is_high, all_values[USUAL], sums * block.counts[rows])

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
        rows, fixed_point_sums = np.split(merged.sums[:-1], 2)
        usual_reading = merged.usual_reading[example].astype(np.float64)
        by_side = _summed(
            merged.is_high * np.int64(len(groups)) + group,
            np.stack([rows[NOW], fixed_point_sums[NOW] / self._steps]),
            2 * len(groups),
        )
        yield Entries(
            number=number,
            groups=groups,
            periods=periods,
            units=units,
            unit=unit,
            usual_reading=usual_reading,
            group=group.astype(np.int32),
            period=period.astype(np.int32),
            kind=merged.kind,
            rows=rows.astype(np.float32),
            instrument_sums=(fixed_point_sums / self._steps).astype(np.float32),
            near_sums=(merged.sums[-1] / self._steps).astype(np.float32),
            is_high=merged.is_high,
            exposures=_exposures(usual_reading, *by_side.reshape(2, 2, -1)),
        )
