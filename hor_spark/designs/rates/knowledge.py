"""Every row's treatment is known, and the effect comes from a Poisson fit of the rows' rates."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from hor_spark.designs.arms import Pairs, Treatments, require_purchases
from hor_spark.designs.base import Examined, Growth
from hor_spark.designs.known import Known
from hor_spark.designs.rates import tally
from hor_spark.designs.rates.band_sums import sums_by_band
from hor_spark.designs.rates.bands import Bands
from hor_spark.designs.rates.doubts import far_doses, filled_in, several_products, stray_prices
from hor_spark.designs.rates.findings import Effects, RateFindings, estimates, with_rates
from hor_spark.designs.rates.fitting import Fitted, fit_leaves
from hor_spark.designs.rates.following import Following
from hor_spark.designs.rates.groups import GroupColumns
from hor_spark.designs.rates.model import Doses, RateModel, arm_indicators, own_dose
from hor_spark.designs.rates.regular import known_levels
from hor_spark.designs.rates.response import BandRatios, response
from hor_spark.engine.base import Source
from hor_spark.engine.block import Block, cell_code
from hor_spark.engine.coding import ArmCoding
from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.products import Products
from hor_spark.engine.profile import Label
from hor_spark.engine.statistics import Terms, own_terms
from hor_spark.errors import InputError
from hor_spark.estimation.estimates import Findings
from hor_spark.estimation.rows import PackedRows
from hor_spark.estimation.score.poisson import (
    FIRST_DOSE,
    LEVERAGE,
    MEAN,
    KnownArms,
    KnownDose,
    Poisson,
)
from hor_spark.model.diagnostics import doubt
from hor_spark.model.estimates import ArmEffect
from hor_spark.model.router import Router
from hor_spark.options import FitOptions
from hor_spark.progress import step
from hor_spark.stats.cells import Array, product
from hor_spark.stats.equation import Equation
from hor_spark.tree.growing import GrowingTrees, summed_up
from hor_spark.tree.large_clusters import by_rows, temper, tempered_weights
from hor_spark.tree.rule import SplitRule
from hor_spark.tree.variance import Variance

_COARSE_ENOUGH = 1e-3  # rounding's share of a row's variance, up to which the search may be coarse


@dataclass(frozen=True)
class KnownRates(Known):
    """The treatment is a number, or arms that are compared `within` groups or per `exposure`."""

    # Once the rows are examined: the fit of them all, and what it says.
    root: Fitted | None = None
    bands: Bands | None = None
    overall: tuple[ArmEffect, ...] = ()

    def read(self, pairs: Pairs, options: FitOptions) -> Treatments:
        if not options.estimand.dose:
            return super().read(pairs, options)
        kept = Counter({pair: rows for pair, rows in pairs.items() if pair[0] is not None})
        require_purchases(kept, options)
        sides: dict[Label, int] = {"0": 0, "1": 1}  # low doses and high ones
        return Treatments(("0", "1"), ArmCoding(len(sides), sides, sides), kept)

    def evidence(self, options: FitOptions, schema: pa.Schema) -> GroupColumns | None:
        return GroupColumns(options.within) if options.within else None

    def obstacle_to_targeting(self, options: FitOptions) -> str | None:
        return "it compares plain means of arms, which this fit does not rest on"

    def examine(
        self, rows: PackedRows, rule: SplitRule, variance: Variance, source: Source
    ) -> Examined:
        effect, options, bare, bands = _poisson(rule), rule.options, GrowingTrees(1), None
        doubts = []
        with step("Fitting the rates"):
            if scale := options.estimand.dose:
                levels = known_levels(rows, scale, options)
                bands = Bands.of(rows.all, scale, levels, rows.extremes["dose"])
                doubts = filled_in(bands, rows, options) + several_products(bands, rows, options)
            start = _neutral(rows, effect, bare)
            root = fit_leaves(bare, rows.all, start, len(options.within))
            _require_estimate(root, options)
            if bands is not None:
                (informative,) = effect.informative(*root.tables.values())
                doubts += far_doses(bands, rows, options, informative)
                doubts = doubts or stray_prices(bands, options)
            design = replace(self, root=root, bands=bands)
            (overall,) = design._effects(bare, root, rows, rule, variance).values()
        if scale and options.within:
            rows.all.blocks.rewrite(partial(_parted_by_dose, root.model))
        if rows.money:
            rows.all.blocks.rewrite(partial(_with_fit, root.model))
        return Examined(
            replace(rows, all=root.counter),
            replace(design, overall=overall),
            doubt(doubts),
        )

    def centred_for_money(
        self, counter: RowCounter, router: Router | None
    ) -> tuple[RowCounter, tuple[float, ...]]:
        assert self.root
        model = self.root.model
        fitted = model.bounds(1.0, 1.0)[MEAN]
        own = replace(
            counter.statistics.plain(), largest_weight=fitted, largest_value=2 * model.span
        )
        ratios = np.exp(np.clip(model.slopes[0], -300, 300))
        return replace(counter, statistics=replace(own, terms=_fit_terms)), tuple(ratios.tolist())

    def for_forests(self, rows: PackedRows, effect: Equation) -> RowCounter:
        return self._searching(rows).summing(moments=effect.moments)

    def _searching(self, rows: PackedRows) -> RowCounter:
        """Return the search's counter, with one integer for each statistic if that is enough."""
        statistics = rows.all.statistics
        assert self.root and isinstance(statistics, Products)
        (cells,), effect = self.root.tables.values(), self.root.model.equation
        information = np.diag(effect.score(cells).plain)
        variance = np.nanmin(effect.estimate(cells).variance / information**2) / rows.total
        rounding = statistics.resolution(product(MEAN, MEAN, LEVERAGE, FIRST_DOSE, FIRST_DOSE))
        return rows.searching().summing(is_coarse=bool(rounding < _COARSE_ENOUGH * variance))

    def grow(self, rows: PackedRows, rule: SplitRule, variance: Variance) -> Growth:
        assert self.root
        counter = self._searching(rows)
        if variance.units and temper(rows.all, by_rows(rows.purchases / rows.total)):
            counter = counter.summing(
                terms=partial(tempered_weights, counter.statistics.terms), is_coarse=False
            )
        following = self._following(counter, rows, rule.options)
        growing = following.grow(rows.features, rule, variance)
        start = _neutral(rows, _poisson(rule), growing)
        if not rule.options.within:  # the search's last estimates save a pass
            following.follow(growing.router(), growing.leaves(0))
            start = start.at(following.parameters(growing.router()))
        with step("Estimating effects"):
            return Growth(growing, self._findings(growing, start, rows, rule, variance))

    def _following(self, counter: RowCounter, rows: PackedRows, options: FitOptions) -> Following:
        assert self.root
        model, (cells,) = self.root.model, self.root.tables.values()
        if not (options.weight or options.exposure) and tally.suits(counter, model, cells):
            return tally.Tallying(counter, model, rows.extremes["dose"][0], rows.purchases)
        return Following(counter, model)

    def findings(
        self, growing: GrowingTrees, rows: PackedRows, rule: SplitRule, variance: Variance
    ) -> Findings:
        return self._findings(
            growing, _neutral(rows, _poisson(rule), growing), rows, rule, variance
        )

    def _findings(
        self,
        growing: GrowingTrees,
        start: RateModel,
        rows: PackedRows,
        rule: SplitRule,
        variance: Variance,
    ) -> Findings:
        assert self.root
        if not growing.roots[0].children:
            (cells,) = self.root.tables.values()
            return RateFindings({growing.roots[0]: cells}, {}, self.overall)
        fitted = fit_leaves(growing, rows.estimating(), start, len(rule.options.within))
        effects = self._effects(growing, fitted, rows, rule, variance)
        return RateFindings(summed_up(growing, fitted.tables), effects, self.overall)

    def _effects(
        self,
        growing: GrowingTrees,
        fitted: Fitted,
        rows: PackedRows,
        rule: SplitRule,
        variance: Variance,
    ) -> Effects:
        """Return the leaves' effects: with their rates, or with their response by depth."""
        leaves, counter = growing.leaves(0), fitted.counter
        design_effects = variance.design_effects(
            growing, counter, rule, fitted.tables.__getitem__, leaves
        )
        effects = estimates(fitted, design_effects, rows.arms)
        if self.bands is None:
            return with_rates(effects, fitted, growing, rows.extremes.get("exposure", (1, 1))[1])
        by_leaf = sums_by_band(growing, counter, rows, self.bands, rule.options)
        if rule.options.within:
            ratios = _ratios_within(growing, counter, rows, self.bands, len(rule.options.within))
        else:
            ratios = [BandRatios.of_rates(self.bands, by_leaf[leaf]) for leaf in leaves]
        for leaf, own in zip(leaves, ratios, strict=True):
            (slope,) = np.where(
                fitted.estimable[leaf], rule.equation.point(fitted.tables[leaf]), np.nan
            )
            widened = (
                np.nan_to_num(design_effects[leaf].factor[0], nan=1) if design_effects else 1.0
            )
            found = response(self.bands, by_leaf[leaf], own, slope, max(widened, 1.0))
            effects[leaf] = (replace(effects[leaf][0], response=found),)
        return effects


