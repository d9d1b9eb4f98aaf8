"""What the fitted rates say of the root and of each leaf."""

from dataclasses import dataclass, replace

import numpy as np

from hor_spark.designs.rates.fitting import Fitted
from hor_spark.engine.block import Block
from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.statistics import Terms
from hor_spark.estimation.estimates import bounds
from hor_spark.model.estimates import ArmEffect, Interval
from hor_spark.stats.cells import Array, Cells, divide, finite
from hor_spark.stats.clusters import DesignEffect
from hor_spark.tree.growing import GrowingNode, GrowingTrees

Effects = dict[GrowingNode, tuple[ArmEffect, ...]]
DesignEffects = dict[GrowingNode, DesignEffect]


@dataclass(frozen=True)
class RateFindings:
    """`Findings` for the root and the leaves. No report shows a node between them."""

    tables: dict[GrowingNode, Cells]
    of_leaves: Effects
    overall: tuple[ArmEffect, ...]  # no split was chosen for the root's sake, so all rows count

    def cells(self, node: GrowingNode) -> Cells:
        return self.tables[node]

    def effects(self, node: GrowingNode) -> tuple[ArmEffect, ...]:
        nothing = tuple(ArmEffect(own.arm, Interval()) for own in self.overall)
        return self.of_leaves.get(node, nothing) if node.depth else self.overall

    def verdict(self, node: GrowingNode) -> None:
        return None


def estimates(fitted: Fitted, design_effects: DesignEffects, arms: tuple[str, ...]) -> Effects:
    """Return each leaf's effects with their intervals, and nothing more."""
    found = {}
    for leaf, cells in fitted.tables.items():
        design_effect = design_effects.get(leaf)
        ends = np.where(
            fitted.estimable[leaf], bounds(fitted.model.equation, cells, design_effect), np.nan
        )
        few = (
            np.isfinite(design_effect.df) if design_effect else np.zeros(len(arms) - 1, dtype=bool)
        )
        found[leaf] = tuple(
            ArmEffect(arm, Interval(*map(finite, own)), few_clusters=bool(is_few))
            for arm, own, is_few in zip(arms[1:], ends.T, few, strict=True)
        )
    return found


def with_rates(effects: Effects, fitted: Fitted, growing: GrowingTrees, exposure: float) -> Effects:
    """Return the effects of arms, with the rates that all the leaf's rows would have in each.

    `exposure` is the largest. Rates are per unit of it, and their difference is per row.
    """
    sizes = _sizes(growing, fitted.counter, exposure)
    at, found = fitted.model.equation.layout, {}
    for (leaf, cells), (rows, exposed) in zip(fitted.tables.items(), sizes, strict=True):
        means = cells[..., at.means[0, 0]].sum(axis=(0, 2))
        untreated = means @ np.exp(-np.r_[0, np.clip(fitted.model.slopes[leaf.id], -300, 300)])
        per_row, rate = (float(divide(untreated, size, 0.0)) for size in (rows, exposed))
        found[leaf] = tuple(_with_rate(own, rate, per_row) for own in effects[leaf])
    return found


def _with_rate(effect: ArmEffect, rate: float, per_row: float) -> ArmEffect:
    ratio = effect.interval
    if ratio.estimate is None:
        return replace(effect, risk_ratio=ratio, risk_difference=ratio)
    extra = (None if end is None else per_row * (end - 1) for end in vars(ratio).values())
    return replace(
        effect,
        control_rate=rate,
        treated_rate=rate * ratio.estimate,
        risk_ratio=ratio,
        risk_difference=Interval(*extra),
    )


def _sizes(growing: GrowingTrees, counter: RowCounter, exposure: float) -> Array:
    """Return each leaf's weighted rows and exposure."""
    sized = counter.of_rows().summing(
        moments=((1, 0), (1, 1)), terms=_exposure_terms, largest_value=exposure
    )
    cells = sized.tables(growing.router(), [leaf.id for leaf in growing.leaves(0)])
    return cells.sum(axis=(1, 2, 3, 4))


def _exposure_terms(block: Block) -> Terms:
    return block.weights, block.get("exposure", 1.0)
