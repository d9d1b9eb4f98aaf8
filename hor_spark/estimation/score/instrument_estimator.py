"""Estimators that use a centred instrument: for a discount's effect, its profit, and its dose."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from hor_spark.engine.block import Block
from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.statistics import Terms
from hor_spark.estimation.depth.band_sums import sums_by_band
from hor_spark.estimation.depth.bands import Bands
from hor_spark.estimation.depth.response import BandRatios
from hor_spark.estimation.estimator import Problem, Search, node_tables
from hor_spark.estimation.inference import Estimates
from hor_spark.estimation.money.valuation import Valuation
from hor_spark.estimation.score.centred_values import CentredValues
from hor_spark.estimation.score.hidden_dose import DoseModel, band_ratios
from hor_spark.estimation.score.instrument_fit import InstrumentFit, instrument_fits
from hor_spark.estimation.score.instrumented import Instrumented, InstrumentedDose
from hor_spark.estimation.score.leaf_centring import centred_in_leaves, centred_terms
from hor_spark.estimation.score.leaves import AtNodeEstimates, solve_leaves
from hor_spark.estimation.score.score_estimator import ScoreEstimator
from hor_spark.estimation.tables.ratios import RiskRatio
from hor_spark.model.router import ROOT_ONLY, Router
from hor_spark.stats.cells import Array
from hor_spark.stats.pricing import Pricing
from hor_spark.tree.growing import GrowingNode, GrowingTrees

_NO_EFFECT = (1.0,)  # the provisional ratio at which money is counted


@dataclass(frozen=True, kw_only=True)
class InstrumentEstimator(ScoreEstimator):
    """Estimates the effect of a yes/no discount that is recorded on purchases only."""

    purchases_in_a_band = 1_000  # an instrument's estimates are noisier than an experiment's

    root: InstrumentFit  # the fit of all rows, which gives the instrument's strength

    @classmethod
    def fitted(cls, problem: Problem) -> "InstrumentEstimator":
        """Fit the root node on all rows, and return the estimator that starts from that fit."""
        assert isinstance(problem.equation, Instrumented)
        root = _fit_root(problem, problem.rows.all, problem.equation)
        return cls(**vars(problem), root=root, overall=root.ratio_estimate())

    def search(self) -> Search:
        return self._search(self._searching(1.0), self.rule)

    def _searching(self, information_scale: float) -> RowCounter:
        """Return the counter for the split search, with large clusters down-weighted."""
        counter = self.rows.searching()
        if self._down_weight(partial(_information, information_scale)):
            return counter.summing(terms=_down_weighted_terms)
        return counter

    def _estimate(self, growing: GrowingTrees, search: Search | None) -> Estimates:
        counter = centred_in_leaves(self.rows.estimating(), growing.router())
        cells = node_tables(growing, counter)
        router = growing.router()
        fits = instrument_fits(cells, router, counter, self.root.equation, self.variance)
        return {node: fit.ratio_estimate() for node, fit in fits.items()}

    def valuation(self, counter: RowCounter, router: Router | None = None) -> Valuation:
        counter = replace(counter, statistics=counter.statistics.plain())
        if router and router.depth:
            counter = centred_in_leaves(counter, router)
        return self._centred_valuation(counter, _NO_EFFECT, is_instrument=True)

    def search_by_money(self) -> Search | None:
        """Return a search on the gain, if break-even can differ between rows at one ratio."""
        options = self.options
        has_uneven_margins = isinstance(options.unit_cost, str) or options.contact_cost
        if not self.rows.money or options.estimand.is_money:
            return None
        if not (has_uneven_margins or self._shows_switching()):
            return None
        valuation = self.valuation(self._searching(1.0))
        return self._on_any_arm(valuation.counter, valuation.equation)


@dataclass(frozen=True, kw_only=True)
class InstrumentProfit(InstrumentEstimator):
    """Estimates a discount's gain per row. The instrument's strength is measured on purchases."""

    @staticmethod
    def equation_for(pricing: Pricing) -> CentredValues:
        """Return the value equation whose effect is the gain per row at these prices."""
        return CentredValues(pricing=pricing, kinds=pricing.kinds, ratios=_NO_EFFECT)

    @classmethod
    def fitted(cls, problem: Problem) -> "InstrumentProfit":
        """Fit the instrument to the root's purchases, and return an estimator that sums money."""
        rows = problem.rows
        purchase_equation = Instrumented(RiskRatio())
        counter = rows.all.summing(moments=purchase_equation.moments)
        estimator = cls(**vars(problem), root=_fit_root(problem, counter, purchase_equation))
        valuation = estimator.valuation(rows.all)
        rows = replace(rows, all=valuation.counter)
        return replace(estimator, rows=rows, equation=valuation.equation)

    def _estimate(self, growing: GrowingTrees, search: Search | None) -> Estimates:
        counter = self.valuation(self.rows.estimating(), growing.router()).counter
        return self._from_tables(growing, counter, node_tables(growing, counter))


