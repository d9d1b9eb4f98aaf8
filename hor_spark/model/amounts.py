"""Prices and costs as options give them: a number, a column, or one of those for each arm."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hor_spark.errors import InputError, listing, suggestion
from hor_spark.model.spellings import as_flag
from hor_spark.stats.cells import Array
from hor_spark.stats.pricing import CONTACT, COST, KINDS, PAID, REGULAR, UNITS, Pricing

AMOUNTS = ("price", "paid_price", "unit_cost", "quantity", "contact_cost")

LARGEST = 1e30  # of an amount, an outcome or a weight, whose fourth powers must stay finite

Single = float | str
Given = Single | dict[str, Single]


def amounts_in(options: Mapping[str, Any]) -> dict[str, Given]:
    """Return those that the stated or stored options give, by their names."""
    return {name: options[name] for name in AMOUNTS if options.get(name) is not None}


def singles(amount: Given | None) -> list[Single]:
    """Return the numbers and columns that one option holds."""
    return [] if amount is None else list(amount.values()) if isinstance(amount, dict) else [amount]


def columns_of(amount: Given | None) -> list[str]:
    return list(dict.fromkeys(own for own in singles(amount) if isinstance(own, str)))


def amount_columns(amounts: Mapping[str, Given]) -> list[str]:
    """Return the columns that these options name, each once."""
    return list(dict.fromkeys(name for amount in amounts.values() for name in columns_of(amount)))


def by_arm(amounts: Mapping[str, Given], name: str, arms: Sequence[str]) -> list[Single | None]:
    """Return an option's value in each arm. The control has one only if a mapping names it."""
    amount = amounts.get(name)
    if not isinstance(amount, dict):
        return [None, *[amount] * (len(arms) - 1)]
    found = {_arm_named(key, name, arms): own for key, own in amount.items()}
    if len(found) < len(amount):
        raise InputError(f"{name} names one arm twice: {listing(list(amount))}.")
    if lacking := [arm for arm in arms[1:] if arm not in found]:
        raise InputError(f"{name} has no value for {listing(lacking)}. Each treated arm needs one.")
    return [found.get(arm) for arm in arms]


def _arm_named(key: str, name: str, arms: Sequence[str]) -> str:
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
