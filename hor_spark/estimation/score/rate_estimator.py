"""The estimator for known treatments whose effect comes from a Poisson fit of the rows' rates."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from hor_spark.engine.block import Block, cell_code
from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.products import Products
from hor_spark.engine.statistics import Terms, weight_and_outcome
from hor_spark.errors import InputError
from hor_spark.estimation.depth.band_sums import sums_by_band
from hor_spark.estimation.depth.bands import Bands
from hor_spark.estimation.depth.regular_price import known_levels
from hor_spark.estimation.depth.response import BandRatios
from hor_spark.estimation.estimator import Problem, Search
from hor_spark.estimation.inference import Estimates, as_interval, effects_estimate
from hor_spark.estimation.money.valuation import Valuation
from hor_spark.estimation.rows import PackedRows
from hor_spark.estimation.score.leaves import AtNodeEstimates, Solution, solve_leaves
from hor_spark.estimation.score.poisson import (
    FIRST_DOSE,
    LEVERAGE,
    MEAN,
    KnownArms,
    KnownDose,
    Poisson,
)
from hor_spark.estimation.score.rate_model import Doses, RateModel, arm_indicators, dose_column
from hor_spark.estimation.score.regression import ControlRanges, JointModel, RegressionColumns
from hor_spark.estimation.score.score_estimator import ScoreEstimator
from hor_spark.estimation.score.tally import TalliedCounts, can_tally
from hor_spark.model.router import Router
from hor_spark.options import FitOptions
from hor_spark.progress import step
from hor_spark.stats.cells import Array, divide, finite, product
from hor_spark.tree.growing import GrowingTrees
from hor_spark.tree.large_clusters import down_weighted, information_of_arms
from hor_spark.tree.rule import SplitRule

# The search may use coarse, faster sums if rounding is below this share of a row's variance.
_COARSE_ENOUGH = 1e-3


class RegressionTerms(NamedTuple):
    """What a rate model holds beside its treatment."""

    fixed_effects: int
    controls: ControlRanges | None

    def solve(
        self, growing: GrowingTrees, counter: RowCounter, start: RateModel
    ) -> Solution[RateModel]:
        """Fit the treatment and these terms in every leaf."""
        start = JointModel.of(start, self.controls) if self.controls else start
        return solve_leaves(growing, counter, start, self.fixed_effects)


@dataclass(frozen=True, kw_only=True)
class RateEstimator(ScoreEstimator):
    """Estimates the effect of a dose, or of arms with fixed effects (`within`) or an exposure."""

    equation: Poisson
    root: Solution[RateModel]  # the fit of all rows
    bands: Bands | None  # the bands of depth, if the treatment is a dose
    terms: RegressionTerms

    @classmethod
    def fitted(cls, problem: Problem, columns: RegressionColumns) -> Self:
        """Fit the root node on all rows, and return the estimator that starts from that fit."""
        rows = problem.rows
        options = problem.options
        equation = problem.equation
        assert isinstance(equation, Poisson)
        unsplit, bands = GrowingTrees(1), None
        with step("Fitting the rates"):
            if scale := options.estimand.dose:
                levels = known_levels(rows, scale, options)
                bands = Bands.of(rows.all, scale, levels, rows.extremes["dose"])
                _refuse_filled_in(bands, rows, options)
            ranges = ControlRanges.of(rows.all.blocks) if columns.controls else None
            terms = RegressionTerms(len(columns.fixed_effects), ranges)
            root = terms.solve(unsplit, rows.all, _neutral_model(rows, equation))
            _require_estimate(root, options)
            at_root = replace(problem, rows=replace(rows, all=root.counter))
            estimator = cls(**vars(at_root), root=root, bands=bands, terms=terms)
            (overall,) = estimator._leaf_estimates(unsplit, root).values()
        if scale and options.has_regression_terms:
            rows.all.blocks.rewrite(partial(_with_arms_by_dose, root.model))
        if rows.money:
            rows.all.blocks.rewrite(partial(_with_root_fit, root.model))
        return replace(estimator, overall=overall)

    def search(self) -> Search:
        rows = self.rows
        model = self.root.model
        counter = self._searching()
        if self._down_weight(information_of_arms(rows.purchases / rows.total)):
            terms = partial(down_weighted, counter.statistics.terms)
            counter = counter.summing(terms=terms, is_coarse=False)
        (cells,) = self.root.tables.values()
        if self.options.weight or self.options.exposure or not can_tally(counter, model, cells):
            return self._search_at_estimates(AtNodeEstimates(counter, model))
        lowest_dose = rows.extremes["dose"][0]
        return self._search_at_estimates(TalliedCounts(counter, model, lowest_dose, rows.purchases))

    def forest_search(self) -> tuple[RowCounter, SplitRule]:
        lean = self.equation.lean()
        return self._searching().summing(moments=lean.moments), replace(self.rule, equation=lean)

    def _searching(self) -> RowCounter:
        """Return the search's counter, with coarse sums (one integer each) if precise enough."""
        statistics = self.rows.all.statistics
        (cells,) = self.root.tables.values()
        assert isinstance(statistics, Products)
        per_information = np.diag(self.equation.score(cells).poisson_covariance)
        variances = self.equation.estimate(cells).variance / per_information**2
        rounding = statistics.resolution(product(MEAN, MEAN, LEVERAGE, FIRST_DOSE, FIRST_DOSE))
        is_coarse = rounding < _COARSE_ENOUGH * np.nanmin(variances) / self.rows.total
        return self.rows.searching().summing(is_coarse=bool(is_coarse))

    def _estimate(self, growing: GrowingTrees, search: Search | None) -> Estimates:
        start = _neutral_model(self.rows, self.equation)
        if search and isinstance(search.counts, AtNodeEstimates) and not any(self.terms):
            search.counts.follow(growing.router(), growing.leaves(0))  # which saves a pass
            start = start.at(search.counts.parameters(growing.router()))
        solution = self.terms.solve(growing, self.rows.estimating(), start)
        return self._with_inner_nodes(growing, self._leaf_estimates(growing, solution))

    def drop_blind_leaves(self, growing: GrowingTrees, estimates: Estimates) -> bool:
        """Join a leaf in whose groups the treatment never varies to its sibling.

        The search centres doses by the groups of all rows, so it cannot see that.
        """
        for node in reversed(growing.nodes(0)):
            for leaf in node.children or ():
                is_known = any(e.interval.estimate is not None for e in estimates[leaf].effects)
                if not (leaf.children or is_known):
                    growing.bypass(node, leaf)
                    return True
        return False

    def _leaf_estimates(self, growing: GrowingTrees, solution: Solution[RateModel]) -> Estimates:
        """Return the leaves' estimates, with rates for arms or the response by depth for a dose."""
        leaves = growing.leaves(0)
        counter = solution.counter
        cells = solution.tables
        design_effects = self.variance.design_effects(
            growing, counter, self.rule, cells.__getitem__, leaves
        )
        estimates = {
            leaf: effects_estimate(
                self.equation,
                self.rows.arms,
                cells[leaf],
                design_effects.get(leaf),
                solution.estimable[leaf],
            )
            for leaf in leaves
        }
        if self.bands is None:
            return self._with_rates(growing, estimates, solution)
        sums = sums_by_band(growing, counter, self.rows, self.bands, self.options)
        if any(self.terms):
            ratios = self._band_ratios_within(growing, counter, self.bands)
        else:
            ratios = [BandRatios.of_rates(self.bands, sums[leaf]) for leaf in leaves]
        variance_factors = [
            np.nan_to_num(design_effects[leaf].factor[0], nan=1) if design_effects else 1.0
            for leaf in leaves
        ]
        return self._with_responses(estimates, self.bands, sums, ratios, variance_factors)

    def _band_ratios_within(
        self, growing: GrowingTrees, counter: RowCounter, bands: Bands
    ) -> list[BandRatios]:
        """Return each leaf's band ratios, from a regression that treats bands as arms."""
        if len(bands) < 2:
            return [BandRatios.unknown(bands)] * len(growing.leaves(0))
        equation = KnownArms(len(bands) - 1)
        start = _neutral_model(self.rows, equation, bands.indicators)
        solution = self.terms.solve(growing, counter, start)
        return [
            BandRatios(
                np.where(solution.estimable[leaf], equation.point(cells), np.nan),
                equation.covariance(cells),
            )
            for leaf, cells in solution.tables.items()
        ]

    def _with_rates(
        self, growing: GrowingTrees, leaf_estimates: Estimates, solution: Solution[RateModel]
    ) -> Estimates:
        """Add to each leaf's estimate the rate that all its rows would have in each arm.

        Rates are per unit of exposure, and the risk difference is per row.
        """
        size_counter = solution.counter.of_rows().summing(
            moments=((1, 0), (1, 1)),
            terms=_exposure_terms,
            largest_value=self.rows.extremes.get("exposure", (1, 1))[1],
        )
        sizes = size_counter.tables(growing.router(), [leaf.id for leaf in leaf_estimates]).sum(
            axis=(1, 2, 3, 4)
        )
        estimates = {}
        for (leaf, estimate), (rows, exposure) in zip(leaf_estimates.items(), sizes, strict=True):
            fitted = estimate.cells[..., self.equation.layout.means[0, 0]].sum(axis=(0, 2))
            log_ratios = np.r_[0, np.clip(solution.model.slopes[leaf.id], -300, 300)]
            untreated = fitted @ np.exp(-log_ratios)
            per_row, rate = (float(divide(untreated, size, 0.0)) for size in (rows, exposure))
            ratios = np.array([effect.interval.values for effect in estimate.effects])
            is_known = ~np.isnan(ratios[:, 0])
            estimates[leaf] = estimate.with_fields(
                control_rate=map(finite, np.where(is_known, rate, np.nan)),
                treated_rate=map(finite, rate * ratios[:, 0]),
                risk_ratio=map(as_interval, ratios),
                risk_difference=map(as_interval, per_row * (ratios - 1)),
                difference_variance=map(
                    finite, (per_row * ratios[:, 0]) ** 2 * np.diag(estimate.covariance)
                ),
            )
        return estimates

    def valuation(self, counter: RowCounter, router: Router | None = None) -> Valuation:
        model = self.root.model
        statistics = replace(
            counter.statistics.plain(),
            largest_weight=model.bounds(1.0, 1.0)[MEAN],
            largest_value=2 * model.span,
            terms=_root_fit_terms,
        )
        ratios = np.exp(np.clip(model.slopes[0], -300, 300)).tolist()
        return self._centred_valuation(replace(counter, statistics=statistics), tuple(ratios))