@dataclass(frozen=True, kw_only=True)
class InstrumentDose(InstrumentEstimator):
    """Estimates a dose's effect with an instrument, recounting the rows until it converges."""

    model: DoseModel  # at the root's estimate
    bands: Bands
    has_band_instruments: bool  # a witness records the dose and its band, not only "discounted"

    @classmethod
    def fitted_in_bands(cls, problem: Problem, bands: Bands, has_band_instruments: bool) -> Self:
        """Fit the root node on all rows, and return the estimator that starts from that fit."""
        rows = problem.rows
        equation = problem.equation
        unsplit = GrowingTrees(1)
        assert isinstance(equation, InstrumentedDose)
        largest_dose = max(map(abs, rows.extremes["dose"]))
        largest_outcome = rows.extremes["outcome"][1]
        start = DoseModel(equation, largest_dose, largest_outcome, np.zeros((1, 1)))
        model, counter, cells, *_ = solve_leaves(unsplit, rows.all, start)
        (root,) = instrument_fits(
            cells, unsplit.router(), counter, equation, problem.variance
        ).values()
        estimator = cls(
            **vars(replace(problem, rows=replace(rows, all=counter))),
            root=root,
            model=model,
            bands=bands,
            has_band_instruments=has_band_instruments,
        )
        (overall,) = estimator._leaf_estimates(
            unsplit, counter, {unsplit.roots[0]: estimator.root}
        ).values()
        return replace(estimator, overall=overall)

    def search(self) -> Search:
        # A witness's reading is its dose over the largest dose, and the slope A/J is one over a
        # typical dose. `scale` converts the information to that of a typical discount.
        (per_dose,) = self.root.equation.value_and_slope(self.root.cells)[1]
        scale = (per_dose * self.model.largest_dose) ** 2 if self.has_band_instruments else 1.0
        return self._search_at_estimates(AtNodeEstimates(self._searching(scale), self.model))

    def _estimate(self, growing: GrowingTrees, search: Search | None) -> Estimates:
        counter = centred_in_leaves(self.rows.estimating(), growing.router())
        _, counter, cells, *_ = solve_leaves(growing, counter, self.model)
        fits = instrument_fits(cells, growing.router(), counter, self.root.equation, self.variance)
        return self._with_inner_nodes(growing, self._leaf_estimates(growing, counter, fits))

    def _leaf_estimates(
        self,
        growing: GrowingTrees,
        counter: RowCounter,
        fits: Mapping[GrowingNode, InstrumentFit],
    ) -> Estimates:
        """Return the leaves' estimates from their `fits`, each with its response by depth."""
        leaves, bands = growing.leaves(0), self.bands
        sums = sums_by_band(growing, counter, self.rows, bands, self.options)
        ratios = [BandRatios.unknown(bands)] * len(leaves)
        if self.has_band_instruments and len(bands) > 1:
            ratios = band_ratios(growing, counter, bands, self.model.largest_outcome)
        estimates = {leaf: fits[leaf].estimate() for leaf in leaves}
        design_effects = [fits[leaf].design_effect for leaf in leaves]
        return self._with_responses(estimates, bands, sums, ratios, design_effects)


def _fit_root(problem: Problem, counter: RowCounter, equation: Instrumented) -> InstrumentFit:
    cells = node_tables(GrowingTrees(1), counter)
    (root,) = instrument_fits(cells, ROOT_ONLY, counter, equation, problem.variance).values()
    return root


def _information(scale: float, block: Block) -> Array:
    """Return each row's information about a typical discount's log ratio: `scale`·μ·w²."""
    baseline, centred = centred_terms(block)
    return np.asarray(scale * baseline * centred**2)


def _down_weighted_terms(block: Block) -> Terms:
    baseline, centred = centred_terms(block)
    return baseline, centred * block["down_weight"]
