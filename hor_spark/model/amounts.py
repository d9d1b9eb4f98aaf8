"""Prices and costs as options give them: a number, a column, or one of those for each arm."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hor_spark.errors import InputError, listing, suggestion
from hor_spark.model.spellings import as_flag
from hor_spark.stats.cells import Array
from hor_spark.stats.pricing import CONTACT, COST, KINDS, PAID, REGULAR, UNITS, Pricing

AMOUNTS = ("price", "paid_price", "unit_cost", "quantity", "contact_cost", "margin")
COSTS = ("unit_cost", "margin")  # the two ways to say what goods cost
# The amounts of a dose, whose money always has one sum of each kind.
DOSE_AMOUNTS = {"price": REGULAR, "paid_price": PAID, "unit_cost": COST, "margin": None}

LARGEST = 1e30  # the limit on amounts, outcomes and weights, whose fourth powers must stay finite

Single = float | str  # a number, or the name of a column
Given = Single | dict[str, Single]  # one value for all treated arms, or one for each arm


def amounts_in(options: Mapping[str, Any]) -> dict[str, Given]:
    """Return the price, cost and quantity options that are set, keyed by option name."""
    return {name: options[name] for name in AMOUNTS if options.get(name) is not None}


def has_cost(options: Mapping[str, Any]) -> bool:
    """Return whether the options say what goods cost, so that decisions go by profit."""
    return any(options.get(name) is not None for name in COSTS)


def singles(amount: Given | None) -> list[Single]:
    """Return one option's numbers and column names as a list, which is empty if it is not set."""
    return [] if amount is None else list(amount.values()) if isinstance(amount, dict) else [amount]


def columns_of(amount: Given | None) -> list[str]:
    """Return the distinct column names in one price or cost option."""
    return list(dict.fromkeys(single for single in singles(amount) if isinstance(single, str)))


def amount_columns(amounts: Mapping[str, Given]) -> list[str]:
    """Return the columns that these options name, each once."""
    return list(dict.fromkeys(name for amount in amounts.values() for name in columns_of(amount)))


def by_arm(amounts: Mapping[str, Given], name: str, arms: Sequence[str]) -> list[Single | None]:
    """Return the value of the option `name` for each arm, with the control first.

    A single value applies to all treated arms. The control gets None, unless the option is a
    mapping that names it.
    """
    amount = amounts.get(name)
    if not isinstance(amount, dict):
        return [None, *[amount] * (len(arms) - 1)]
    value_by_arm = {_arm_named(key, name, arms): single for key, single in amount.items()}
    if len(value_by_arm) < len(amount):
        raise InputError(f"{name} names one arm twice: {listing(list(amount))}.")
    if missing_arms := [arm for arm in arms[1:] if arm not in value_by_arm]:
        raise InputError(
            f"{name} has no value for {listing(missing_arms)}. Each treated arm needs one."
        )
    return [value_by_arm.get(arm) for arm in arms]


def _arm_named(key: str, name: str, arms: Sequence[str]) -> str:
    """Return the arm that a key of the option `name` means: "1.0" and "yes" can both mean "1"."""
    key = key.strip()
    for spelling in (key, key.removesuffix(".0"), str(as_flag(key))):
        if spelling in arms:
            return spelling
    raise InputError(
        f"{name} names {key!r}, which is not one of the arms {listing(arms, 50)}. "
        + suggestion(key, arms)
    )


def goal_sign(options: Mapping[str, Any]) -> int:
    """Return 1 where more of the outcome is better, and −1 for a harm."""
    return -1 if options.get("goal") == "lower" else 1


def pricing_under(options: Mapping[str, Any], arms: Sequence[str]) -> Pricing:
    """Return the `Pricing` that the options' prices and costs define for these arms.

    Without a price, one unit of the outcome is worth 1, or −1 if the goal is to lower it.
    """
    amounts = amounts_in(options)
    regular = _coefficients(options.get("price"), REGULAR, default=goal_sign(options))
    paid = [
        regular if amount is None else _coefficients(amount, PAID)
        for amount in by_arm(amounts, "paid_price", arms)
    ]
    contacts = by_arm(amounts, "contact_cost", arms)
    cost = _coefficients(options.get("unit_cost"), COST)
    if (margin := options.get("margin")) is not None:
        cost = (1 - margin) * regular
    return Pricing(
        regular=np.tile(regular, (len(arms), 1)),
        paid=np.array(paid),
        cost=np.tile(cost, (len(arms), 1)),
        contact=np.outer([isinstance(amount, str) for amount in contacts], _unit_vector(CONTACT)),
        flat_contact=np.array(
            [0.0 if isinstance(amount, str) else amount or 0.0 for amount in contacts]
        ),
    )


def _unit_vector(kind: str) -> Array:
    """Return coefficients [kind] that are 1 for this kind of sum, and 0 for the other `KINDS`."""
    return np.eye(len(KINDS))[KINDS.index(kind)]


def _coefficients(amount: Single | None, kind: str, default: float = 0.0) -> Array:
    """Return an amount as coefficients [kind] on the sums in `KINDS`.

    A column has its own sum, `kind`, which gets the coefficient 1. A number is the coefficient on
    the units sold.
    """
    if isinstance(amount, str):
        return _unit_vector(kind)
    return _unit_vector(UNITS) * (default if amount is None else amount)