def _neutral_model(rows: PackedRows, equation: Poisson, doses: Doses | None = None) -> RateModel:
    """Return the model that a fit starts from: no effect, and one rate for all rows."""
    low, high = 0.0, 1.0
    if isinstance(equation, KnownDose):
        doses, (low, high) = dose_column, rows.extremes["dose"]
    doses = doses or partial(arm_indicators, len(rows.arms))
    largest = rows.extremes["outcome"][1]
    exposure = rows.extremes.get("exposure", (1, 1))[1]
    start = np.repeat(
        [largest / exposure, 0, (low + high) / 2], [1, equation.doses, equation.doses]
    )
    weight = rows.all.statistics.largest_weight
    return RateModel(equation, doses, high - low, weight * largest, start[None])


def _refuse_filled_in(bands: Bands, rows: PackedRows, options: FitOptions) -> None:
    """Raise `InputError` if all unbought rows have one depth while purchases have others.

    That one depth is then probably a placeholder for "unknown". Only yes/no outcomes are checked.
    """
    unbought = bands.rows[:, 0]
    is_yes_no = rows.extremes["outcome"][1] == 1
    if shows_on_purchases_only(bands.rows) and unbought.max() == unbought.sum() and is_yes_no:
        raise InputError(
            f"{options.treatment!r} has one depth on every unbought row, and others on purchases. "
            "If that stands for unknown, as a regular price may, the estimate is wrong: use "
            "RobustHORTree with witnesses or an instrument."
        )


