"""Trees as flat arrays over bins: the form that kernels route rows through."""

from dataclasses import dataclass

import numpy as np

from hor_spark.stats.cells import Array


@dataclass(frozen=True)
class Router:
    """One or more trees as flat arrays, through which binned rows are routed to their leaves.

    A row at `node` moves to `child[node] + goes_right[node, its bin of feature[node]]`, so a right
    child directly follows its sibling. A leaf is its own child and sends nothing right, so `depth`
    moves bring every row from a root to its leaf.
    """

    roots: Array  # int32 [tree]
    feature: Array  # int32 [node]
    child: Array  # int32 [node]
    goes_right: Array  # uint8 [node, bin]
    depth: int

    def parents(self) -> Array:
        """Return each node's parent; −1 for a root, and for a node that no row reaches."""
        parents = np.full(len(self.child), -1)
        inner = np.flatnonzero(self.child != np.arange(len(self.child)))
        parents[self.child[inner]] = parents[self.child[inner] + 1] = inner
        return parents

    def trees(self) -> Array:
        """Return the tree that each node belongs to; −1 where no row reaches it."""
        tree_of_node, parents = np.full(len(self.child), -1), self.parents()
        tree_of_node[self.roots] = np.arange(len(self.roots))
        for _ in range(self.depth):
            tree_of_node = np.where(parents >= 0, tree_of_node[parents], tree_of_node)
        return tree_of_node


ROOT_ONLY = Router(
    roots=np.zeros(1, dtype=np.int32),
    feature=np.zeros(1, dtype=np.int32),
    child=np.zeros(1, dtype=np.int32),
    goes_right=np.zeros((1, 1), dtype=np.uint8),
    depth=0,
)


def by_bin(column: int, width: int) -> tuple[Router, Array]:
    """Return a router that groups rows by their bin in one column, and its leaves [bin].

    The router is a balanced tree with a leaf for each of the `width` bins. It lets the kernels that
    count by leaf count by any grouping.
    """
    depth = max(width - 1, 1).bit_length()
    inner, nodes = 2**depth - 1, np.arange(2 ** (depth + 1) - 1, dtype=np.int32)
    goes_right = np.zeros((len(nodes), 2**depth), dtype=np.uint8)
    for node in range(inner):
        goes_right[node] = np.arange(2**depth) >> (depth - (node + 1).bit_length()) & 1
    child = np.where(nodes < inner, 2 * nodes + 1, nodes)
    router = Router(nodes[:1], np.full_like(nodes, column), child, goes_right, depth)
    return router, nodes[inner:][:width]
