"""The two trees that the paper compares with, for features of 0 and 1, from their definitions.

"t-stat" (Su et al., 2009) splits where the t-test of the interaction is strongest. "CT" (Athey and
Imbens, 2016, in its adaptive form) splits where the sum of squared effects grows most. Both grow
deep, and are pruned by cost and complexity with five-fold cross-validation.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

CRITERIA = ("TOT", "fit", "CT")
_DEPTH, _SMALLEST_ARM, _SMALLEST_PARENT, _FOLDS, _PENALTIES = 10, 2, 20, 5, 12

Array = Any


@dataclass
class Node:
    means: Array  # of the control and the treated rows
    gain: float = 0.0
    feature: int | None = None
    children: tuple["Node", ...] = ()

    def pruned(self, penalty: float) -> tuple["Node", float]:
        """The subtree with the most gain, less `penalty` for each split."""
        below = [child.pruned(penalty) for child in self.children]
        worth = self.gain - penalty + sum(value for _, value in below)
        if not below or worth <= 0:
            return Node(self.means), 0.0
        return Node(self.means, self.gain, self.feature, tuple(node for node, _ in below)), worth

    def splits(self) -> list["Node"]:
        return [self, *(n for c in self.children for n in c.splits())] if self.children else []

    def leaves(self, x: Array, rows: Array) -> list[tuple["Node", Array]]:
        if not self.children:
            return [(self, rows)]
        sides = (rows[x[rows, self.feature] == side] for side in (0, 1))
        return [f for c, own in zip(self.children, sides, strict=True) for f in c.leaves(x, own)]


def grow(method: str, x: Array, t: Array, y: Array, depth: int = 0) -> Node:
    arms = np.stack([1 - t, t], axis=1)
    node = Node(y @ arms / arms.sum(axis=0))
    if depth == _DEPTH or len(y) < _SMALLEST_PARENT:
        return node
    sides = np.stack([1 - x.T, x.T])
    n, sums = sides @ arms, sides @ (arms * y[:, None])  # [side, feature, arm]
    allowed, n = n.min(axis=(0, 2)) >= _SMALLEST_ARM, np.maximum(n, 1)
    effects = np.diff(sums / n)[..., 0]
    if method == "CT":
        gains = (n.sum(axis=2) * effects**2).sum(axis=0) - len(y) * np.diff(node.means) ** 2
    else:
        pooled = (y @ y - (sums**2 / n).sum(axis=(0, 2))) / (len(y) - 4)
        gains = (effects[0] - effects[1]) ** 2 / (pooled * (1 / n).sum(axis=(0, 2)))
    gains = np.where(allowed, gains, 0.0)
    if gains.max() > 0:
        node.gain, node.feature = float(gains.max()), int(gains.argmax())
        parts = (x[:, node.feature] == side for side in (0, 1))
        node.children = tuple(grow(method, x[p], t[p], y[p], depth + 1) for p in parts)
    return node


def _losses(tree: Node, x: Array, t: Array, y: Array, rows: Array) -> Array:
    """One for each of `CRITERIA`, on held-out rows."""
    found, share = np.zeros(3), t.mean()
    for leaf, own in tree.leaves(x, rows):
        effect, treated, outcome = np.diff(leaf.means)[0], t[own], y[own]
        found[0] += ((outcome * (treated - share) / (share * (1 - share)) - effect) ** 2).sum()
        found[1] += ((outcome - leaf.means[treated]) ** 2).sum()
        if 0 < treated.sum() < len(own):
            seen = outcome[treated == 1].mean() - outcome[treated == 0].mean()
            found[2] += len(own) * (effect**2 - 2 * effect * seen)
    return found


def grown_and_pruned(method: str, x: Array, t: Array, y: Array) -> dict[str, Node]:
    """The "unpruned" tree, and the pruned one of each criterion."""
    whole = grow(method, x, t, y)
    gains = [node.gain for node in whole.splits()] or [1.0]
    penalties = np.geomspace(2 * max(gains), np.median(gains) / 2, _PENALTIES)
    losses, fold = np.zeros((_PENALTIES, 3)), np.arange(len(y)) % _FOLDS
    for held in (fold == number for number in range(_FOLDS)):
        tree = grow(method, x[~held], t[~held], y[~held])
        losses += [_losses(tree.pruned(p)[0], x, t, y, np.flatnonzero(held)) for p in penalties]
    best = penalties[losses.argmin(axis=0)]
    return {"unpruned": whole} | {
        c: whole.pruned(p)[0] for c, p in zip(CRITERIA, best, strict=True)
    }
