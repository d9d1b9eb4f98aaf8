"""Read the centred instrument from a block, and centre it again within a tree's leaves."""

from functools import partial

import numpy as np

from hor_spark.engine.base import Shared
from hor_spark.engine.block import Block
from hor_spark.engine.draws import RowSubset
from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.kernels import leaves
from hor_spark.engine.keyed_sums import Records, looked_up, sums_by_key
from hor_spark.engine.keys import mix
from hor_spark.engine.statistics import Statistics, Terms, times
from hor_spark.model.router import Router
from hor_spark.stats.cells import Array, divide


def centred_terms(block: Block) -> Terms:
    """Return each row's baseline μ and centred instrument w, the terms of `Instrumented` tables."""
    return block["baseline"].astype(np.float64), block["centred_instrument"].astype(np.float64)


def centred_in_leaves(counter: RowCounter, router: Router) -> RowCounter:
    """Return a counter whose instrument w is centred again within each group in each leaf.

    The split search centres a child by a single number. That leaves a bias where a group's
    instrument differs between the leaves, as when weekend products are promoted at weekends.
    Finding the new centres takes one pass over the rows.
    """
    statistics = counter.summing(moments=((1, 0), (1, 1))).statistics
    records = partial(_baseline_sums, router, statistics, counter.part)
    keys, sums = sums_by_key(counter.blocks, statistics.rows, records)
    baseline, weighted_instrument = statistics.real(sums).T
    centres = counter.blocks.share((keys, divide(weighted_instrument, baseline, 0.0)))
    terms = partial(_terms_in_leaves, router, centres)
    return counter.summing(terms=terms, largest_value=2 * statistics.largest_value)


def _keys_in_leaves(router: Router, block: Block) -> Array:
    return mix(block["group"], leaves(router, block.bins))


def _baseline_sums(
    router: Router, statistics: Statistics, subset: RowSubset, block: Block
) -> Records:
    """Return each row's key of group and leaf, with its μ and μw as scaled integers."""
    return _keys_in_leaves(router, block), times(statistics.per_row(block, 0), subset.rows(block))


def _terms_in_leaves(router: Router, centres: Shared, block: Block) -> Terms:
    baseline, centred = centred_terms(block)
    keys, values = centres.value
    return baseline, centred - looked_up(keys, values, _keys_in_leaves(router, block), 0.0)
