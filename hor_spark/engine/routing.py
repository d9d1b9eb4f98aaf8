"""The part of a pass that all jobs share: where each row lands in each tree, and what it adds."""

from collections.abc import Iterable, Iterator

from hor_spark.engine.base import Block
from hor_spark.engine.draws import Part
from hor_spark.engine.kernels import leaves
from hor_spark.engine.statistics import Statistics
from hor_spark.model.router import Router
from hor_spark.stats.cells import Array


def routed(
    block: Block, router: Router, trees: Iterable[int], statistics: Statistics, part: Part
) -> Iterator[tuple[Array, Array | None, Array]]:
    """For each tree: the rows' leaves, their copies, and their integers."""
    added = None
    for tree in trees:
        if added is None or statistics.treated:
            added = statistics.per_row(block, tree)
        yield leaves(router, block["bins"], tree), part.copies(block, tree), added
