"""The groups of `within`: a factor and a mean dose for each of their values in each leaf.

A column's fit is exact, given the other's, after one pass that sums rows by slot. The driver holds
a few numbers for each slot.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from hor_spark.engine.base import Shared
from hor_spark.engine.block import Block
from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.kernels import leaves
from hor_spark.engine.keyed_sums import Records, sums_by_key
from hor_spark.engine.keys import column_keys, mix
from hor_spark.estimation.score.poisson import FIRST_DOSE, MEAN, OUTCOME
from hor_spark.estimation.score.rate_model import GroupFit, RateModel
from hor_spark.model.router import Router
from hor_spark.stats.cells import Array, divide, product


@dataclass(frozen=True)
class GroupColumns:
    """The `Evidence` that reads `within` into the blocks."""

    columns: Sequence[str]

    def __call__(self, chunk: pa.Table, block: Block) -> Block:
        group, *period = (column_keys(chunk, [name]) for name in self.columns)
        return block.with_columns(group=group, period=period[0] if period else None)


def unfitted_groups(
    counter: RowCounter, router: Router, columns: int, doses: int
) -> list[GroupFit]:
    """Give the blocks their `slots` in the router's leaves, and return a neutral fit of each."""
    blocks, rows = counter.blocks, counter.statistics.rows
    found = [
        sums_by_key(blocks, rows, partial(_leaf_of_slots, router, column), how=np.maximum)
        for column in range(columns)
    ]
    blocks.rewrite(partial(_with_slots, router, blocks.share([keys for keys, _ in found])))
    return [
        GroupFit(leaf[:, 0], np.ones(len(keys)), np.zeros((doses, len(keys))), np.zeros(len(keys)))
        for keys, leaf in found
    ]


def slots_name(router: Router) -> str:
    """Return the column of slots for this tree. The root keeps its own while leaves are fitted."""
    return "leaf_slots" if router.depth else "root_slots"


def _slot_keys(block: Block, column: int, leaf: Array) -> Array:
    return mix(block["period" if column else "group"], leaf)


def _leaf_of_slots(router: Router, column: int, block: Block) -> Records:
    leaf = leaves(router, block.bins)
    return _slot_keys(block, column, leaf), leaf.astype(np.int64)[:, None]


def _with_slots(router: Router, keys: Shared, block: Block) -> Block:
    leaf = leaves(router, block.bins)
    slots = [own.searchsorted(_slot_keys(block, i, leaf)) for i, own in enumerate(keys.value)]
    return block.with_columns(**{slots_name(router): np.array(slots, dtype=np.int32)})


def _slots_in(name: str, column: int, block: Block) -> Array:
    return block[name][column]


def refitted_groups(
    counter: RowCounter, router: Router, model: RateModel, column: int, overshoot: float
) -> tuple[GroupFit, Array]:
    """Return the column's next fit, and how far that moved each node's log rates and doses.

    `counter` counts at `model`. An `overshoot` of 1 gives the exact fit.
    """
    assert model.groups
    old: GroupFit = model.groups.value[column]
    by_dose = [product(MEAN, FIRST_DOSE + dose) for dose in range(model.equation.doses)]
    counter = counter.summing(moments=(product(OUTCOME), product(MEAN), *by_dose))
    sums = counter.by_slot(router, partial(_slots_in, model.slots, column), len(old.leaf)).T
    outcomes, factor, centre = (
        sums[0],
        divide(sums[0], sums[1], 0.0),
        divide(sums[2:], sums[1], 0.0),
    )
    # Moving w must leave μ as it is.
    kept = np.exp(np.clip(overshoot * (model.slopes[old.leaf].T * centre).sum(axis=0), -300, 300))
    new = GroupFit(
        old.leaf,
        old.factor * factor**overshoot * kept,
        old.centre + overshoot * centre,
        divide(1.0, outcomes, 0.0),
    )
    moved = np.log(np.where(factor > 0, factor, 1)) ** 2 + ((centre / model.span) ** 2).sum(axis=0)
    total, squares = (
        np.bincount(old.leaf, own, len(router.child)) for own in (outcomes, outcomes * moved)
    )
    return new, np.sqrt(divide(squares, total, 0.0))
