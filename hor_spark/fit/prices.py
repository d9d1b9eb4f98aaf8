"""The money in a tree's root and leaves: each arm's ledger, and its purchases' mean prices."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hor_spark.estimation.money.values import ValueEstimator
from hor_spark.fit.ledgers import Bookkeeper
from hor_spark.fit.rows import Prepared
from hor_spark.model.diagnostics import Remarks, doubt, remark
from hor_spark.model.estimates import MeanPrices
from hor_spark.model.tree import Node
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
    def of(cls, book: ValueEstimator, cells: Cells, arm: int) -> "_Purchases":
        own, terms = cells[:, arm, 1].sum(axis=0), np.s_[: 1 + len(book.kinds)]
        return cls(own[tables.COUNT], book.sums(own)[terms], book.squares(own)[terms, terms])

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


def with_prices(
    prepared: Prepared, growing: GrowingTrees, nodes: tuple[Node, ...]
) -> tuple[tuple[Node, ...], Remarks]:
    """Return the nodes with their money, and what a reader must know about it."""
    router, leaves = growing.router(), [leaf.id for leaf in growing.leaves(0)]
    gives_ranges = prepared.method.design.gives_ranges
    with step("Counting money"):
        keeper = Bookkeeper.of(prepared, prepared.rows.estimating(), router)
        counted = None if gives_ranges else keeper.count(router, leaves)
        cells = counted.cells if counted else keeper.tables(router, leaves)
    priced, remarks = [], _on_prices(prepared, keeper.book, cells[0], gives_ranges)
    for frozen, node in zip(nodes, growing.nodes(0), strict=True):
        if node.id not in cells:  # no report shows a node between the root and the leaves
            priced.append(frozen)
            continue
        effects = []
        for arm, effect in enumerate(frozen.effects, 1):
            prices = _prices(prepared, keeper.book, cells[node.id], cells[0], arm, gives_ranges)
            has_estimate = effect.interval.estimate is not None
            ledger = counted.ledgers[node.id][arm - 1] if counted and has_estimate else None
            effects.append(replace(effect, prices=prices, ledger=ledger))
        priced.append(replace(frozen, effects=tuple(effects)))
    return tuple(priced), remarks


def _prices(
    prepared: Prepared,
    book: ValueEstimator,
    cells: Cells,
    everybody: Cells,
    arm: int,
    gives_ranges: bool,
) -> MeanPrices | None:
    """Return one arm's mean prices in one node. Without purchases there, they are everybody's."""
    money, pricing = prepared.remarks.diagnostics.money, book.pricing
    own, control = (_Purchases.of(book, cells, side) for side in (arm, 0))
    own = own if own.units > 0 else _Purchases.of(book, everybody, arm)
    if not (money and own.units > 0 and prepared.options.price is not None):
        return None
    regular, paid, cost = (
        of_kinds(part[arm], book.kinds) for part in (pricing.regular, pricing.paid, pricing.cost)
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
        lowest_rate = max(control.sums[0], 1e-9) / book.sums(cells)[..., 0].sum()
        found["contact"] = contact / lowest_rate / (own.units / own.sums[0])
    return MeanPrices(**{name: float(f"{value:.7g}") for name, value in found.items()})


def _on_prices(
    prepared: Prepared, book: ValueEstimator, everybody: Cells, gives_ranges: bool
) -> Remarks:
    options, pricing, said = prepared.options, book.pricing, []
    control, *treated = (_Purchases.of(book, everybody, a) for a in range(len(pricing.worth)))
    regular = of_kinds(pricing.regular[0], book.kinds)
    sold = [(arm, own) for arm, own in enumerate(treated, 1) if own.units > 0]
    depths = [
        1 - own.per_unit(of_kinds(pricing.paid[arm], book.kinds)) / (own.per_unit(regular) or 1)
        for arm, own in sold
    ]
    paid, is_alike = options.paid_price, len(depths) > 1 and np.ptp(depths) < _SAME_DEPTH
    if len(treated) > 1 and (isinstance(paid, float) or (isinstance(paid, str) and is_alike)):
        what = f"is {paid:g}" if isinstance(paid, float) else "shows one depth"
        said.append(
            f"paid_price {what} in all {len(treated)} treated arms. If they differ in their "
            "discounts, give it for each arm."
        )
    warned = []
    if (least := min(depths, default=1)) < -_SAME_DEPTH:
        warned.append(
            f"Warning: a treated arm's purchases paid {-least:.1%} more than the regular price, "
            "and that counts as a gain. Unless the treatment raises prices, check that price and "
            "paid_price are not swapped."
        )
    elif paid is not None and options.contact_cost is None and least <= 0:
        said.append(
            "The prices show no discount on the purchases of a treated arm, so treating seems to "
            "cost nothing. If it does, check price and paid_price, or set contact_cost."
        )
    if control.units > 0 and any(
        own.exceeds(control, regular) or control.exceeds(own, regular) for _, own in sold
    ):
        read = (
            "A range takes the dearer of the two for its break-even."
            if gives_ranges
            else "The money takes that for an effect of the treatment."
        )
        said.append(f"Treated and untreated purchases differ in their regular prices. {read}")
    return doubt(warned) + remark(said)
