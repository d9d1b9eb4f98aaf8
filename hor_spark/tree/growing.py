"""A tree while it grows: mutable nodes that hold count tables."""

from dataclasses import dataclass

import numpy as np

from hor_spark.model.router import Router
from hor_spark.stats.cells import Cells
from hor_spark.tree.rule import Candidate


@dataclass(eq=False)
class GrowingNode:
    id: int
    depth: int
    cells: Cells | None = None  # unknown for a root until its first pass
    split: Candidate | None = None
    children: "tuple[GrowingNode, GrowingNode] | None" = None
    undone_because: str | None = None


class GrowingTree:
    def __init__(self, width: int) -> None:
        self.root = GrowingNode(0, 0)
        self._nodes = [self.root]
        self._width = width

    def split(self, node: GrowingNode, split: Candidate) -> None:
        first = len(self._nodes)
        left = GrowingNode(first, node.depth + 1, split.left)
        right = GrowingNode(first + 1, node.depth + 1, split.right)
        node.split, node.children = split, (left, right)
        self._nodes += [left, right]

    def undo(self, node: GrowingNode, reason: str) -> None:
        """Make the node a leaf again. It keeps its split, to be listed as undone."""
        node.children, node.undone_because = None, reason

    def nodes(self) -> list[GrowingNode]:
        """Level by level, from the root."""
        found = [self.root]
        for node in found:
            found.extend(node.children or ())
        return found

    def leaves(self) -> list[GrowingNode]:
        return [node for node in self.nodes() if not node.children]

    def router(self) -> Router:
        size = len(self._nodes)
        feature, child = np.zeros(size, dtype=np.int32), np.arange(size, dtype=np.int32)
        goes_right = np.zeros((size, self._width), dtype=np.uint8)
        depth = 0
        for node in self.nodes():
            depth = node.depth
            if node.split and node.children:
                feature[node.id], child[node.id] = node.split.feature, node.children[0].id
                goes_right[node.id] = node.split.goes_right
        return Router(np.zeros(1, dtype=np.int32), feature, child, goes_right, depth)
