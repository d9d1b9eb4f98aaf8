"""Trees as flat arrays over bins: the form that kernels route rows through."""

from dataclasses import dataclass

from hor_spark.stats.cells import Array


@dataclass(frozen=True)
class Router:
    """A row at `node` moves to `child[node] + goes_right[node, its bin of feature[node]]`.

    Siblings are neighbours. A leaf is its own child and sends nothing right, so `depth` moves
    bring every row from a root to its leaf.
    """

    roots: Array  # int32 [tree]
    feature: Array  # int32 [node]
    child: Array  # int32 [node]
    goes_right: Array  # uint8 [node, bin]
    depth: int
