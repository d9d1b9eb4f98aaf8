"""From the grown tree to the fitted one's records."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from hor_spark.model.bins import Feature
from hor_spark.model.estimates import ArmEffect, Interval
from hor_spark.model.tree import Node, Split, Stability, Verdict
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells
from hor_spark.stats.clusters import DesignEffect
from hor_spark.stats.effects.base import Effect, Estimate
from hor_spark.stats.effects.registry import as_difference, as_risk_ratio
from hor_spark.stats.pvalues import log_chi2_tail
from hor_spark.tree.growing import GrowingNode, GrowingTrees


class Findings(Protocol):
    """What a fit can say about a node. The split criterion has no part in it."""

    def cells(self, node: GrowingNode) -> Cells:
        """Return the observed rows that its effects come from."""

    def effects(self, node: GrowingNode) -> tuple[ArmEffect, ...]: ...

    def verdict(self, node: GrowingNode) -> Verdict | None: ...


def finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def bounds(effect: Effect, cells: Cells, design_effect: DesignEffect | None) -> Array:
    """Return the estimates and their intervals' ends, on the natural scale: [3, ..., arm]."""
    value, variance = effect.estimate(cells)
    df = effect.degrees(cells) if design_effect is None else design_effect.df
    estimate = Estimate(
        value, variance if design_effect is None else variance * design_effect.factor
    )
    return effect.natural(np.array([value, *estimate.interval(df)]))


def decision_bounds(
    effect: Effect, cells: Cells, design_effect: DesignEffect | None
) -> list[Array]:
    """Return a ratio's `bounds` as a risk ratio and a risk difference, with its design effect."""
    if not effect.is_ratio:
        return []
    return [
        bounds(as_risk_ratio(effect), cells, design_effect),
        bounds(*as_difference(effect, cells), design_effect),
    ]


def arm_effects(
    effect: Effect, arms: Sequence[str], cells: Cells, design_effect: DesignEffect | None
) -> tuple[ArmEffect, ...]:
    scales = [bounds(effect, cells, design_effect), *decision_bounds(effect, cells, design_effect)]
    rates, found = np.array(effect.rates(cells)).T, []
    for i, arm in enumerate(arms[1:]):
        own, *others = (Interval(*map(finite, ends[:, i])) for ends in scales)
        found.append(
            ArmEffect(
                arm,
                own,
                treated_rate=finite(rates[i, 0]),
                control_rate=finite(rates[i, 1]),
                few_clusters=design_effect is not None and bool(np.isfinite(design_effect.df[i])),
                risk_ratio=others[0] if others else None,
                risk_difference=others[1] if others else None,
            )
        )
    return tuple(found)


@dataclass(frozen=True)
class Estimates:
    """The findings of a fit that can estimate its effects."""

    effect: Effect
    arms: tuple[str, ...]
    tables: Mapping[GrowingNode, Cells]
    design_effects: Mapping[GrowingNode, DesignEffect] = field(default_factory=dict)

    def cells(self, node: GrowingNode) -> Cells:
        return self.tables[node]

    def effects(self, node: GrowingNode) -> tuple[ArmEffect, ...]:
        return arm_effects(self.effect, self.arms, self.tables[node], self.design_effects.get(node))

    def verdict(self, node: GrowingNode) -> None:
        return None


def export_nodes(
    growing: GrowingTrees,
    features: Sequence[Feature],
    findings: Findings,
    all_rows: Mapping[GrowingNode, Cells] | None = None,
    stabilities: Mapping[GrowingNode, Stability] | None = None,
) -> tuple[Node, ...]:
    """Return the first tree. `all_rows` holds the nodes' tables if the findings saw only a part."""
    grown = growing.nodes(0)
    index = {node: place for place, node in enumerate(grown)}
    frozen = []
    for node in grown:
        counts = tables.counts(findings.cells(node))
        everybody = tables.counts(all_rows[node]) if all_rows else counts
        frozen.append(
            Node(
                rows=round(everybody.sum()),
                bought=round(everybody[:, 1].sum()),
                effects=findings.effects(node),
                counts=tuple((float(unbought), float(bought)) for unbought, bought in counts),
                split=_split(node, features, findings, (stabilities or {}).get(node)),
                children=node.children and (index[node.children[0]], index[node.children[1]]),
            )
        )
    return tuple(frozen)


def _split(
    node: GrowingNode, features: Sequence[Feature], findings: Findings, stable: Stability | None
) -> Split | None:
    if (split := node.split) is None:
        return None
    feature = features[split.feature]
    q = split.q if split.clustered_q is None else split.clustered_q
    return Split(
        feature=feature.name,
        left_bins=tuple(np.flatnonzero(~split.goes_right[: feature.size]).tolist()),
        seen_bins=tuple(np.flatnonzero(split.rows).tolist()),
        q=q,
        p_value=float(np.exp(log_chi2_tail(q, split.correction.cut_df))),
        p_adjusted=float(np.exp(split.log_p(split.q))),
        q_unclustered=None if split.clustered_q is None else split.q,
        robust=findings.verdict(node),
        undone_because=node.undone_because,
        stability=stable,
    )
