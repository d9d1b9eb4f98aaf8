"""New prices for a fitted model, as far as its estimates still hold under them.

Costs change nothing that a customer sees, so any new number is valid. A price is part of the
treatment: the response was measured for one depth, and is not known for another.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hor_spark.errors import InputError, raise_all
from hor_spark.model.amounts import Given, amounts_in, by_arm, columns_of
from hor_spark.model.diagnostics import Diagnostic
from hor_spark.model.tree import FittedModel
from hor_spark.options import FitOptions
from hor_spark.options.support import conflicts, missing_amounts
from hor_spark.stats.cells import Array

_SAME_DEPTH = 0.005
_SEEN = ("price", "paid_price")


class Repriced(NamedTuple):
    choosing: dict[str, Given]  # the amounts that the fit's own figures are read with
    valuing: dict[str, Given]  # those of new rows, whose columns may have other names
    diagnostics: list[Diagnostic]


def repriced(model: FittedModel, prices: Mapping[str, object], has_rows: bool) -> Repriced:
    """Return the model's amounts with these in their place, or raise why that needs a new fit."""
    own = amounts_in(model.options) if model.reports.money else {}
    given = FitOptions.parse(prices).amounts
    valuing, choosing = own | given, dict(own)
    if given:
        as_fitted = {name: model.options[name] for name in ("goal", "effect")}
        options = FitOptions.parse(valuing | as_fitted).with_defaults(model.effect.defaults)
        raise_all(conflicts(options) + missing_amounts(options))
    for name, amount in given.items():
        if amount == own.get(name):
            continue
        if columns_of(amount) and not (has_rows and columns_of(own.get(name))):
            raise InputError(
                f"{name} names a column that the fit did not count, so the model cannot choose by "
                "it. Give a number, or fit again with that column."
            )
        if not columns_of(amount):
            choosing[name] = amount
    if choosing.get("quantity") != own.get("quantity"):
        raise InputError("Another quantity needs a new fit.")
    if not model.prices_by_row and any(map(columns_of, choosing.values())):
        raise InputError("This model has only its purchases' mean prices. Fit it again.")
    return Repriced(choosing, valuing, _on_prices(model, own, choosing))


def _on_prices(
    model: FittedModel, own: dict[str, Given], new: dict[str, Given]
) -> list[Diagnostic]:
    if all(own.get(name) == new.get(name) for name in _SEEN):
        return []
    if "price" not in own:
        return [Diagnostic("prices_taken_as_offered")]
    if any(columns_of(own.get(name)) for name in _SEEN):
        raise InputError(
            "The fit counted each row's own price, and one number cannot stand in for those. Only "
            "unit_cost and contact_cost can change without a new fit."
        )
    before, after = _depths(own, model.arms), _depths(new, model.arms)
    if (moved := np.flatnonzero(np.abs(after - before) > _SAME_DEPTH)).size:
        arm = moved[0]
        raise InputError(
            f"Arm {model.arms[arm]!r} was tried at {before[arm]:.1%} off, and these prices make it "
            f"{after[arm]:.1%}. The response to that is not known: it takes a new experiment."
        )
    return [Diagnostic("same_depths")]


def _depths(amounts: dict[str, Given], arms: tuple[str, ...]) -> Array:
    price = amounts["price"]
    paid = [price if own is None else own for own in by_arm(amounts, "paid_price", arms)]
    return 1 - np.array(paid, dtype=float) / (price or 1.0)
