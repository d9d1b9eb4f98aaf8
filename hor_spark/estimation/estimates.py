"""A node's estimates from its table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from hor_spark.estimation.equations import as_difference, as_risk_ratio
from hor_spark.model.estimates import ArmEffect, Interval
from hor_spark.model.tree import Verdict
from hor_spark.stats.cells import Array, Cells, finite
from hor_spark.stats.clusters import DesignEffect
from hor_spark.stats.equation import Equation, Estimate
from hor_spark.tree.growing import GrowingNode


class Findings(Protocol):
    """What a fit can say about a node. The split criterion has no part in it."""

    def cells(self, node: GrowingNode) -> Cells:
        """Return the observed rows that its effects come from."""

    def effects(self, node: GrowingNode) -> tuple[ArmEffect, ...]: ...

    def verdict(self, node: GrowingNode) -> Verdict | None: ...


def bounds(effect: Equation, cells: Cells, design_effect: DesignEffect | None) -> Array:
    """Return the estimates and their intervals' ends, on the natural scale: [3, ..., arm]."""
    value, variance = effect.estimate(cells)
    df = effect.degrees(cells) if design_effect is None else design_effect.df
    estimate = Estimate(
        value, variance if design_effect is None else variance * design_effect.factor
    )
    return effect.natural(np.array([value, *estimate.interval(df)]))


def decision_bounds(
    effect: Equation, cells: Cells, design_effect: DesignEffect | None
) -> list[Array]:
    """Return a ratio's `bounds` as a risk ratio and a risk difference, with its design effect."""
    if not effect.is_ratio:
        return []
    return [
        bounds(as_risk_ratio(effect), cells, design_effect),
        bounds(*as_difference(effect, cells), design_effect),
    ]


def arm_effects(
    effect: Equation, arms: Sequence[str], cells: Cells, design_effect: DesignEffect | None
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

    effect: Equation
    arms: tuple[str, ...]
    tables: Mapping[GrowingNode, Cells]
    design_effects: Mapping[GrowingNode, DesignEffect] = field(default_factory=dict)

    def cells(self, node: GrowingNode) -> Cells:
        return self.tables[node]

    def effects(self, node: GrowingNode) -> tuple[ArmEffect, ...]:
        return arm_effects(self.effect, self.arms, self.tables[node], self.design_effects.get(node))

    def verdict(self, node: GrowingNode) -> None:
        return None
