"""From a fit's prices, stated or stored, to its tariff."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hor_spark.model.amounts import Single, amounts_in, by_arm
from hor_spark.stats.cells import Array
from hor_spark.stats.pricing import CONTACT, COST, KINDS, PAID, REGULAR, UNITS, Pricing


def goal_sign(options: Mapping[str, Any]) -> int:
    """Return 1 where more of the outcome is better, and −1 for a harm."""
    return -1 if options.get("goal") == "lower" else 1


def pricing_under(options: Mapping[str, Any], arms: Sequence[str]) -> Pricing:
    """Return the tariff. Without a price, a unit of the outcome is worth 1, and of a harm −1."""
    amounts = amounts_in(options)
    regular = _coefficients(options.get("price"), REGULAR, default=goal_sign(options))
    paid = [
        regular if own is None else _coefficients(own, PAID)
        for own in by_arm(amounts, "paid_price", arms)
    ]
    contacts = by_arm(amounts, "contact_cost", arms)
    return Pricing(
        regular=np.tile(regular, (len(arms), 1)),
        paid=np.array(paid),
        cost=np.tile(_coefficients(options.get("unit_cost"), COST), (len(arms), 1)),
        contact=np.outer([isinstance(own, str) for own in contacts], _only(CONTACT)),
        flat_contact=np.array([0.0 if isinstance(own, str) else own or 0.0 for own in contacts]),
    )


def _only(kind: str) -> Array:
    return np.eye(len(KINDS))[KINDS.index(kind)]


def _coefficients(amount: Single | None, kind: str, default: float = 0.0) -> Array:
    if isinstance(amount, str):
        return _only(kind)
    return _only(UNITS) * (default if amount is None else amount)
