"""Trees while they grow: mutable nodes that hold count tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hor_spark.model.bins import Feature
from hor_spark.model.router import Router
from hor_spark.model.tree import FittedModel
from hor_spark.stats.cells import Array, Cells
from hor_spark.tree.rule import Candidate


@dataclass(eq=False)
class GrowingNode:
    """A node of a growing tree. Its `id` is its index in the trees' `Router`."""

    id: int
    tree: int
    depth: int
    cells: Cells | None = None  # unknown for a root until its first pass
    split: Candidate | None = None
    children: "tuple[GrowingNode, GrowingNode] | None" = None
    undone_because: str | None = None
    is_by_money: bool = False  # its split was found on the gain, after the effect gave none

    def table(self) -> Cells:
        """Return the node's count table from the split search."""
        assert self.cells is not None
        return self.cells

    def leaves_in_order(self) -> "list[GrowingNode]":
        """Return the leaves at or below this node from left to right, as segments are numbered."""
        return [leaf for child in self.children or () for leaf in child.leaves_in_order()] or [self]


class GrowingTrees:
    """The trees that grow in the same passes: one tree, one and its resamples, or a forest."""

    def __init__(self, width: int, trees: int = 1) -> None:
        self.roots = [GrowingNode(tree, tree, 0) for tree in range(trees)]
        self.root_counts: Array | None = None  # [feature, bin, stratum, arm, outcome], if searched
        self._size = trees
        self._width = width

    @classmethod
    def of(cls, tree: FittedModel, features: Sequence[Feature]) -> "GrowingTrees":
        """Rebuild a fitted tree's splits over these features, so that new rows can be counted."""
        growing = cls(max((feature.size for feature in features), default=1))
        names, nodes = [feature.name for feature in features], list(growing.roots)
        for fitted, node in zip(tree.nodes, nodes, strict=True):  # `nodes` grows on the way
            if fitted.split and fitted.children:
                goes_right = ~np.isin(np.arange(growing._width), fitted.split.left_bins)
                growing.split(node, Candidate.given(names.index(fitted.split.feature), goes_right))
                nodes += node.children or ()
        return growing

    def split(self, node: GrowingNode, split: Candidate) -> None:
        left = GrowingNode(self._size, node.tree, node.depth + 1, split.left)
        right = GrowingNode(self._size + 1, node.tree, node.depth + 1, split.right)
        node.split, node.children = split, (left, right)
        self._size += 2

    def undo(self, node: GrowingNode, reason: str) -> None:
        """Make the node a leaf again. It keeps its split, to be listed as undone."""
        node.children, node.undone_because = None, reason

    def bypass(self, node: GrowingNode, leaf: GrowingNode) -> None:
        """Remove the node's split, and let its other child take the rows of the child `leaf`."""
        (other,) = (child for child in node.children or () if child is not leaf)
        for descendant in self.below(other):
            descendant.depth -= 1
        node.split, node.children = other.split if other.children else None, other.children

    def nodes(self, tree: int | None = None) -> list[GrowingNode]:
        """Return the nodes of one tree or of all, level by level from the roots."""
        return self.below(*(self.roots if tree is None else [self.roots[tree]]))

    @staticmethod
    def below(*tops: GrowingNode) -> list[GrowingNode]:
        """Return these nodes and their descendants."""
        nodes = list(tops)
        for node in nodes:
            nodes.extend(node.children or ())
        return nodes

    def leaves(self, tree: int | None = None) -> list[GrowingNode]:
        return [node for node in self.nodes(tree) if not node.children]

    def router(self) -> Router:
        """Return the trees in their current state as flat arrays, for routing rows to leaves."""
        feature, child = np.zeros(self._size, np.int32), np.arange(self._size, dtype=np.int32)
        goes_right = np.zeros((self._size, self._width), dtype=np.uint8)
        depth = 0
        for node in self.nodes():
            depth = node.depth
            if node.split and node.children:
                feature[node.id], child[node.id] = node.split.feature, node.children[0].id
                goes_right[node.id] = node.split.goes_right
        roots = np.arange(len(self.roots), dtype=np.int32)
        return Router(roots, feature, child, goes_right, depth)


def summed_up(growing: GrowingTrees, at_leaves: dict[GrowingNode, Any]) -> dict[GrowingNode, Any]:
    """Return a table for every node of the first tree, by adding the leaves' tables upward."""
    by_node = dict(at_leaves)
    for node in reversed(growing.nodes(0)):
        if node.children:
            by_node[node] = by_node[node.children[0]] + by_node[node.children[1]]
    return by_node
