"""Add money to a tree's root and leaves: potential-outcome means, and purchases' mean prices."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hor_spark.estimation.inference import Estimates, as_interval
from hor_spark.estimation.money.valuation import ALL_ROWS, Valuation
from hor_spark.estimation.money.values import ValueEquation
from hor_spark.model.diagnostics import Diagnostics
from hor_spark.model.estimates import ArmEffect, Interval, MeanPrices
from hor_spark.model.reports import Money
from hor_spark.options import FitOptions
from hor_spark.progress import step
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells
from hor_spark.stats.equation import Estimate
from hor_spark.stats.pricing import SIBLING_UNITS, Pricing, of_kinds
from hor_spark.tree.growing import GrowingTrees

_PURCHASE, _UNIT = 0, 1  # indices in `_Purchases.sums`: of the purchases, and of their units
SAME_DEPTH = 1e-4  # depths of discount that are closer than this differ only by rounding
_STANDARD_ERRORS = 3.0  # two arms' mean prices must be this far apart to count as different


class _Purchases(NamedTuple):
    """The sums over one arm's purchases in one node."""

    rows: float
    sums: Array  # [1 + kind]: the sum of their weights, and then of each kind of amount
    squares: Array  # [1 + kind, 1 + kind]: the sums of those terms' products

    @classmethod
    def of(cls, equation: ValueEquation, cells: Cells, arm: int) -> "_Purchases":
        bought = cells[:, arm, 1].sum(axis=0)
        terms = np.s_[: 1 + len(equation.kinds)]
        return cls(
            bought[tables.COUNT],
            equation.sums(bought)[terms],
            equation.squares(bought)[terms, terms],
        )

    @property
    def units(self) -> float:
        return float(self.sums[1])

    def per_unit(self, coefficients: Array) -> float:
        """Return the mean per unit sold of the amount that `coefficients` [kind] define."""
        return float(self.sums[1:] @ coefficients / self.units)

    def mean(self, coefficients: Array, per: int) -> tuple[float, float]:
        """Return an amount's mean per purchase or per unit, and that mean's variance."""
        mean = self.sums[1:] @ coefficients / self.sums[per]
        residual = (np.r_[0, coefficients] - mean * np.eye(len(self.sums))[per]) / self.sums[per]
        return float(mean), max(float(residual @ self.squares @ residual), 0.0)

    def exceeds(self, other: "_Purchases", coefficients: Array, per: int = _UNIT) -> bool:
        """Return whether an amount's mean exceeds that in `other` by 3 standard errors and 0.5%."""
        (mean, variance), (other_mean, other_variance) = (
            side.mean(coefficients, per) for side in (self, other)
        )
        return mean - other_mean > max(
            _STANDARD_ERRORS * (variance + other_variance) ** 0.5, 0.005 * abs(other_mean)
        )


def priced(
    estimates: Estimates,
    growing: GrowingTrees,
    valuation: Valuation,
    options: FitOptions,
    gives_ranges: bool,
    diagnostics: Diagnostics,
) -> Estimates:
    """Return the estimates with money added to the root and the leaves, which reports show.

    With `gives_ranges`, nodes get their purchases' mean prices but no potential-outcome means.
    """
    router = growing.router()
    leaves = [leaf.id for leaf in growing.leaves(0)]
    with step("Counting money"):
        valued = None if gives_ranges else valuation.value(router, leaves)
        cells = valued.cells if valued else valuation.tables(router, leaves)
    equation = valuation.equation
    money_report = diagnostics.reports.money
    root_cells = cells[ALL_ROWS]
    if money_report:
        _check_prices(equation, root_cells, options, gives_ranges, diagnostics)
        is_weighted = options.weighted_confounders or options.weight
        if not (gives_ranges or options.holdout or is_weighted):  # else the sums are no totals
            segments = growing.roots[0].leaves_in_order()
            money_report = replace(
                money_report,
                markdown=markdown_given(equation, root_cells),
                markdown_by_segment=tuple(markdown_given(equation, cells[s.id]) for s in segments),
                sales=_total(equation, root_cells, equation.pricing.paid),
            )
            diagnostics.report(money=money_report)

    def with_money(node: int, arm: int, effect: ArmEffect) -> ArmEffect:
        if money_report and options.price is not None:
            prices = _prices(equation, cells[node], root_cells, arm, money_report, gives_ranges)
            effect = replace(effect, prices=prices)
        if valued and effect.interval.estimate is not None:
            effect = replace(effect, outcome_means=valued.means[node][arm - 1])
            if options.estimand.is_money:
                effect = with_gain_as_effect(effect, equation.pricing, arm - 1)
        return effect

    estimates = dict(estimates)
    for node in (node for node in growing.nodes(0) if node.id in cells):
        effects = enumerate(estimates[node].effects, 1)
        priced_effects = tuple(with_money(node.id, arm, effect) for arm, effect in effects)
        estimates[node] = replace(estimates[node], effects=priced_effects)
    return estimates


def markdown_given(equation: ValueEquation, cells: Cells) -> float:
    """Return what the discounts took off a table's purchases, in all."""
    return _total(equation, cells, equation.pricing.markdown)


