"""Column readers that add the instrument, or the columns it is derived from, to the blocks."""

from dataclasses import dataclass
from zlib import crc32

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.designs.instrumented.changes import Calendar
from hor_spark.engine.base import Blocks
from hor_spark.engine.block import Block
from hor_spark.engine.keyed_sums import Records, sums_by_key
from hor_spark.engine.keys import column_keys, mix
from hor_spark.engine.profile import DAY, Label, labelled
from hor_spark.model.spellings import as_flag
from hor_spark.model.values import floats, is_missing, kind_of, numbers, parts_of
from hor_spark.stats.cells import Array

_SECOND = 1_000_000  # times are in microseconds
_HOUR = DAY // 24
# Text labels are coded as multiples of this, so they cannot be confused with a numeric instrument.
FIRST_LABEL = 2.0**300


@dataclass(frozen=True)
class VisitColumns:
    """Adds each visit's `user`, `product`, `time` and `period` to a block.

    The period is the day, which ends at midnight in `zone`. A visit without a user is its own.
    """

    user: str
    product: tuple[str, ...]  # the item, and any store
    time: str
    zone: str

    @property
    def columns(self) -> list[str]:
        return [self.user, *self.product, self.time]

    def __call__(self, chunk: pa.Table, block: Block) -> Block:
        time = numbers(chunk[self.time])[0]
        if kind_of(chunk[self.time].type) == "date":
            time = local = time * DAY
        else:
            instants = pa.array(time, pa.timestamp("us", self.zone))
            local = time if self.zone == "UTC" else numbers(pc.local_timestamp(instants))[0]
        user, product = column_keys(chunk, [self.user]), column_keys(chunk, self.product)
        if (is_guest := is_missing(chunk[self.user])).any():
            user = np.where(is_guest, mix(product, time.view(np.uint64)), user)
        return block.with_columns(
            user=user,
            product=product,
            time=time,
            period=(local // DAY).view(np.uint64),
        )


def store_calendar(blocks: Blocks, rows: int) -> Calendar:
    """Return the number and the mean time of all visits in each hour that has any, in one pass."""
    keys, sums = sums_by_key(blocks, rows, _visits_by_hour)
    if not len(keys):
        return Calendar(np.empty(0, np.int64), np.empty(0))
    visits, seconds = sums.T
    times = keys.view(np.int64) * _HOUR + seconds // visits * _SECOND
    return Calendar(np.sort(times), visits[times.argsort()].astype(np.float64))


def _visits_by_hour(block: Block) -> Records:
    (hour, rest), counts = np.divmod(block["time"], _HOUR), block.counts
    return hour.view(np.uint64), np.column_stack([counts, counts * (rest // _SECOND)])


@dataclass(frozen=True)
class InstrumentColumn:
    """Adds the user's `instrument` to a block, with the keys of its fixed effects.

    The first `within` column gives `group` and `product`. The others together give `period`.
    """

    instrument: str
    within: tuple[str, ...]

    @property
    def columns(self) -> list[str]:
        return [self.instrument, *parts_of(*self.within)]

    def __call__(self, chunk: pa.Table, block: Block) -> Block:
        column = chunk[self.instrument]
        if kind_of(column.type) == "number":
            instrument = floats(column)
        else:
            codes, labels = labelled(column)
            instrument = np.array([_number_of(label) for label in labels])[codes]
        group, period = (
            column_keys(chunk, parts_of(*own)) for own in (self.within[:1], self.within[1:])
        )
        return block.with_columns(
            instrument=instrument[None], product=group, group=group, period=period
        )


def _number_of(label: Label) -> float:
    """Code a label as a multiple of `FIRST_LABEL`: 1 for no, 2 for yes, or else by its hash."""
    if label is None:
        return np.nan
    flag = as_flag(label)
    return FIRST_LABEL * (3 + crc32(label.encode()) if flag is None else 1 + flag)


def few_values(block: Block) -> Array:
    """Return the lowest and the two highest distinct values of the block's instrument.

    Over all blocks, these give its range and show whether it has more than two values.
    """
    values = np.unique(block["instrument"])
    values = values[~np.isnan(values)]
    return np.r_[values[:1], values[-2:]]


def rescaled(low: float, high: float, block: Block) -> Block:
    """Return the block with its instrument rescaled linearly from [low, high] to [0, 1]."""
    return block.with_columns(
        instrument=((block["instrument"] - low) / (high - low)).astype(np.float32)
    )
