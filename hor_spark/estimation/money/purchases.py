"""The money in a tree's root and leaves: each arm's means, and its purchases' mean prices."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hor_spark.estimation.inference import Estimates
from hor_spark.estimation.money.valuation import ALL_ROWS, Valuation
from hor_spark.estimation.money.values import ValueEquation
from hor_spark.model.diagnostics import Diagnostics
from hor_spark.model.estimates import ArmEffect, MeanPrices
from hor_spark.model.reports import Money
from hor_spark.options import FitOptions
from hor_spark.progress import step
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells
from hor_spark.stats.pricing import of_kinds
from hor_spark.tree.growing import GrowingTrees

_PURCHASE, _UNIT = 0, 1  # their places among the sums
_SAME_DEPTH = 1e-4
_STANDARD_ERRORS = 3.0  # between two arms' mean purchases, from which those count as different


class _Purchases(NamedTuple):
    """One arm's purchases in one node."""

    rows: float
    sums: Array  # of their weights, and of each kind
    squares: Array

    @classmethod
    def of(cls, equation: ValueEquation, cells: Cells, arm: int) -> "_Purchases":
        own, terms = cells[:, arm, 1].sum(axis=0), np.s_[: 1 + len(equation.kinds)]
        return cls(
            own[tables.COUNT], equation.sums(own)[terms], equation.squares(own)[terms, terms]
        )

    @property
    def units(self) -> float:
        return float(self.sums[1])

    def per_unit(self, coefficients: Array) -> float:
        return float(self.sums[1:] @ coefficients / self.units)

    def mean(self, coefficients: Array, per: int) -> tuple[float, float]:
        """Return an amount's mean per purchase or per unit, and that mean's variance."""
        mean = self.sums[1:] @ coefficients / self.sums[per]
        residual = (np.r_[0, coefficients] - mean * np.eye(len(self.sums))[per]) / self.sums[per]
        return float(mean), max(float(residual @ self.squares @ residual), 0.0)

    def exceeds(self, other: "_Purchases", coefficients: Array, per: int = _UNIT) -> bool:
        """Return whether their mean of an amount is clearly above the others'."""
        (own, first), (theirs, second) = (side.mean(coefficients, per) for side in (self, other))
        return own - theirs > max(_STANDARD_ERRORS * (first + second) ** 0.5, 0.005 * abs(theirs))


def priced(
    estimates: Estimates,
    growing: GrowingTrees,
    valuation: Valuation,
    options: FitOptions,
    gives_ranges: bool,
    diagnostics: Diagnostics,
) -> Estimates:
    """Return the estimates with money in the root and the leaves, which are all that reports show.

    Where there are only ranges, nodes get their purchases' mean prices and nothing more.
    """
    router, leaves = growing.router(), [leaf.id for leaf in growing.leaves(0)]
    with step("Counting money"):
        valued = None if gives_ranges else valuation.value(router, leaves)
        cells = valued.cells if valued else valuation.tables(router, leaves)
    equation, money, everybody = valuation.equation, diagnostics.reports.money, cells[ALL_ROWS]
    assert money
    _check_prices(equation, everybody, options, gives_ranges, diagnostics)

    def with_money(node: int, arm: int, effect: ArmEffect) -> ArmEffect:
        if options.price is not None:
            prices = _prices(equation, cells[node], everybody, arm, money, gives_ranges)
            effect = replace(effect, prices=prices)
        if valued and effect.interval.estimate is not None:
            effect = replace(effect, outcome_means=valued.means[node][arm - 1])
        return effect

    estimates = dict(estimates)
    for node in (node for node in growing.nodes(0) if node.id in cells):
        effects = enumerate(estimates[node].effects, 1)
        priced_effects = tuple(with_money(node.id, arm, effect) for arm, effect in effects)
        estimates[node] = replace(estimates[node], effects=priced_effects)
    return estimates


def _prices(
    equation: ValueEquation,
    cells: Cells,
    everybody: Cells,
    arm: int,
    money: Money,
    gives_ranges: bool,
) -> MeanPrices | None:
    """Return one arm's mean prices in one node. Without purchases there, they are everybody's."""
    pricing = equation.pricing
    own, control = (_Purchases.of(equation, cells, side) for side in (arm, 0))
    own = own if own.units > 0 else _Purchases.of(equation, everybody, arm)
    if not own.units > 0:
        return None
    regular, paid, cost = (
        of_kinds(part[arm], equation.kinds)
        for part in (pricing.regular, pricing.paid, pricing.cost)
    )
    found = {"regular": own.per_unit(regular), "paid": own.per_unit(paid)}
    if money.has_unit_cost:
        found["cost"] = own.per_unit(cost)
    if control.units > 0:
        if control.exceeds(own, regular):
            found["untreated"] = control.per_unit(regular)
        # Cheaper untreated purchases may only mean that discounts went to dear items. A range
        # cannot tell, so they never lower its break-even.
        per_purchase = own.units / own.sums[0]
        if gives_ranges and control.exceeds(own, regular - cost, _PURCHASE):
            found["untreated_margin"] = control.mean(regular - cost, _PURCHASE)[0] / per_purchase
    if gives_ranges and (contact := pricing.extra_contact[0]) > 0:
        # At worst every untreated purchase that the log shows is all that the rows would make.
        lowest_rate = max(control.sums[0], 1e-9) / equation.sums(cells)[..., 0].sum()
        found["contact"] = contact / lowest_rate / (own.units / own.sums[0])
    return MeanPrices(**{name: float(f"{value:.7g}") for name, value in found.items()})


def _check_prices(
    equation: ValueEquation,
    everybody: Cells,
    options: FitOptions,
    gives_ranges: bool,
    diagnostics: Diagnostics,
) -> None:
    """Note prices that are possible, but more likely a mistake or a difference in products."""
    pricing, kinds, paid = equation.pricing, equation.kinds, options.paid_price
    control, *treated = (_Purchases.of(equation, everybody, a) for a in range(len(pricing.worth)))
    regular = of_kinds(pricing.regular[0], kinds)
    sold = {arm: purchases for arm, purchases in enumerate(treated, 1) if purchases.units > 0}
    depths = [
        1 - sales.per_unit(of_kinds(pricing.paid[arm], kinds)) / (sales.per_unit(regular) or 1)
        for arm, sales in sold.items()
    ]
    if (least := min(depths, default=1)) < -_SAME_DEPTH:
        diagnostics.add("paid_above_regular", share=-least)
    if len(treated) > 1 and isinstance(paid, float):
        diagnostics.add("one_paid_price", arms=len(treated), paid_price=paid)
    elif isinstance(paid, str) and len(depths) > 1 and np.ptp(depths) < _SAME_DEPTH:
        diagnostics.add("one_paid_price", arms=len(treated), paid_price=None)
    if paid is not None and options.contact_cost is None and -_SAME_DEPTH <= least <= 0:
        diagnostics.add("no_discount_seen")
    if control.units > 0 and any(
        sales.exceeds(control, regular) or control.exceeds(sales, regular)
        for sales in sold.values()
    ):
        diagnostics.add("purchases_differ_in_price", gives_ranges=gives_ranges)
