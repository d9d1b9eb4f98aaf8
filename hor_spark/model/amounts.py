"""Prices and costs as options give them: a number, a column, or one of those for each arm."""

from collections.abc import Mapping, Sequence
from typing import Any

from hor_spark.errors import InputError, listing, suggestion
from hor_spark.model.spellings import as_flag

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
