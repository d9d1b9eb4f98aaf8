"""Apply new prices and costs to a fitted model, where its estimates still hold under them.

Costs change nothing that a customer sees, so any new number is valid. A price is part of the
treatment: the response was measured for one depth of discount, and is not known for another.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hor_spark.errors import InputError, raise_all
from hor_spark.model.amounts import COSTS, Given, amounts_in, by_arm, columns_of, has_cost
from hor_spark.model.diagnostics import Diagnostic
from hor_spark.model.tree import FittedModel
from hor_spark.options import FitOptions
from hor_spark.options.support import conflicts, missing_amounts
from hor_spark.stats.cells import Array

_SAME_DEPTH = 0.005  # depths within half a percentage point count as equal, as prices are rounded
_CUSTOMER_PRICES = ("price", "paid_price")  # the amounts that customers see


class Repriced(NamedTuple):
    """A model's amounts (prices, costs and quantity) after the user's replacements."""

    choosing: dict[str, Given]  # the amounts applied to the fit's estimates, to choose offers
    valuing: dict[str, Given]  # the amounts that value new rows, whose columns may be named anew
    diagnostics: list[Diagnostic]


def repriced(model: FittedModel, prices: Mapping[str, object], has_rows: bool) -> Repriced:
    """Return the model's amounts with `prices` substituted.

    Raise `InputError` if the change needs a new fit. `has_rows` says whether new rows are supplied:
    only then may a column of the fit be replaced by another column.
    """
    fitted_amounts = amounts_in(model.options) if model.reports.money else {}
    given = FitOptions.parse(prices).amounts
    replaced = set(COSTS) - given.keys() if has_cost(given) else ()
    choosing = {name: amount for name, amount in fitted_amounts.items() if name not in replaced}
    valuing = choosing | given
    if given:
        as_fitted = {name: model.options[name] for name in ("goal", "effect")}
        options = FitOptions.parse(valuing | as_fitted).with_defaults(model.effect.defaults)
        raise_all(conflicts(options) + missing_amounts(options))
    for name, amount in given.items():
        if amount == fitted_amounts.get(name):
            continue
        if columns_of(amount) and not (has_rows and columns_of(fitted_amounts.get(name))):
            raise InputError(
                f"{name} names a column that the fit did not count, so the model cannot choose by "
                "it. Give a number, or fit again with that column."
            )
        if not columns_of(amount):
            choosing[name] = amount
    if choosing.get("quantity") != fitted_amounts.get("quantity"):
        raise InputError("Another quantity needs a new fit.")
    if not model.prices_by_row and any(map(columns_of, choosing.values())):
        raise InputError("This model has only its purchases' mean prices. Fit it again.")
    return Repriced(choosing, valuing, _check_price_change(model, fitted_amounts, choosing))


def _check_price_change(
    model: FittedModel, old: dict[str, Given], new: dict[str, Given]
) -> list[Diagnostic]:
    """Return the diagnostics for a change in the prices that customers see.

    Raise `InputError` if the fit read prices from columns, or if an arm's depth would change.
    """
    if all(old.get(name) == new.get(name) for name in _CUSTOMER_PRICES):
        return []
    if "price" not in old:
        return [Diagnostic("prices_taken_as_offered")]
    if any(columns_of(old.get(name)) for name in _CUSTOMER_PRICES):
        raise InputError(
            "The fit counted each row's own price, and one number cannot stand in for those. Only "
            "unit_cost, margin and contact_cost can change without a new fit."
        )
    before = _depths(old, model.arms)
    after = _depths(new, model.arms)
    if (moved := np.flatnonzero(np.abs(after - before) > _SAME_DEPTH)).size:
        arm = moved[0]
        raise InputError(
            f"Arm {model.arms[arm]!r} was tried at {before[arm]:.1%} off, and these prices make it "
            f"{after[arm]:.1%}. The response to that is not known: it takes a new experiment."
        )
    return [Diagnostic("same_depths")]


def _depths(amounts: dict[str, Given], arms: tuple[str, ...]) -> Array:
    """Return each arm's discount as a share of the regular price, for constant prices."""
    price = amounts["price"]
    paid = [
        price if paid_price is None else paid_price
        for paid_price in by_arm(amounts, "paid_price", arms)
    ]
    return 1 - np.array(paid, dtype=float) / (price or 1.0)