def _total(equation: ValueEquation, cells: Cells, coefficients: Array) -> float:
    """Return the sum over a table's purchases of the amount with `coefficients` [arm, kind]."""
    by_arm = of_kinds(coefficients, equation.kinds)
    sold = (_Purchases.of(equation, cells, arm).sums[1:] for arm in range(len(by_arm)))
    return float(f"{sum(map(np.dot, by_arm, sold)):.10g}")


def with_gain_as_effect(effect: ArmEffect, pricing: Pricing, arm: int) -> ArmEffect:
    """Return a profit with the interval of its gain, where its own table cannot give that.

    That table holds no skew of prices, and credits each row with all that its market gains.
    """
    means = effect.outcome_means
    if not means or (means.lean is None and SIBLING_UNITS not in means.kinds):
        return effect
    by_side = np.reshape(means.arm_means, (2, -1))
    lean = (means.lean or 0.0) * pricing.margin_sign(by_side, means.kinds)

    def interval(prices: Pricing) -> Interval:
        gain = Estimate(prices.gain(by_side, means.kinds)[arm], means.variance(prices.worth, arm))
        return as_interval(np.r_[gain.value, *gain.interval(np.array(means.df or np.inf), lean)])

    if SIBLING_UNITS not in means.kinds:
        return replace(effect, interval=interval(pricing))
    net = interval(pricing)
    untreated = of_kinds(pricing.worth[0], means.kinds) @ by_side[0] - pricing.flat_contact[0]
    return replace(
        effect,
        interval=net,
        plain=interval(pricing.gross),
        control_rate=float(untreated),
        treated_rate=float(untreated + (net.estimate or 0.0)),
    )


def _prices(
    equation: ValueEquation,
    cells: Cells,
    root_cells: Cells,
    arm: int,
    money_report: Money,
    gives_ranges: bool,
) -> MeanPrices | None:
    """Return the mean prices of one treated arm's purchases in one node.

    If the arm sold nothing in the node, the root's purchases are used. If it sold nothing at all,
    the result is None.
    """
    pricing = equation.pricing
    treated, control = (_Purchases.of(equation, cells, side) for side in (arm, 0))
    treated = treated if treated.units > 0 else _Purchases.of(equation, root_cells, arm)
    if not treated.units > 0:
        return None
    regular, paid, cost = (
        of_kinds(coefficients[arm], equation.kinds)
        for coefficients in (pricing.regular, pricing.paid, pricing.cost)
    )
    prices = {"regular": treated.per_unit(regular), "paid": treated.per_unit(paid)}
    if money_report.has_unit_cost:
        prices["cost"] = treated.per_unit(cost)
    if control.units > 0:
        if control.exceeds(treated, regular):
            prices["untreated"] = control.per_unit(regular)
        # Cheaper untreated purchases may only mean that discounts went to expensive items. A fit
        # with ranges cannot tell, so they never lower its break-even.
        units_per_purchase = treated.units / treated.sums[0]
        if gives_ranges and control.exceeds(treated, regular - cost, _PURCHASE):
            prices["untreated_margin"] = (
                control.mean(regular - cost, _PURCHASE)[0] / units_per_purchase
            )
    if gives_ranges and (contact := pricing.extra_contact[0]) > 0:
        # At worst, the observed untreated purchases are all that the rows would make untreated.
        lowest_rate = max(control.sums[0], 1e-9) / equation.sums(cells)[..., 0].sum()
        prices["contact"] = contact / lowest_rate / (treated.units / treated.sums[0])
    return MeanPrices(**{name: float(f"{value:.7g}") for name, value in prices.items()})


def _check_prices(
    equation: ValueEquation,
    root_cells: Cells,
    options: FitOptions,
    gives_ranges: bool,
    diagnostics: Diagnostics,
) -> None:
    """Note it if all arms have one discount, or if they sell products of different prices."""
    pricing = equation.pricing
    kinds = equation.kinds
    paid_price = options.paid_price
    control, *treated = (_Purchases.of(equation, root_cells, a) for a in range(len(pricing.worth)))
    regular = of_kinds(pricing.regular[0], kinds)
    sold = {arm: purchases for arm, purchases in enumerate(treated, 1) if purchases.units > 0}
    depths = [
        1 - sales.per_unit(of_kinds(pricing.paid[arm], kinds)) / (sales.per_unit(regular) or 1)
        for arm, sales in sold.items()
    ]
    if len(treated) > 1 and isinstance(paid_price, float):
        diagnostics.add("one_paid_price", arms=len(treated), paid_price=paid_price)
    elif isinstance(paid_price, str) and len(depths) > 1 and np.ptp(depths) < SAME_DEPTH:
        diagnostics.add("one_paid_price", arms=len(treated), paid_price=None)
    market = diagnostics.reports.market
    takes_own_prices = not (market and market.method)
    if (
        takes_own_prices
        and control.units > 0
        and any(
            sales.exceeds(control, regular) or control.exceeds(sales, regular)
            for sales in sold.values()
        )
    ):
        diagnostics.add("purchases_differ_in_price", gives_ranges=gives_ranges)
