"""Index the fixed effects in the blocks, and sum the rows by that index.

A slot is one value of a fixed-effect column in one leaf, such as one product in one segment. The
driver holds a few numbers for each slot.
"""

from functools import partial

import numpy as np

from hor_spark.engine.base import Shared
from hor_spark.engine.block import Block
from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.kernels import keys_below, leaves
from hor_spark.engine.keyed_sums import Records, sums_by_key
from hor_spark.engine.keys import mix
from hor_spark.engine.products import counting
from hor_spark.estimation.score.poisson import FIRST_DOSE, MEAN, OUTCOME
from hor_spark.estimation.score.rate_model import RateModel
from hor_spark.model.router import Router
from hor_spark.nuisance.fixed_effects import GroupSums
from hor_spark.stats.cells import Array, divide, product


def assign_slots(counter: RowCounter, router: Router, columns: int) -> list[Array]:
    """Write each row's slots into the blocks, for the leaves of `router`.

    Return one array [slot] for each of the `columns` fixed-effect columns, with each slot's leaf.
    """
    blocks, rows = counter.blocks, counter.statistics.rows
    by_column = [
        sums_by_key(blocks, rows, partial(_leaf_of_slots, router, column), how=np.maximum)
        for column in range(columns)
    ]
    if by_column:
        blocks.rewrite(partial(_with_slots, router, blocks.share([keys for keys, _ in by_column])))
    return [leaf[:, 0] for _, leaf in by_column]


def slots_name(router: Router) -> str:
    """Return the name of the block column that holds the slots for this tree.

    An unsplit tree has a separate column, so the root's slots survive while leaves are fitted.
    """
    return "leaf_slots" if router.depth else "root_slots"


def _slot_keys(block: Block, column: int, leaf: Array) -> Array:
    return mix(block["groups"][column], leaf)


def _leaf_of_slots(router: Router, column: int, block: Block) -> Records:
    leaf = leaves(router, block.bins)
    return _slot_keys(block, column, leaf), leaf.astype(np.int64)[:, None]


def _with_slots(router: Router, keys: Shared, block: Block) -> Block:
    leaf = leaves(router, block.bins)
    slots = [
        keys_below(sorted_keys, _slot_keys(block, i, leaf))
        for i, sorted_keys in enumerate(keys.value)
    ]
    return block.with_columns(**{slots_name(router): np.array(slots, dtype=np.int32)})


def _slots_in(name: str, column: int, block: Block) -> Array:
    return block[name][column]


def sums_by_slot(
    counter: RowCounter, router: Router, model: RateModel, column: int, slots: int
) -> GroupSums:
    """Return Σy, Σμ and the μ-weighted mean of w in each slot of one column, in one pass."""
    by_dose = [product(MEAN, FIRST_DOSE + dose) for dose in range(model.equation.doses)]
    counter = counting(counter, model, (product(OUTCOME), product(MEAN), *by_dose))
    sums = counter.by_slot(router, partial(_slots_in, model.slots, column), slots).T
    return GroupSums(sums[0], sums[1], divide(sums[2:], sums[1], 0.0))
