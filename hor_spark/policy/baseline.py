"""What rows would sell without any discount, as sums that a policy of depths can value."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from hor_spark.model.amounts import Single
from hor_spark.model.tree import FittedModel
from hor_spark.policy.depth_curves import curves_of
from hor_spark.stats.cells import Array, divide

# Why a group gets no discount, whatever its segment shows.
NO_SALES, NO_PRICE, NO_COST, NO_NAME = "no_sales", "no_price", "no_cost", "no_name"
_LEAST_UNITS = 1e-9  # every row weighs this much, so that one which sold nothing has a price too


class Baseline(NamedTuple):
    """The sums of some groups' parts. The last axis is the part."""

    rows: Array
    units: Array
    regular: Array  # B [3, part]: their sales, at the curve's estimate and at each end
    cost: Array  # C [3, part]
    squares: Array  # of the rows' own units, which shows how much of the sum is chance
    lifted: Array  # what the discounts that the rows had added to B

    @classmethod
    def unstacked(cls, sums: Array) -> Self:
        """Return the baseline that `np.vstack` made an array of."""
        return cls(sums[0], sums[1], sums[2:5], sums[5:8], sums[8], sums[9])

    def scaled(self, factors: Array | float) -> Self:
        """Return the baseline of these shares [part] of the rows."""
        return type(self)(*(own * factors for own in self))

    def take(self, parts: Array) -> Self:
        return type(self)(*(own[..., parts] for own in self))


def row_sums(rows: Array, units: Array, sold: Array, price: Array, cost_share: Array) -> Array:
    """Return the terms [term, row] whose sums `completed` takes. A price or a share may be NaN.

    `units` [3, row] is what each row would sell, `sold` what it did, and `rows` how many it is.
    """
    weights, is_priced = rows * (units + _LEAST_UNITS), ~np.isnan(price)
    sales, is_costed = weights * np.nan_to_num(price), is_priced & ~np.isnan(cost_share)
    own = rows, rows * units[0], rows * units[0] ** 2, rows * (sold - units[0])
    gaps = rows * (sold != 0) * ~is_costed
    by_gap = weights * is_priced, weights * ~is_priced, sales, sales * is_costed
    return np.vstack([*own, gaps, *by_gap, sales * np.nan_to_num(cost_share)])


def rows_with_gaps(sums: Array) -> int:
    """Return how many rows with sales lack a price or a cost."""
    return round(sums[4].sum())


def completed(sums: Array, group: Array) -> tuple[Baseline, Array]:
    """Return the baseline of summed `row_sums`, and each group's reason to get no discount.

    A row without a price or a cost counts at the mean of its own group's other rows.
    """
    rows, units, squares, lifted, _ = sums[:5]
    priced, unpriced, sales, costed, cost = sums[5:].reshape(5, 3, -1)
    of_group = [np.bincount(group, own) for own in (units, priced[0], sales[0], costed[0], cost[0])]
    price, cost_share = divide(of_group[2], of_group[1]), divide(of_group[4], of_group[3])
    sales = sales + unpriced * np.nan_to_num(price)[group]
    cost = cost + (sales - costed) * np.nan_to_num(cost_share)[group]
    all_units = priced[0] + unpriced[0]
    lacks = {NO_PRICE: np.isnan(price), NO_COST: np.isnan(cost_share), NO_SALES: of_group[0] <= 0}
    return (
        Baseline(rows, all_units, sales, cost, squares, lifted * divide(sales[0], all_units, 0.0)),
        np.select(list(lacks.values()), list(map(np.array, lacks)), ""),
    )


class Fitted(NamedTuple):
    """What each segment's rows sold in the fit."""

    sums: Array  # of `row_sums`: [term, segment]. They are NaN if the model does not store them.
    exposure: Array  # [segment]: its sum, or the number of rows


def fitted_sums(model: FittedModel, amounts: Mapping[str, Any]) -> Fitted:
    """Return the fit's own sums, at these prices and costs. A new column counts as missing."""
    sums, exposures = [], []
    for index, curve in zip(model.segment_ids(), curves_of(model), strict=False):
        node = model.nodes[index]
        bands = node.effects[0].response.bands if node.effects[0].response else ()
        stored = [(band.depth, *(band.sold or [np.nan] * 4)) for band in bands]
        depth, sold, price, cost, exposure = np.reshape(stored, (-1, 5)).T
        price = _restated(price, model.options["price"], amounts["price"])
        cost = _restated(cost, model.options["unit_cost"], amounts["unit_cost"] or 0.0)
        cost_share = divide(cost, price) + 1 - (amounts["margin"] or 1)
        to_all_rows = node.rows / (np.sum(node.counts) or 1)  # which is above 1 with a holdout
        terms = row_sums(to_all_rows + 0 * sold, sold / curve.sales(depth), sold, price, cost_share)
        sums.append(np.r_[node.rows, terms[1].sum(), 0.0, terms[3:].sum(axis=1)])
        exposures.append(exposure.sum() * to_all_rows if model.options["exposure"] else node.rows)
    return Fitted(np.transpose(sums), np.array(exposures))


def _restated(means: Array, fitted: Single | None, given: Single | None) -> Array:
    """Return the fit's means of an amount, or the number that replaces it."""
    if isinstance(given, float):
        return np.full(len(means), given)
    return means if given == fitted else means * np.nan
