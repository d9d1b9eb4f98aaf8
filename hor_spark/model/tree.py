"""The fitted tree: plain records that hold everything a report or a prediction needs."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from hor_spark.model.amounts import goal_sign, pricing_under
from hor_spark.model.bins import Feature
from hor_spark.model.diagnostics import Diagnostic
from hor_spark.model.effects import Effect, effect_under
from hor_spark.model.estimates import ArmEffect
from hor_spark.model.records import optional
from hor_spark.model.reports import Reports
from hor_spark.stats.cells import Array
from hor_spark.stats.pricing import Pricing


@dataclass(frozen=True)
class Stability:
    """How a split fared in refits on resamples."""

    resamples: int
    same_place: float  # the share of them that split on its feature at its node
    anywhere: float  # ... at any node
    agreement: float | None  # in the former, the share of the node's rows that keep their side
    cuts: tuple[int | float, ...]  # the 5%, 50% and 95% points of their cuts


@dataclass(frozen=True)
class CurvePoint:
    """A split's worst corrected p-value within one budget."""

    gamma: float
    p_sampled: float  # over the sampled scenarios, as in the paper
    p_any: float  # over every assignment of discounts


@dataclass(frozen=True)
class Side:
    """What the log shows of one child of a split."""

    unbought: int
    reference_share: float  # of those, discounted under the reference
    full_price: int  # purchases
    discounted: int


@dataclass(frozen=True)
class Verdict:
    """What the adversary made of a split."""

    verdict: str  # "certified", "sampled" or "undone"
    breakdown_gamma: float
    worst_q: float
    worst_p_adjusted: float
    level: float | None = None  # the corrected p that it must not exceed
    gamma_curve: tuple[CurvePoint, ...] = ()
    critical_q: float | None = None  # the Q that reaches that level, for independent rows
    sides: tuple[Side, ...] = ()


@dataclass(frozen=True)
class Split:
    """Rows whose bin of `feature` is in `left_bins` go left; all others go right.

    On a categorical feature the pool always goes right. `seen_bins` are those that had rows here.
    """

    feature: str
    left_bins: tuple[int, ...]
    seen_bins: tuple[int, ...]
    q: float
    p_value: float
    p_adjusted: float
    q_unclustered: float | None = None
    robust: Verdict | None = None
    undone_because: str | None = None
    stability: Stability | None = None


@dataclass(frozen=True)
class Node:
    rows: int
    bought: int
    effects: tuple[ArmEffect, ...]
    # The rows that the effects come from, [arm][outcome]. An unknown treatment counts as arm 0.
    counts: tuple[tuple[float, float], ...]
    # Of the treated arms' effects, on the scale on which they are compared. None is not estimable.
    covariance: tuple[tuple[float | None, ...], ...] | None = optional()
    split: Split | None = None  # on a leaf, the split that was undone
    children: tuple[int, int] | None = None

    def variance(self, treated_arm: int) -> float:
        """Return the variance of one arm's effect, on the scale of comparison; NaN if unknown."""
        variance = self.covariance[treated_arm][treated_arm] if self.covariance else None
        return math.nan if variance is None else variance

    def best(self, sign: int) -> ArmEffect | None:
        """Return the treated arm whose estimate is furthest in that direction, if any has one."""
        known = [effect for effect in self.effects if effect.interval.estimate is not None]
        return max(known, key=lambda own: sign * (own.interval.estimate or 0.0), default=None)


Path = tuple[tuple[Split, bool], ...]  # the splits above a node, and whether it lies left


@dataclass(frozen=True)
class FittedModel(ABC):
    """What trees and forests share. The nodes, level by level, divide the rows into segments."""

    options: dict[str, Any]  # those of the fit, as plain JSON values
    arms: tuple[str, ...]  # the control first
    features: tuple[Feature, ...]
    nodes: tuple[Node, ...]
    left_out: dict[str, int] = field(default_factory=dict)
    diagnostics: tuple[Diagnostic, ...] = ()
    reports: Reports = field(default_factory=Reports)
    # Its decisions count each row's own prices. Without, any prices are means over purchases.
    prices_by_row: bool = False
    # Its categories came from CSV text with plain spaces and digits, in place of their lookalikes.
    reads_text_plainly: bool | None = optional()

    @property
    def effect(self) -> Effect:
        return effect_under(self.options)

    @property
    def pricing(self) -> Pricing:
        return pricing_under(self.options, self.arms)

    @property
    def sign(self) -> int:
        """1 where more of the outcome is better, and −1 for a harm."""
        return goal_sign(self.options)

    @property
    def gives_ranges(self) -> bool:
        """Whether its nodes have ranges in place of estimates."""
        return self.nodes[0].effects[0].range is not None

    def feature(self, name: str) -> Feature:
        return next(feature for feature in self.features if feature.name == name)

    @abstractmethod
    def used_features(self) -> list[Feature]:
        """Return the features that a table needs, to be scored."""

    @abstractmethod
    def routing_features(self) -> tuple[Feature, ...]:
        """Return the features whose bins the model's routers expect, in their order."""

    def walk(self, index: int = 0, path: Path = ()) -> Iterator[tuple[int, Path]]:
        """Yield every node's index and path: a parent before its children, left before right."""
        yield index, path
        node = self.nodes[index]
        if node.split and node.children:
            yield from self.walk(node.children[0], (*path, (node.split, True)))
            yield from self.walk(node.children[1], (*path, (node.split, False)))

    def segment_ids(self) -> dict[int, int]:
        """Return each leaf's segment id, by node index. Segments count from left to right."""
        leaves = [index for index, _ in self.walk() if not self.nodes[index].children]
        return {index: segment for segment, index in enumerate(leaves)}

    def segment_effects(self) -> Array:
        """Return the estimates as [segment, treated arm], with NaN where there is none."""
        leaves = [self.nodes[index] for index in self.segment_ids()]
        return np.array(
            [[e.interval.estimate for e in leaf.effects] for leaf in leaves], dtype=float
        )

    def assign(self, table: pa.Table) -> Array:
        """Return each row's segment id."""
        bins = {feature.name: feature.bin(table[feature.name]) for feature in self.used_features()}
        segments, ids = np.zeros(table.num_rows, dtype=np.int32), self.segment_ids()
        members = {0: np.arange(table.num_rows)}
        for index, node in enumerate(self.nodes):
            here = members.pop(index)
            if node.split and node.children:
                left = np.isin(bins[node.split.feature][here], node.split.left_bins)
                members[node.children[0]], members[node.children[1]] = here[left], here[~left]
            else:
                segments[here] = ids[index]
        return segments


@dataclass(frozen=True)
class Tree(FittedModel):
    """One tree, whose leaves are the segments."""

    def used_features(self) -> list[Feature]:
        used = {node.split.feature for node in self.nodes if node.split and node.children}
        return [feature for feature in self.features if feature.name in used]

    def routing_features(self) -> tuple[Feature, ...]:
        return tuple(self.used_features())
