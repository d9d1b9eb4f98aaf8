"""What each row adds to its cell, in fixed point, and how the sums become count tables.

Sums are integers, so that the order of merging cannot change them. A real-valued statistic takes
two integers, the second for what rounding left of the first: one alone would lose ordinary
values beside a large outlier.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np

from hor_spark.engine.block import TO_ARM_1, Block
from hor_spark.engine.draws import MOST_COPIES
from hor_spark.stats.cells import Array, Cells, Moment

ONES = np.empty((0, 1), dtype=np.int64)  # tells a kernel that each row adds 1
_ROWS: Moment = (0, 0)  # the moment Σ weight⁰ · value⁰, which counts rows

Terms = tuple[Array | float, Array | float]  # the weight and the value that moments are powers of


class Part(NamedTuple):
    """Some of a block's rows, with those of their integers that are not 0 in all of them."""

    rows: Array
    columns: Array  # the integers' places among all that a row has
    integers: Array  # int64 [row, column]


def power_above(value: float) -> float:
    """Return the smallest power of two that is strictly greater than a positive `value`."""
    return 2.0 ** int(np.frexp(value)[1])


def logged_probability(block: Block, tree: int) -> Array:
    """Return each row's recorded probability of treatment, for use as `Statistics.treated`."""
    return block["probability"]


def weight_and_outcome(block: Block) -> Terms:
    """Return the rows' weight and numeric outcome, each 1 where the table has none."""
    return (
        block.get("weight", 1.0),
        block.get("outcome", 1.0),
    )


def times(values: Array, copies: Array | None) -> Array:
    """Multiply each row's integers by its number of copies. They are rounded, so this is exact."""
    if copies is None:
        return values
    return values * copies[:, None] if len(values) else copies.astype(np.int64)[:, None]


@dataclass(frozen=True)
class Statistics:
    """Which sums a pass keeps in each cell, and the bounds that set their fixed-point scale."""

    arms: int
    rows: int
    strata: int = 1
    moments: tuple[Moment, ...] = (_ROWS,)
    largest_weight: float = 1.0
    largest_value: float = 1.0
    # For a tree, the share of each row that moves from the control to arm 1.
    treated: Callable[[Block, int], Array] | None = None
    terms: Callable[[Block], Terms] = weight_and_outcome

    @property
    def raw_shape(self) -> tuple[int, int]:
        """(cells, integers per cell): the shape of one table as the kernels fill it."""
        return self.strata * self.arms * 2, self._width * (2 if self.treated else 1)

    @property
    def _width(self) -> int:
        return sum(map(self._pieces, self.moments))

    def plain(self) -> "Statistics":
        """Return a copy as a base `Statistics`, without the fields of a subclass."""
        return Statistics(**{field.name: getattr(self, field.name) for field in fields(Statistics)})

    def _pieces(self, moment: Moment) -> int:
        """Return how many integers hold this moment: one for a row count, and otherwise two."""
        return 2 if any(moment) else 1

    @property
    def by_leaf(self) -> bool:
        """Whether what a row adds depends on the leaf that it is in."""
        return False

    @property
    def _bounds(self) -> tuple[float, ...]:
        return self.largest_weight, self.largest_value

    @cached_property
    def _term_units(self) -> tuple[float, ...]:
        return tuple(map(power_above, self._bounds))

    @property
    def _scale(self) -> float:
        """The integer that stands for 1: as large as is safe from overflow in an int64 sum."""
        return 2.0**63 / power_above(self.rows * MOST_COPIES)

    def _unit(self, moment: Moment) -> float:
        """Return a power of two above any row's contribution to this moment."""
        return prod(unit**power for unit, power in zip(self._term_units, moment, strict=False))

    def cells(self, block: Block) -> Array:
        """Return each row's cell in a histogram."""
        return block.cell

    def per_row(self, block: Block, tree: int, leaf: Array | None = None) -> Array:
        """Return the fixed-point integers that each row adds to its cell: int64 [row, integer].

        `ONES` stands for a 1 in every row. With `treated`, a row has two sets of integers: first
        the part that stays in its arm, then the part that moves to arm 1.
        """
        if self.treated is None:
            return ONES if self.moments == (_ROWS,) else self._integers(block, None)
        moved = np.rint(self.treated(block, tree) * self._scale)
        if self.moments != (_ROWS,):
            return np.hstack([self._integers(block, part) for part in (self._scale - moved, moved)])
        both = np.empty((len(moved), 2), dtype=np.int64)
        both[:, 0], both[:, 1] = self._scale - moved, moved
        return both

    @property
    def has_parts(self) -> bool:
        """Whether `parts` leaves out enough integers to be quicker than `per_row`."""
        return False

    def parts(self, block: Block, tree: int, leaf: Array, wanted: Array) -> list[Part]:
        """Return the integers of the `wanted` rows, in parts that may each leave some out."""
        rows = np.flatnonzero(wanted)
        integers = self.per_row(block, tree, leaf)
        return [Part(rows, np.arange(integers.shape[1]), integers[rows])]

    def _integers(self, block: Block, part: Array | None) -> Array:
        """Return each row's integers. `part` is the share of each row to count, times the scale."""
        weight, value = self.terms(block)
        integers = np.empty((self._width, len(block)), dtype=np.int64)
        columns = iter(integers)
        for a, b in self.moments:
            if (a, b) == _ROWS:
                next(columns)[:] = 1 if part is None else part
                continue
            scaled = weight**a * value**b / self._unit((a, b))
            scaled = scaled * (self._scale if part is None else part)
            whole = np.rint(scaled)
            next(columns)[:], next(columns)[:] = whole, np.rint((scaled - whole) * self._scale)
        return np.ascontiguousarray(integers.T)

    def at_half_weight(self, integers: Array) -> Array:
        """Return rows' integers as they would be if every weight were half as large."""
        powers = [sum(moment[:1]) for moment in self.moments for _ in range(self._pieces(moment))]
        return integers >> np.array(powers)

    def real(self, sums: Array) -> Array:
        """Convert fixed-point sums [..., integer] to floats [..., statistic]."""
        by_moment, integers = [], iter(np.moveaxis(sums, -1, 0))
        for moment in self.moments:
            if not any(moment):
                by_moment.append(next(integers) / (1.0 if self.treated is None else self._scale))
            else:
                scaled = next(integers)
                if self._pieces(moment) > 1:
                    scaled = scaled + next(integers) / self._scale
                by_moment.append(scaled / self._scale * self._unit(moment))
        return by_moment[0][..., None] if len(by_moment) == 1 else np.stack(by_moment, axis=-1)

    def decode(self, sums: Array) -> Cells:
        """Convert sums [..., cell, integer] to tables [..., stratum, arm, 2, statistic]."""
        if self.treated:
            sums, moved = np.split(sums.copy(), 2, axis=-1)
            cells = np.arange(sums.shape[-2])
            sums[..., cells & TO_ARM_1 > 0, :] += moved[..., cells & TO_ARM_1 == 0, :]
        return self.real(sums).reshape(*sums.shape[:-2], self.strata, self.arms, 2, -1)
