"""The fitted tree: plain records that hold everything a report or a prediction needs."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from hor_spark.model.amounts import goal_sign, pricing_under
from hor_spark.model.bins import Feature
from hor_spark.model.diagnostics import Diagnostic
from hor_spark.model.effects import Effect, effect_under
from hor_spark.model.estimates import ArmEffect, OutcomeMeans
from hor_spark.model.records import optional
from hor_spark.model.reports import Reports
from hor_spark.model.scope import Scope
from hor_spark.stats.cells import Array
from hor_spark.stats.pricing import Pricing

_FEWEST_OUTCOMES = 5


@dataclass(frozen=True)
class Stability:
    """How often a split came back when the tree was grown again on bootstrap resamples."""

    resamples: int
    same_place: float  # the share of them that split on its feature at its node
    anywhere: float  # ... at any node
    agreement: float | None  # in the former, the share of the node's rows that keep their side
    cuts: tuple[int | float, ...]  # the 5%, 50% and 95% points of their cuts


@dataclass(frozen=True)
class CurvePoint:
    """A split's largest corrected p-value when the adversary has the budget `gamma`."""

    gamma: float
    p_sampled: float  # over the sampled scenarios, as in the paper
    p_any: float  # over every assignment of discounts


@dataclass(frozen=True)
class Side:
    """One child of a robust tree's split: its counts of unbought rows and of purchases."""

    unbought: int
    reference_share: float  # of those, discounted under the reference
    full_price: int  # purchases
    discounted: int


@dataclass(frozen=True)
class Verdict:
    """Whether a split survives the adversary's choice of the unknown discounts, and by how much.

    `breakdown_gamma` is the adversary's budget at which the split would fail its test.
    """

    verdict: str  # "certified", "sampled" or "undone"
    breakdown_gamma: float
    worst_q: float
    worst_p_adjusted: float
    level: float | None = None  # the corrected p that it must not exceed
    gamma_curve: tuple[CurvePoint, ...] = ()
    critical_q: float | None = None  # the Q that reaches that level, for independent rows
    sides: tuple[Side, ...] = ()


@dataclass(frozen=True)
class Selection:
    """How to correct the gap between a split's sides, which was chosen for being large."""

    kept: float  # the share of the gap to keep
    variance_factor: float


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
    by_money: bool | None = optional()  # its sides differ in their gain, and maybe not in effect
    selection: Selection | None = optional()


@dataclass(frozen=True)
class InSample:
    """What a segment's rows show, before the adjustment for the search that chose it."""

    effects: tuple[ArmEffect, ...]
    # The error that each split above adds, in the segment's standard errors: [treated arm][split].
    # Its sign is the segment's side, since a split's two sides err in opposite directions.
    loadings: tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Node:
    """One node of a fitted tree: its size, each treated arm's effect, and any split."""

    rows: int
    bought: int
    effects: tuple[ArmEffect, ...]
    # The rows that the effects come from, [arm][outcome]. An unknown treatment counts as arm 0.
    counts: tuple[tuple[float, float], ...]
    # Of the treated arms' effects, on the scale on which they are compared. None is not estimable.
    covariance: tuple[tuple[float | None, ...], ...] | None = optional()
    split: Split | None = None  # on a leaf, the split that was undone
    children: tuple[int, int] | None = None
    withheld: str | None = optional()  # the code of the check that withholds its action
    # If a check adjusted for features: each treated arm's means without that adjustment.
    unadjusted: tuple[OutcomeMeans | None, ...] | None = optional()
    in_sample: InSample | None = optional()  # where `effects` are adjusted for the search

    def as_found(self) -> "Node":
        """Return the node with the effects that its rows show, by which actions are chosen."""
        if self.in_sample is None:
            return self
        return replace(self, effects=self.in_sample.effects, in_sample=None)

    def variance(self, treated_arm: int) -> float:
        """Return the variance of one arm's effect, on the scale of comparison; NaN if unknown."""
        variance = self.covariance[treated_arm][treated_arm] if self.covariance else None
        return math.nan if variance is None else variance

    def best(self, sign: int) -> ArmEffect | None:
        """Return the effect with the largest estimate, or with `sign` −1 the smallest.

        Returns None if no arm has an estimate.
        """
        estimated = [effect for effect in self.effects if effect.interval.estimate is not None]
        return max(
            estimated, key=lambda effect: sign * (effect.interval.estimate or 0.0), default=None
        )


Path = tuple[tuple[Split, bool], ...]  # the splits above a node, and whether it lies left


