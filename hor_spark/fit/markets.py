"""Measuring what siblings and later weeks lose, where that takes more than a row's own sums.

A visit's siblings are valued with the visit: see `estimation/money/siblings.py`. Three kinds of
table need a measurement of their own, whose returns then replace the nodes' gross gains.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hor_spark.checks import names
from hor_spark.checks.days import days_reader, numbered
from hor_spark.checks.facts import SampleFacts
from hor_spark.checks.switching import product_among
from hor_spark.designs.columns import may_have_market
from hor_spark.engine.block import Block
from hor_spark.estimation.depth.bands import Bands, scaled_dose
from hor_spark.estimation.estimator import Estimator
from hor_spark.estimation.inference import Estimates
from hor_spark.estimation.market.panel import PanelColumns, panel_returns, periods_of
from hor_spark.estimation.market.receipt_splits import split_by_net_return
from hor_spark.estimation.market.receipts import open_receipts
from hor_spark.estimation.market.row_sales import as_priced, is_discount, with_dose_money
from hor_spark.estimation.money.purchases import markdown_given, with_gain_as_effect
from hor_spark.estimation.money.returns import returns_in, with_returns
from hor_spark.estimation.money.siblings import with_sibling_purchases
from hor_spark.estimation.money.valuation import ALL_ROWS
from hor_spark.estimation.rows import PackedRows
from hor_spark.estimation.score.rate_estimator import RateEstimator
from hor_spark.estimation.score.regression import RegressionColumns
from hor_spark.io.storage.paths import storage_path, table_name
from hor_spark.io.tables.opening import Data, is_path, open_source
from hor_spark.model.amounts import DOSE_AMOUNTS, pricing_under
from hor_spark.model.estimates import ArmEffect, MarketReturns
from hor_spark.model.funnel import Receipts
from hor_spark.model.reports import Duration, Market
from hor_spark.model.roles import WEEKLY_FOLDER
from hor_spark.model.values import parts_of
from hor_spark.options import FitOptions
from hor_spark.progress import step
from hor_spark.stats.cells import Array
from hor_spark.stats.pricing import SOLD, of_kinds
from hor_spark.tree.growing import GrowingTrees

ReturnsByNode = Mapping[int, Sequence[MarketReturns | None]]  # by node id and treated arm

_DISCOUNT = 0.05  # a row counts as discounted from this depth on
_DISCOUNTED_SHARES = 0.02, 0.9  # unless fewer or more of the rows then would
_SAMPLED_ROWS = 2_000  # enough to tell how a column writes its dates


def panel_of(facts: SampleFacts) -> PanelColumns | None:
    """Return the columns that make up the markets, for a rate model of known treatments.

    By default the market is the period of `within`, together with any place there. Without a
    period, it is the first column that is neither the product nor a place.
    """
    options, schema = facts.options, facts.source.schema
    if options.unbought or not options.estimand.fits_rates:
        return None
    product, market, grouping = product_among(facts), options.market, parts_of(*options.within)
    has_default = product and may_have_market(options) and "market" not in options.turned_off
    places = [name for name in grouping if names.is_named(name, names.PLACE)]
    others = [name for name in grouping if name not in (product, *places)]
    if not (market or (has_default and others)):
        return None
    candidates = list(dict.fromkeys(name for name in (*market, *grouping) if name != product))
    sample = facts.source.sample(candidates, min(_SAMPLED_ROWS / facts.profile.lines, 1.0))
    readers = {name: reader for name in candidates if (reader := days_reader(name, sample[name]))}
    period = next(iter(readers), None)
    market = market or tuple(dict.fromkeys([*places, period or others[0]]))
    place = tuple(name for name in market if name != period) if period in market else ()
    within = (
        name
        for name in dict.fromkeys(filter(None, (*grouping, product)))
        if name != period and name not in market
    )
    reader = readers.get(period or "")
    counts_days = reader is not numbered or names.is_named(period or "", "day|date")
    categorical = len(
        set(options.confounders) - set(RegressionColumns.of(options, schema).controls)
    )
    return PanelColumns(market, (*within, *place), place, period, reader, counts_days, categorical)


def with_markets_of_doses(rows: PackedRows, options: FitOptions) -> PackedRows:
    """Give rows whose dose is hidden their own and their siblings' money."""
    assert options.estimand.dose
    levels = partial(scaled_dose, -1.0 if options.estimand.dose.of_price else 1.0)
    pricing = pricing_under(DOSE_AMOUNTS, rows.arms)
    with step("Adding up competing products"):
        priced = with_sibling_purchases(with_dose_money(rows, options, levels), pricing, False)
    return replace(rows, dose_money=priced.money)


def weekly_beside(data: Data) -> Data | None:
    """Return the path of the weekly purchases, if `data` is a folder of visits that has them."""
    if not is_path(data) or table_name(data):
        return None
    folder = storage_path(data) / WEEKLY_FOLDER
    return f"{str(data).rstrip('/')}/{WEEKLY_FOLDER}" if folder.is_folder() else None


