"""From the grown tree to the fitted one's records."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hor_spark.model.bins import Feature
from hor_spark.model.tree import ArmEffect, Interval, Node, Split, Verdict
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Cells
from hor_spark.stats.effects import Estimate, OddsRatio
from hor_spark.stats.pvalues import log_chi2_tail
from hor_spark.tree.growing import GrowingNode, GrowingTree
from hor_spark.tree.rule import Candidate


class Findings(Protocol):
    """What a fit can say about a node. The split criterion has no part in it."""

    def cells(self, node: GrowingNode) -> Cells:
        """The rows that were observed."""

    def effects(self, node: GrowingNode) -> tuple[ArmEffect, ...]: ...

    def verdict(self, node: GrowingNode) -> Verdict | None: ...


def finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def intervals(effect: OddsRatio, estimate: Estimate) -> list[Interval]:
    """One interval per treated arm, on the natural scale."""
    columns = effect.natural(np.array([estimate.value, *estimate.interval()]))
    return [Interval(*map(finite, column)) for column in columns.T]


@dataclass(frozen=True)
class KnownTreatment:
    """The findings of a fit in which every row's treatment is known."""

    effect: OddsRatio
    arms: tuple[str, ...]

    def cells(self, node: GrowingNode) -> Cells:
        assert node.cells is not None
        return node.cells

    def effects(self, node: GrowingNode) -> tuple[ArmEffect, ...]:
        found = intervals(self.effect, self.effect.estimate(self.cells(node)))
        return tuple(map(ArmEffect, self.arms[1:], found))

    def verdict(self, node: GrowingNode) -> None:
        return None


def freeze(tree: GrowingTree, features: Sequence[Feature], findings: Findings) -> tuple[Node, ...]:
    grown = tree.nodes()
    index = {node: place for place, node in enumerate(grown)}
    frozen = []
    for node in grown:
        counts = tables.counts(findings.cells(node))
        split = _split(node, node.split, features, findings) if node.split else None
        frozen.append(
            Node(
                rows=round(counts.sum()),
                bought=round(counts[:, 1].sum()),
                effects=findings.effects(node),
                counts=tuple((float(unbought), float(bought)) for unbought, bought in counts),
                split=split,
                children=node.children and (index[node.children[0]], index[node.children[1]]),
            )
        )
    return tuple(frozen)


def _split(
    node: GrowingNode, split: Candidate, features: Sequence[Feature], findings: Findings
) -> Split:
    feature = features[split.feature]
    return Split(
        feature=feature.name,
        left_bins=tuple(np.flatnonzero(~split.goes_right[: feature.size]).tolist()),
        seen_bins=tuple(np.flatnonzero(split.seen).tolist()),
        q=split.q,
        p_value=float(np.exp(log_chi2_tail(split.q))),
        p_adjusted=float(np.exp(split.correction.log_p(split.q))),
        robust=findings.verdict(node),
        undone_because=node.undone_because,
    )
