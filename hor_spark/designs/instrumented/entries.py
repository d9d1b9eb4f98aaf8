"""The rows with a reading, summed by group, period and kind of purchase.

Centring takes some twenty passes, and they run over these sums in place of the rows. Each part
holds whole products, in an order that depends on the rows alone. So its floating-point sums do too.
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

UNBOUGHT, FULL_PRICE, DISCOUNTED = range(3)  # the kinds

_ROWS_IN_A_RANGE, _MOST_RANGES = 500_000, 1 << 16


def ranges_for(rows: int) -> int:
    """Return into how many ranges of products a shuffle divides that many rows."""
    return min(1 + rows // _ROWS_IN_A_RANGE, _MOST_RANGES)


@dataclass(frozen=True)
class Entries:
    """One range. `group`, `unit` and `period` are places among the distinct keys beside them."""

    number: int
    groups: Array
    periods: Array
    units: Array
    unit: Array  # [group]
    usual_reading: Array  # [group]: of a witness's readings; NaN where there is none
    group: Array  # [entry], like all that follow
    period: Array
    kind: Array
    rows: Array  # [kind of reading, entry]: those that have it, and the present one
    readings: Array  # [kind of reading, entry]: their sum

    def by_group(self, values: Array) -> Array:
        """Return the sums [..., group] of values [..., entry]."""
        return _summed(self.group, values, len(self.groups))

    def by_period(self, values: Array) -> Array:
        """Return the sums [..., period] of values [..., entry]."""
        return _summed(self.period, values, len(self.periods))

    def by_unit(self, values: Array) -> Array:
        """Return the sums [..., unit] of values [..., entry]."""
        return _summed(self.unit[self.group], values, len(self.units))


def _summed(places: Array, values: Array, size: int) -> Array:
    rows = values.reshape(-1, values.shape[-1])
    return np.array([np.bincount(places, own, size) for own in rows]).reshape(
        *values.shape[:-1], -1
    )


class _Sums(NamedTuple):
    """Entries on their way. The last axis is the entry."""

    keys: Array  # [4]: the entry's own, then its unit's, its group's and its period's
    kind: Array
    usual_reading: Array
    sums: Array  # whole numbers: each kind of reading's rows, and then their sums

    def take(self, entries: Array) -> "_Sums":
        return _Sums(*(array.take(entries, axis=-1) for array in self))


def _merged(parts: Sequence[_Sums]) -> _Sums:
    every = _Sums(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))
    order = every.keys[0].argsort()
    starts = np.flatnonzero(np.r_[True, np.diff(every.keys[0, order]) != 0])
    sums = np.add.reduceat(every.sums.take(order, axis=-1), starts, axis=-1)
    first = order[starts]
    return _Sums(
        every.keys.take(first, axis=-1), every.kind[first], every.usual_reading[first], sums
    )


@dataclass(frozen=True)
class Tallying:
    """The `Regrouping` that makes `Entries` of blocks whose readings lie from −1 to 1."""

    ranges: int
    rows: int

    @property
    def _steps(self) -> float:
        """Readings are summed as whole multiples of one over this, so that no order matters."""
        return 2.0 ** min(30, 62 - self.rows.bit_length())

    def scatter(self, blocks: Iterable[Block]) -> Iterator[tuple[int, int, Any]]:
        held: list[_Sums] = []
        for block in blocks:
            read = np.flatnonzero(~np.isnan(block["instrument"][0]))
            held += [self._sums(block, read)] if len(read) else []
            if sum(len(part.kind) for part in held) >= HELD_RECORDS:
                yield from self._by_range(_merged(held))
                held = []
        yield from self._by_range(_merged(held)) if held else ()

    def _sums(self, block: Block, read: Array) -> _Sums:
        unit, group, period = (block[name][read] for name in ("product", "group", "period"))
        kind = (block.bought * (1 + block.arm(2)))[read].astype(np.uint8)
        every = block["instrument"].take(read, axis=-1)
        has_usual = len(every) > 1
        readings = (every[:USUAL] if has_usual else every).astype(np.float64)
        usual_reading = every[USUAL] if has_usual else np.full(len(read), np.nan)
        whole = np.rint(np.nan_to_num(readings) * self._steps)
        sums = np.concatenate([~np.isnan(readings), whole]).astype(np.int64) * block.counts[read]
        return _Sums(
            np.stack([mix(mix(group, period), kind), unit, group, period]),
            kind,
            usual_reading,
            sums,
        )

    def _by_range(self, sums: _Sums) -> Iterator[tuple[int, int, _Sums]]:
        number = (sums.keys[1] % np.uint64(self.ranges)).astype(np.uint16)
        order = number.argsort(kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(number[order])) + 1):
            yield int(number[own[0]]), 0, sums.take(own)

    def receive(self, number: int, parcels: Iterator[tuple[int, Any]]) -> Iterator[Entries]:
        parts = [part for _, part in parcels]
        found = parts[0] if len(parts) == 1 else _merged(parts)
        groups, group = np.unique(found.keys[2], return_inverse=True)
        periods, period = np.unique(found.keys[3], return_inverse=True)
        example = np.empty(len(groups), dtype=np.intp)  # any entry: they agree on what it tells
        example[group] = np.arange(len(group))
        units, unit = np.unique(found.keys[1, example], return_inverse=True)
        rows, readings = np.split(found.sums, 2)
        yield Entries(
            number=number,
            groups=groups,
            periods=periods,
            units=units,
            unit=unit,
            usual_reading=found.usual_reading[example].astype(np.float64),
            group=group.astype(np.int32),
            period=period.astype(np.int32),
            kind=found.kind,
            rows=rows.astype(np.float32),
            readings=(readings / self._steps).astype(np.float32),
        )