def _poisson(rule: SplitRule) -> Poisson:
    assert isinstance(rule.equation, Poisson)
    return rule.equation


def _neutral(
    rows: PackedRows, effect: Poisson, growing: GrowingTrees, doses: Doses | None = None
) -> RateModel:
    """Return the model that a fit starts from: no effect, and one rate for all rows."""
    low, high = rows.extremes["dose"] if isinstance(effect, KnownDose) else (0.0, 1.0)
    doses = doses or (
        own_dose if isinstance(effect, KnownDose) else partial(arm_indicators, len(rows.arms))
    )
    largest, exposure = rows.extremes["outcome"][1], rows.extremes.get("exposure", (1, 1))[1]
    start = np.repeat([largest / exposure, 0, (low + high) / 2], [1, effect.doses, effect.doses])
    parameters = np.tile(start, (len(growing.router().child), 1))
    weight = rows.all.statistics.largest_weight
    return RateModel(effect, doses, high - low, weight * largest, parameters)


def _ratios_within(
    growing: GrowingTrees, counter: RowCounter, rows: PackedRows, bands: Bands, columns: int
) -> Sequence[BandRatios]:
    """Return the leaves' ratios of bands, from a fit that takes the bands for arms."""
    if len(bands) < 2:
        return [BandRatios.unknown(bands)] * len(growing.leaves(0))
    effect = KnownArms(len(bands) - 1)
    fitted = fit_leaves(
        growing, counter, _neutral(rows, effect, growing, bands.indicators), columns
    )
    return [
        BandRatios(
            np.where(fitted.estimable[leaf], effect.point(own), np.nan), effect.covariance(own)
        )
        for leaf, own in fitted.tables.items()
    ]


def _parted_by_dose(model: RateModel, block: Block) -> Block:
    """Return the block with arm 1 for the rows whose dose is high for their group."""
    w: Array = model.terms(block, own_terms(block), None)[FIRST_DOSE]
    return block.with_columns(cell=cell_code(0, w > 0, 2, block.bought))


def _with_fit(model: RateModel, block: Block) -> Block:
    """Return the block with each row's μ and centred arms, which later fits leave alone."""
    terms = model.terms(block, own_terms(block), None)
    centred = terms[FIRST_DOSE:][: model.equation.doses]
    return block.with_columns(baseline=terms[MEAN].copy(), centred_arms=centred.copy())


def _fit_terms(block: Block) -> Terms:
    return block["baseline"], block["centred_arms"]


def _require_estimate(root: Fitted, options: FitOptions) -> None:
    (estimable,) = root.estimable.values()
    if not estimable.any():
        among = f" inside the values of {' and '.join(options.within)}" if options.within else ""
        raise InputError(
            f"No effect can be estimated: {options.treatment!r} must vary{among}, and purchases "
            "must occur at more than one of its values."
        )
