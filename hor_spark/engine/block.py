"""A block: up to 65,000 rows as typed arrays, and the code that places a row in a count table."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from hor_spark.stats.cells import Array

BLOCK_ROWS = 65_000  # below 2^16, so that codes into a block's dictionary fit 16 bits
SCORE_STEPS = 65_535
TO_ARM_1 = 2  # the bit of a cell code that tells the arms apart, in a table with two of them


def cell_code(stratum: Array | int, arm: Array, arms: int, bought: Array) -> Array:
    """Return each row's place in a flat table of stratum × arm × outcome."""
    return ((stratum * arms + arm) * 2 + bought).astype(np.uint16)


def score_steps(scores: Array) -> Array:
    """Return probabilities as uint16. Rounding down keeps every scenario under its true cap."""
    return np.floor(scores * SCORE_STEPS).astype(np.uint16)


def present(array: Array | None) -> Array:
    """Return one of a block's optional arrays, which this fit must have filled."""
    assert array is not None
    return array


class Encoded(NamedTuple):
    """A feature whose bins are not fixed yet."""

    codes: Array  # uint16 [row]
    dictionary: pa.Array  # a value that stands for each code


@dataclass(frozen=True, kw_only=True)
class Block:
    """Every array has the rows on its last axis. One that the fit does not need is None."""

    cell: Array  # uint16: see `cell_code`
    bins: Array  # uint8 [feature, row]; confounders follow the features
    encoded: dict[str, Encoded] = field(default_factory=dict)  # packing turns these into bins

    # From the table's own columns.
    count: Array | None = None  # int64: the rows that each stands for
    weight: Array | None = None  # float64
    value: Array | None = None  # float64: a numeric outcome less its origin
    treated: Array | None = None  # float64: a treatment that is a probability
    dose: Array | None = None  # float64: a treatment that is a number, or a price's logarithm
    exposure: Array | None = None  # float64
    amounts: Array | None = None  # float64 [amount, row]: prices, costs and quantities as given
    money: Array | None = None  # float64 [kind, row]: what a `RowAmounts` made of those
    score: Array | None = None  # uint16: the discount score, in 1/`SCORE_STEPS`
    reference: Array | None = None  # likewise: the user's own guess of the discount

    # Where rows are compared within groups, or an instrument stands in for the treatment.
    user: Array | None = None  # uint64 keys
    time: Array | None = None  # int64 microseconds
    unit: Array | None = None  # uint64: the key of the product, which holds whole groups
    group: Array | None = None  # uint64: rows are compared within these,
    period: Array | None = None  # uint64: and within these
    reading: Array | None = None  # float [kind, row]: the instrument as it is; NaN without one
    centred: Array | None = None  # float32: the instrument w
    centred_bands: Array | None = None  # float32 [band, row]: likewise, of each band of depth
    baseline: Array | None = None  # float32: μ, the fitted rate at full price

    # For random draws.
    clusters: Array | None = None  # uint64 [column, row]: the keys of the row's clusters
    key: Array | None = None  # uint64: the row's own key
    search: Array | None = None  # integers: the rows that it adds to a holdout's first part
    held: Array | None = None  # ... and to the second
    fold: Array | None = None  # uint8: its fold in cross-fitting

    # From models that were applied to the rows.
    slots: Array | None = None  # int32 [column, row]: its group and period among all leaves'
    temper: Array | None = None  # float32: what a large cluster's rows weigh in the split search
    given_weight: Array | None = None  # float64: `weight` before the propensities
    propensity: Array | None = None  # uint8 [arm, row]: on the grid of the overlap report
    rank: Array | None = None  # uint16 [treated arm, row]: the bin of a forest's out-of-bag effect
    groups: Array | None = None  # uint8 [column, row]: the groups that an evaluation counts

    def __len__(self) -> int:
        return len(self.cell)

    @property
    def bought(self) -> Array:
        return (self.cell & 1).astype(bool)

    def arm(self, arms: int) -> Array:
        """Return each row's place on an arm axis of that length."""
        return self.cell // 2 % arms

    @property
    def weights(self) -> Array:
        """Each row's weight, which is 1 in a fit without weights."""
        return np.ones(len(self)) if self.weight is None else self.weight

    @property
    def units(self) -> Array:
        """The keys of what a random draw takes or leaves together: [column, row]."""
        return present(self.key)[None, :] if self.clusters is None else self.clusters

    @property
    def holds_many_units(self) -> bool:
        """Whether each row stands for independent rows, which a draw may take some of."""
        return self.count is not None and self.clusters is None

    @property
    def counts(self) -> Array:
        """The rows that each stands for."""
        return np.ones(len(self), dtype=np.int64) if self.count is None else self.count

    def take(self, rows: Array | slice) -> "Block":
        """Return a block of these rows: a mask, a slice, or places that may repeat."""
        arrays: dict[str, Any] = {name: own[..., rows] for name, own in self._arrays().items()}
        return replace(self, **arrays)

    @staticmethod
    def joined(blocks: Sequence["Block"]) -> "Block":
        """Return the rows of packed blocks as one block, whose arrays are contiguous."""
        arrays: dict[str, Any] = {
            name: np.ascontiguousarray(np.concatenate([vars(b)[name] for b in blocks], axis=-1))
            for name in blocks[0]._arrays()
        }
        return Block(**arrays)

    def _arrays(self) -> dict[str, Array]:
        return {name: own for name, own in vars(self).items() if isinstance(own, np.ndarray)}