@dataclass
class Markets:
    """One fit's markets. At most one of `panel` and `weekly` is set."""

    estimator: Estimator
    panel: PanelColumns | None
    weekly: Data | None
    receipts: Receipts | None
    _of_receipts: ReturnsByNode | None = None

    def split(self, growing: GrowingTrees) -> bool:
        """Measure the returns of receipts, and split leaves by them. Return whether any was."""
        estimator, before = self.estimator, len(growing.nodes(0))
        options, rows = estimator.options, estimator.rows
        if self.weekly is None or not self.receipts:
            return False
        pricing = pricing_under(vars(options), rows.arms)
        worth = of_kinds(pricing.regular[0] - pricing.cost[0], SOLD)
        may_split = estimator.can_value and not (options.trees or options.holdout)
        with (
            step("Comparing products' past buyers"),
            open_source(self.weekly, options.engine, holds="nothing") as weekly,
            open_receipts(weekly, self.receipts, rows.features, options.seed) as market,
        ):
            fits = (
                split_by_net_return(growing, market, worth, options)
                if may_split
                else market.fit(growing)
            )
        self._of_receipts = {node.id: [fit.returns] for node, fit in fits.items()}
        category = self.receipts.category
        estimator.diagnostics.report(market=Market((category,) if category else (), "receipts"))
        return len(growing.nodes(0)) > before

    def netted(self, growing: GrowingTrees, estimates: Estimates) -> Estimates:
        """Return the estimates with their returns, and with gains that follow from those."""
        estimator = self.estimator
        if not (returns := self._of_receipts or self._measured(growing)):
            return estimates
        pricing = pricing_under(vars(estimator.options), estimator.rows.arms)

        def netted(effect: ArmEffect, own: MarketReturns | None, arm: int) -> ArmEffect:
            effect = replace(effect, returns=own)
            if not (own and effect.outcome_means):
                return effect
            effect = replace(
                effect, outcome_means=with_returns(effect.outcome_means, own, pricing, arm)
            )
            is_profit = estimator.options.estimand.is_money
            return with_gain_as_effect(effect, pricing, arm) if is_profit else effect

        estimates = dict(estimates)
        for node in (node for node in growing.nodes(0) if node.id in returns):
            by_arm = estimates[node].effects, returns[node.id], range(len(pricing.paid) - 1)
            estimates[node] = replace(estimates[node], effects=tuple(map(netted, *by_arm)))
        return estimates

    def _measured(self, growing: GrowingTrees) -> ReturnsByNode | None:
        leaves = [leaf.id for leaf in growing.leaves(0)]
        if self.panel:
            with step("Adding up competing products"):
                return self._of_panel(self.panel, growing, list(dict.fromkeys([ALL_ROWS, *leaves])))
        if self.estimator.rows.dose_money:
            with step("Counting money"):
                return self._of_hidden_doses(growing, leaves)
        return None

    def _of_panel(
        self, panel: PanelColumns, growing: GrowingTrees, nodes: list[int]
    ) -> ReturnsByNode:
        estimator = self.estimator
        rows, options = estimator.rows, estimator.options
        if bands := estimator.bands if isinstance(estimator, RateEstimator) else None:
            has_markdown = is_discount(options, rows)
            rows, options = with_dose_money(rows, options, bands.levels), as_priced(options)
            arm_of = partial(_is_discounted, bands, _least_discount(bands, has_markdown))
        else:
            has_markdown = bool(pricing_under(vars(options), rows.arms).markdown.any())
            arm_of = partial(_arm, rows.all.statistics.arms)
        pricing = pricing_under(vars(options), rows.arms)
        if bands:  # the treatment has no arms, so every row pays its own price
            pricing = replace(pricing, paid=pricing.paid[[1, 1]])
        periods, router = periods_of(rows), growing.router()
        # That check merges dates into periods of its own, whose number is no length of time.
        are_merged = any(d.code == "treatment_follows_date" for d in estimator.diagnostics.noted)
        market = Market(panel.market, "periods", None if are_merged else _duration(panel, periods))
        estimator.diagnostics.report(market=market)
        return panel_returns(rows, panel, pricing, arm_of, router, nodes, has_markdown, periods)

    def _of_hidden_doses(self, growing: GrowingTrees, leaves: list[int]) -> ReturnsByNode:
        """Value the discounts as one arm, whatever their depth."""
        rows, options = self.estimator.rows, self.estimator.options
        priced = replace(
            self.estimator, rows=replace(rows, money=rows.dose_money), options=as_priced(options)
        )
        router = growing.router()
        valuation = priced.valuation(rows.estimating(), router)
        valued, pricing = valuation.value(router, leaves), valuation.equation.pricing
        is_money = is_discount(options, rows) and options.price is not None
        returns = {}
        for node, (means,) in valued.means.items():
            given = markdown_given(valuation.equation, valued.cells[node]) if is_money else None
            returns[node] = [returns_in(means, pricing, 0, given) if means else None]
        return returns


def _duration(panel: PanelColumns, periods: Array) -> Duration | None:
    """Return the time that the periods cover, without any gaps between them."""
    if len(periods) < 2:
        return None
    if not panel.counts_days:
        name = panel.period or ""
        if names.is_named(name, "week|wk"):
            return Duration(len(periods), "week")
        return Duration(len(periods), "month" if names.is_named(name, "month") else "period")
    return Duration(math.ceil(len(periods) * np.median(np.diff(periods))), "day")


def _arm(arms: int, block: Block) -> Array:
    return block.arm(arms).astype(np.int64)


def _is_discounted(bands: Bands, least: float, block: Block) -> Array:
    return (bands.scale.depth(bands.levels(block)) >= least - 1e-9).astype(np.int64)


def _least_discount(bands: Bands, is_share: bool) -> float:
    """Return the depth from which a row counts as discounted: 5% off, or else the mean depth."""
    rows, (fewest, most) = bands.rows.sum(axis=1), _DISCOUNTED_SHARES
    if is_share and fewest <= rows[bands.grid >= _DISCOUNT - 1e-9].sum() / rows.sum() <= most:
        return _DISCOUNT
    return float(np.average(bands.grid, weights=rows))