def shows_on_purchases_only(rows: Array) -> bool:
    """Return whether one treatment holds over 99% of unbought rows, but under 80% of purchases.

    `rows` is [treatment, outcome].
    """
    unbought, bought = rows.T
    commonest = unbought.argmax()
    return bool(
        unbought[commonest] > 0.99 * unbought.sum() > 100 and bought[commonest] < 0.8 * bought.sum()
    )


def _require_estimate(root: Solution[RateModel], options: FitOptions) -> None:
    """Raise `InputError` if no treatment's effect converged at the root."""
    (estimable,) = root.estimable.values()
    if estimable.any():
        return
    groups = " and ".join((*options.within, *options.strata))
    if root.ran_out_of_rounds:
        raise InputError(
            f"The fit did not converge: the fixed effects of {groups} nearly determine each other. "
            "Leave one of them out, or join two with ^."
        )
    among = f" inside the values of {groups}" if groups else ""
    apart = f" apart from {' and '.join(options.confounders)}" if options.confounders else ""
    raise InputError(
        f"No effect can be estimated: {options.treatment!r} must vary{among}{apart}, and purchases "
        "must occur at more than one of its values."
    )


def _with_arms_by_dose(model: RateModel, block: Block) -> Block:
    """Return the block with rows in arm 1 if their dose is above its fitted mean, else in arm 0."""
    centred_dose = model.terms(block, weight_and_outcome(block), None)[FIRST_DOSE]
    return replace(block, cell=cell_code(0, centred_dose > 0, 2, block.bought))


def _with_root_fit(model: RateModel, block: Block) -> Block:
    """Return the block with each row's `baseline` μ and `centred_arms` w at the root's fit."""
    terms = model.terms(block, weight_and_outcome(block), None)
    centred_arms = terms[FIRST_DOSE:][: model.equation.doses]
    return block.with_columns(baseline=terms[MEAN].copy(), centred_arms=centred_arms.copy())


def _root_fit_terms(block: Block) -> Terms:
    return block["baseline"], block["centred_arms"]


def _exposure_terms(block: Block) -> Terms:
    return block.weights, block.get("exposure", 1.0)