@dataclass(frozen=True)
class FittedModel(ABC):
    """The base class of `Tree` and `Forest`. `nodes` are listed level by level, the root first."""

    options: dict[str, Any]  # those of the fit, as plain JSON values
    arms: tuple[str, ...]  # the control first
    features: tuple[Feature, ...]
    nodes: tuple[Node, ...]
    left_out: dict[str, int] = field(default_factory=dict)
    diagnostics: tuple[Diagnostic, ...] = ()
    reports: Reports = field(default_factory=Reports)
    # True if decisions count each row's own prices. Otherwise any prices are means over purchases.
    prices_by_row: bool = False
    # True for an old model, whose fit turned lookalike spaces and digits in a CSV into plain ones.
    reads_text_plainly: bool | None = optional()
    scope: Scope = field(default_factory=Scope)
    # The options that the user gave as empty, so that no check may fill them for new data either.
    turned_off: tuple[str, ...] = ()
    # Whether its figures allow for the choice of its segments, and of the best of several actions.
    allows_for_search: bool = False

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

    @property
    def is_netted_by_returns(self) -> bool:
        """Whether its gains follow from its effects' `returns`, and not from its rows' own sums."""
        return bool(self.reports.market and self.reports.market.method)

    @property
    def is_selection_adjusted(self) -> bool:
        """Whether its segments' estimates are corrected for the search. A holdout's need not be."""
        is_exempt = self.options["holdout"] or self.options["trees"] or self.gives_ranges
        return self.allows_for_search and not is_exempt

    @property
    def interval_kind(self) -> str:
        """Where its segments' intervals come from, as summaries spell it."""
        if self.options["holdout"]:
            return "holdout"
        return "selection-adjusted" if self.is_selection_adjusted else "in-sample"

    def scarce_side(self, node: Node, arm: int) -> int | None:
        """Return `arm`, or 0 for the control, if that one is too small to compare in the node.

        It then has under five outcomes, and could not expect five at the two arms' joint rate.
        """
        if not self.allows_for_search or self.options["unbought"] or self.effect.fits_rates:
            return None
        counts = np.array([node.counts[0], node.counts[arm]])
        rows, outcomes = counts.sum(axis=1), counts[:, 1]
        to_go_by = np.maximum(outcomes, rows * outcomes.sum() / max(rows.sum(), 1))
        return (0, arm)[to_go_by.argmin()] if to_go_by.min() < _FEWEST_OUTCOMES else None

    def scarce_arms(self, node: Node) -> list[bool]:
        """Return whether each treated arm has a `scarce_side`, and so can get no verdict."""
        return [self.scarce_side(node, arm) is not None for arm in range(1, len(self.arms))]

    def feature(self, name: str) -> Feature:
        return next(feature for feature in self.features if feature.name == name)

    @abstractmethod
    def used_features(self) -> list[Feature]:
        """Return the features that the model splits on. Scoring needs only these columns."""

    @abstractmethod
    def routing_features(self) -> tuple[Feature, ...]:
        """Return the features whose bins the model's routers expect, in their order."""

    def action_features(self) -> list[Feature]:
        """Return the columns that a row's action depends on."""
        used = {feature.name: feature for feature in self.used_features()}
        return [*used.values(), *(c for c in self.scope.confounders if c.name not in used)]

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

    def ancestors(self) -> dict[int, tuple[int, ...]]:
        """Return the indices of the nodes above each leaf, from the root down, by segment."""
        above: dict[int, tuple[int, ...]] = {0: ()}
        for index, node in enumerate(self.nodes):
            above |= dict.fromkeys(node.children or (), (*above[index], index))
        return {leaf: above[leaf] for leaf in self.segment_ids()}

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
        rows_by_node = {0: np.arange(table.num_rows)}
        for index, node in enumerate(self.nodes):
            node_rows = rows_by_node.pop(index)
            if node.split and node.children:
                goes_left = np.isin(bins[node.split.feature][node_rows], node.split.left_bins)
                rows_by_node[node.children[0]], rows_by_node[node.children[1]] = (
                    node_rows[goes_left],
                    node_rows[~goes_left],
                )
            else:
                segments[node_rows] = ids[index]
        return segments


@dataclass(frozen=True)
class Tree(FittedModel):
    """One tree, whose leaves are the segments."""

    def used_features(self) -> list[Feature]:
        used = {node.split.feature for node in self.nodes if node.split and node.children}
        return [feature for feature in self.features if feature.name in used]

    def routing_features(self) -> tuple[Feature, ...]:
        return tuple(self.used_features())
