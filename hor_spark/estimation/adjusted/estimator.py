"""The estimator for rows that have an expected outcome, in their column `expected`.

The search counts the outcome less that, or for a ratio the two side by side, at no extra cost. The
final estimates take each node's and arm's own slope on it, and so agree with the gains in money.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from hor_spark.engine.block import Block
from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.statistics import Terms
from hor_spark.estimation.adjusted.ratio import RatioToExpected
from hor_spark.estimation.adjusted.values import AdjustedOutcomes, AdjustedValues
from hor_spark.estimation.equations import as_means
from hor_spark.estimation.estimator import Estimator, Search, node_tables
from hor_spark.estimation.inference import Estimates, NodeEstimate, effects_estimate, table_estimate
from hor_spark.estimation.money.valuation import Valuation
from hor_spark.estimation.money.values import ValueEquation
from hor_spark.estimation.rows import MoneyBounds
from hor_spark.estimation.tables.differences import Difference
from hor_spark.estimation.tables.ratios import Ratio
from hor_spark.model.amounts import pricing_under
from hor_spark.model.diagnostics import CORRECTED
from hor_spark.model.estimates import ArmEffect
from hor_spark.model.reports import Adjustment
from hor_spark.stats.cells import Array, Cells, finite
from hor_spark.stats.pricing import UNITS
from hor_spark.tree.growing import GrowingNode, GrowingTrees


def expected_terms(block: Block) -> Terms:
    """Return each row's weight and its expected outcome."""
    return block.get("weight", 1.0), block["expected"]


def _residual_terms(terms: Callable[[Block], Terms], slope: float, block: Block) -> Terms:
    weight, value = terms(block)
    return weight, value - slope * block["expected"]


def less_expected(counter: RowCounter, slope: float, largest_expected: float) -> RowCounter:
    """Return a counter of the same values, less `slope` times the expected outcome."""
    statistics = counter.statistics
    return counter.summing(
        terms=partial(_residual_terms, statistics.terms, slope),
        largest_value=statistics.largest_value + abs(slope) * largest_expected,
    )


@dataclass(frozen=True, kw_only=True)
class AdjustedEstimator(Estimator):
    """Estimates a difference, a profit or a risk ratio with the help of an outcome model."""

    unadjusted: Estimator
    # [arm, the outcome and then each kind of money], on the expected outcome. They are those of
    # all rows, which a forest's rows and a search by money take.
    slopes: Array
    report: Adjustment

    @classmethod
    def of(cls, unadjusted: Estimator, slopes: Array, report: Adjustment) -> Self:
        equation, counter = unadjusted.equation, unadjusted.rows.all
        if isinstance(equation, Ratio):
            equation = RatioToExpected(equation.continuity, weighted=equation.weighted)
            counter = counter.summing(moments=equation.moments, terms=expected_terms)
        else:
            counter = less_expected(counter, 1.0, counter.statistics.largest_value)
        return cls(
            rows=replace(unadjusted.rows, all=counter),
            equation=equation,
            options=unadjusted.options,
            diagnostics=unadjusted.diagnostics,
            unadjusted=unadjusted,
            slopes=slopes,
            report=report,
        )

    def _estimate(self, growing: GrowingTrees, search: Search | None) -> Estimates:
        estimates = self._differences(growing)
        if self.equation.is_ratio:
            ratios = super()._estimate(growing, search)
            estimates = {node: _as_ratio(own, ratios[node]) for node, own in estimates.items()}
        plain = self.unadjusted.estimate(growing)
        return {
            node: own.with_fields(plain=(effect.interval for effect in plain[node].effects))
            for node, own in estimates.items()
        }

    def _from_tables(
        self, growing: GrowingTrees, counter: RowCounter, cells: Mapping[GrowingNode, Cells]
    ) -> Estimates:
        by_node = self.variance.design_effects(growing, counter, self.rule, cells.__getitem__)
        return {
            node: effects_estimate(self.equation, self.rows.arms, table, by_node.get(node))
            for node, table in cells.items()
        }

    def _differences(self, growing: GrowingTrees) -> Estimates:
        """Return each node's adjusted differences in the mean outcome, or for a profit in money."""
        is_money, counter = self.options.estimand.is_money, self.rows.estimating()
        valuation = self.valuation(counter) if is_money else self._of_outcomes(counter)
        equation, router = valuation.equation, growing.router()
        cells = node_tables(growing, valuation.counter)
        by_id = {node.id: table for node, table in cells.items()}
        design_effects = self.variance.design_effects_of_nodes(
            router, by_id, valuation.counter, equation
        )
        skews = valuation.skews(router, by_id)
        origin = self.equation.origin if isinstance(self.equation, Difference) else 0.0
        estimates = {}
        for node, table in cells.items():
            spread = design_effects.get(node.id), skews[node.id]
            estimate = table_estimate(equation.fitted_to(table), self.rows.arms, table, *spread)
            estimates[node] = _raised_by(origin, estimate)
        return estimates

    def _of_outcomes(self, counter: RowCounter) -> Valuation:
        statistics = counter.statistics
        sizes = MoneyBounds((UNITS,), (statistics.largest_value,), statistics.largest_weight)
        equation = AdjustedOutcomes(
            pricing=pricing_under({}, self.rows.arms),
            kinds=sizes.kinds,
            of_means=as_means(self.equation),
            slopes=None if self.equation.is_ratio else self.slopes[:, :1],
        )
        return Valuation.of(equation, counter, sizes, self.variance)

    def value_equation(self) -> ValueEquation:
        slopes = None if self.equation.is_ratio else self.slopes[:, 1:]
        return AdjustedValues(**vars(super().value_equation()), slopes=slopes)

    def _money_counter(self, worth: Array) -> RowCounter:
        slope = float((worth * self.slopes[:, 1:]).sum(axis=1).mean())
        largest = self.rows.all.statistics.largest_value
        return less_expected(super()._money_counter(worth), slope, largest)

    def check(self, shown: Sequence[NodeEstimate]) -> None:
        """Also report the adjustment, with what it did to the intervals of all rows."""
        super().check(shown)
        scale = self.options.estimand.compared
        widths = [
            [np.ptp(scale(own.values[1:])) for own in (effect.interval, effect.plain) if own]
            for effect in shown[0].effects
        ]
        adjusted, plain = np.nansum(widths, axis=0)
        report = replace(self.report, narrower=float(1 - adjusted / plain) if plain else 0.0)
        self.diagnostics.report(adjustment=report)
        self.diagnostics.add(
            "outcome_adjusted",
            CORRECTED,
            features=list(report.features),
            r_squared=report.r_squared,
            narrower=report.narrower,
        )


def _raised_by(origin: float, estimate: NodeEstimate) -> NodeEstimate:
    """Return the estimate with the outcome's origin added to the arms' means."""
    rates = np.array([(e.treated_rate, e.control_rate) for e in estimate.effects], dtype=float)
    treated, control = rates.T + origin
    return estimate.with_fields(
        treated_rate=map(finite, treated), control_rate=map(finite, control)
    )


def _as_ratio(differences: NodeEstimate, ratios: NodeEstimate) -> NodeEstimate:
    """Return the ratios' estimate, with the rates and the differences that decisions use."""

    def joined(difference: ArmEffect, ratio: ArmEffect) -> ArmEffect:
        return replace(
            difference,
            interval=ratio.interval,
            risk_ratio=ratio.interval,
            risk_difference=difference.interval,
        )

    return replace(ratios, effects=tuple(map(joined, differences.effects, ratios.effects)))
