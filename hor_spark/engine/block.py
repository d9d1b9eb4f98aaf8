"""The block, which holds up to 65,000 rows as named arrays, and the rows' cell codes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from hor_spark.stats.cells import Array

BLOCK_ROWS = 65_000  # below 2^16, so that codes into a block's dictionary fit 16 bits
SCORE_STEPS = 65_535  # probabilities are stored as uint16, in steps of 1/65,535
TO_ARM_1 = 2  # the bit of a cell code that tells the arms apart, in a table with two of them


def cell_code(stratum: Array | int, arm: Array, arms: int, bought: Array) -> Array:
    """Return each row's flat index (uint16) into a count table [stratum, arm, outcome]."""
    return ((stratum * arms + arm) * 2 + bought).astype(np.uint16)


def score_steps(scores: Array) -> Array:
    """Return probabilities as uint16 multiples of 1/`SCORE_STEPS`.

    They are rounded down, so that a cap computed from a stored score never exceeds the true cap.
    """
    return np.floor(scores * SCORE_STEPS).astype(np.uint16)


class Encoded(NamedTuple):
    """A dictionary-encoded feature column, whose bins are not fixed yet."""

    codes: Array  # uint16 [row]
    dictionary: pa.Array  # a value that stands for each code


@dataclass(frozen=True, kw_only=True)
class Block:
    """Up to `BLOCK_ROWS` rows: their cell codes, their binned features and named columns.

    The row is each array's last axis. The code that adds a column documents what it holds, and a
    name keeps its meaning for the whole fit. `engine/staging.py` lists the columns that come
    straight from the table.
    """

    cell: Array  # uint16: see `cell_code`
    bins: Array  # uint8 [feature, row]; confounders follow the features
    columns: Mapping[str, Array] = field(default_factory=dict)
    encoded: dict[str, Encoded] = field(default_factory=dict)  # packing turns these into bins

    def __len__(self) -> int:
        return len(self.cell)

    def __getitem__(self, name: str) -> Array:
        return self.columns[name]

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def get(self, name: str, default: Any = None) -> Any:
        """Return the named column, or `default` if the block does not have it."""
        return self.columns.get(name, default)

    def with_columns(self, **columns: Array | None) -> "Block":
        """Return the block with these columns added or replaced. None drops a column."""
        merged = {**self.columns, **columns}
        return replace(self, columns={k: array for k, array in merged.items() if array is not None})

    @property
    def bought(self) -> Array:
        return (self.cell & 1).astype(bool)

    def arm(self, arms: int) -> Array:
        """Return each row's arm index, in a count table with `arms` arms."""
        return self.cell // 2 % arms

    @property
    def weights(self) -> Array:
        """Each row's weight, which is 1 in a fit without weights."""
        return self["weight"] if "weight" in self else np.ones(len(self))

    @property
    def counts(self) -> Array:
        """How many rows each row stands for, which is 1 in a fit without `count`."""
        return self["count"] if "count" in self else np.ones(len(self), dtype=np.int64)

    @property
    def units(self) -> Array:
        """The keys [column, row] of the sampling units: the row's clusters, or else the row.

        Holdouts, bootstraps and bags hash these keys to make their random draws.
        """
        return self["clusters"] if "clusters" in self else self["key"][None, :]

    @property
    def holds_many_units(self) -> bool:
        """Whether rows are aggregates of independent rows, so a draw may take part of one."""
        return "count" in self and "clusters" not in self

    def take(self, rows: Array | slice) -> "Block":
        """Return a block of the rows chosen by a mask, a slice, or indices that may repeat."""
        indices = rows if isinstance(rows, slice) or rows.dtype != bool else np.flatnonzero(rows)

        def taken(array: Array) -> Array:
            return array[..., indices] if isinstance(indices, slice) else array.take(indices, -1)

        columns = {name: taken(array) for name, array in self.columns.items()}
        return replace(self, cell=taken(self.cell), bins=taken(self.bins), columns=columns)

    @staticmethod
    def joined(blocks: Sequence["Block"]) -> "Block":
        """Return the rows of packed blocks as one block, whose arrays are contiguous."""

        def concatenated(arrays: Iterable[Array]) -> Array:
            return np.ascontiguousarray(np.concatenate(list(arrays), axis=-1))

        return Block(
            cell=concatenated(block.cell for block in blocks),
            bins=concatenated(block.bins for block in blocks),
            columns={
                name: concatenated(block[name] for block in blocks) for name in blocks[0].columns
            },
        )
