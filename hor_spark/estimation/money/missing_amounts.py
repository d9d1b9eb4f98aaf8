"""Giving packed rows their money, with means in place of the amounts that they lack."""

from dataclasses import replace

import numpy as np

from hor_spark.engine.profile import ends_of
from hor_spark.errors import InputError
from hor_spark.estimation.money.row_amounts import (
    AmountProfile,
    AmountProfiler,
    AmountReader,
    Amounts,
    Places,
    RowAmounts,
    value_terms,
)
from hor_spark.estimation.rows import MoneySizes, PackedRows
from hor_spark.model.amounts import amount_columns, by_arm, columns_of, pricing_under, singles
from hor_spark.model.diagnostics import Diagnostics
from hor_spark.model.reports import Money
from hor_spark.nuisance.weights import LARGEST_WEIGHT
from hor_spark.options import FitOptions
from hor_spark.progress import step
from hor_spark.stats.cells import Array, divide
from hor_spark.stats.pricing import CONTACT, LISTED, UNITS, of_kinds

_BY_ARM = ("paid_price", "contact_cost")
_MANY_MISSING = 0.05  # of the rows that need an amount
_STANDARD_ERRORS, _LEAST_GAP = 4.0, 0.01  # from which the arms' regular prices count as different


def with_row_amounts(
    rows: PackedRows,
    options: FitOptions,
    origin: float,
    hides_treatments: bool,
    diagnostics: Diagnostics,
) -> PackedRows:
    """Return the rows with their `money`. `origin` is that of a numeric outcome.

    A dose has no arms to value, so its rows stay as they are.
    """
    effect = options.estimand
    if effect.dose:
        return rows
    columns, pricing = amount_columns(options.amounts), pricing_under(vars(options), rows.arms)
    reader = AmountReader(_places(options, rows.arms, columns), rows.all.statistics.arms)
    largest = Amounts(*(_largest(options, name, rows) for name in Amounts._fields))
    kinds, money = pricing.kinds, Money(options.unit_cost is not None, {})
    means = shares = np.zeros((len(largest), len(rows.arms)))
    if columns:
        profiler = AmountProfiler(reader, rows.total, max(largest))
        with step("Checking prices"):
            profile = profiler.read(rows.all.blocks.total(profiler))
        means, shares = _stand_ins(profile)
        profile = _of_needed(profile, options)
        if _lacks_prices(profile, options):
            if effect.is_money:
                raise InputError("An arm has no purchase with both prices. A profit needs them.")
            diagnostics.add("no_prices")
            return rows
        money = _count_missing(profile, options, diagnostics)
        _check_signs(options, rows, diagnostics)
        if not hides_treatments and _differ_in_price(profile, rows, options):
            kinds += () if effect.is_money else (LISTED,)
            diagnostics.add("arms_differ_in_price", price=options.price, is_scaled=LISTED in kinds)
    if options.amounts:
        diagnostics.report(money=money)
    worth = of_kinds(pricing.worth, kinds) if effect.is_money else None
    rows.all.blocks.rewrite(
        RowAmounts(reader, kinds, Amounts(*means), Amounts(*shares), origin, worth)
    )
    sizes, counter = _sizes(kinds, largest, shares, rows, options), rows.all
    if worth is not None:
        counter = counter.summing(terms=value_terms, largest_value=sizes.bound(worth))
    return replace(rows, all=counter, money=sizes)


def _places(options: FitOptions, arms: tuple[str, ...], columns: list[str]) -> Amounts[Places]:
    amounts, found = {"quantity": 1.0} | options.amounts, []
    for name in Amounts._fields:
        own = by_arm(amounts, name, arms)
        # An untreated purchase pays the regular price, but may tell a missing one by what it paid.
        if name not in _BY_ARM or (name == "paid_price" and isinstance(amounts.get(name), str)):
            own[0] = own[1]
        found.append(tuple(columns.index(a) if isinstance(a, str) else a for a in own))
    return Amounts(*found)


def _largest(options: FitOptions, name: str, rows: PackedRows) -> float:
    sizes = [
        max(map(abs, rows.extremes.get(ends_of(own), [0]))) if isinstance(own, str) else own
        for own in singles(options.amounts.get(name))
    ]
    return max(sizes, default=0.0) or 1.0


def _sizes(
    kinds: tuple[str, ...],
    largest: Amounts[float],
    shares: Array,
    rows: PackedRows,
    options: FitOptions,
) -> MoneySizes:
    units = max(map(abs, rows.extremes.get("outcome", [1]))) * largest.quantity
    price = max(largest.paid_price, largest.unit_cost, largest.price * max(abs(shares).max(), 1))
    own = {UNITS: units, CONTACT: largest.contact_cost, LISTED: largest.price}
    weight = rows.extremes.get("weight", (1, 1))[1] * (LARGEST_WEIGHT if options.confounders else 1)
    return MoneySizes(kinds, tuple(own.get(kind, units * price) for kind in kinds), weight)


def _of_needed(profile: AmountProfile, options: FitOptions) -> AmountProfile:
    """Return the survey, in which untreated purchases lack no paid price that they do not need."""
    needed, paid = profile.needed.copy(), Amounts._fields.index("paid_price")
    if isinstance(options.paid_price, str):
        needed[0, paid] = profile.known[0, paid]
    return profile._replace(needed=needed)


def _check_signs(options: FitOptions, rows: PackedRows, diagnostics: Diagnostics) -> None:
    for name, amount in options.amounts.items():
        for column in columns_of(amount):
            if (lowest := rows.extremes.get(ends_of(column), [0])[0]) >= 0:
                continue
            if name == "contact_cost":
                raise InputError(
                    f"contact_cost {column!r} holds {lowest:g}; it cannot be negative."
                )
            diagnostics.add("negative_amount", option=name, column=column, lowest=lowest)


def _lacks_prices(profile: AmountProfile, options: FitOptions) -> bool:
    """Return whether an arm has no prices at all. Lacking any other amount so is an error."""
    needed, known = Amounts(*profile.needed.T), Amounts(*profile.known.T)
    if not known.price.any() or ((needed.paid_price > 0) & (known.paid_price == 0)).any():
        return True
    if not known.quantity.any():
        raise InputError(f"quantity {options.quantity!r} is missing on every purchase.")
    if ((needed.contact_cost > 0) & (known.contact_cost == 0)).any():
        raise InputError("contact_cost is missing on every row of an arm.")
    return False


def _stand_ins(profile: AmountProfile) -> tuple[Array, Array]:
    """Return the means and the shares of the regular price, as [amount, arm]."""
    by_arm_only = np.isin(Amounts._fields, _BY_ARM)

    def ratio(top: Array, bottom: Array) -> Array:
        pooled = divide(top.sum(axis=0), bottom.sum(axis=0), 0.0)
        return np.where(by_arm_only, divide(top, bottom, 0.0), pooled).T

    return ratio(profile.total, profile.known), ratio(profile.priced, profile.regular)


def _count_missing(profile: AmountProfile, options: FitOptions, diagnostics: Diagnostics) -> Money:
    """Return how many rows lack each amount, and note what stands in for it."""
    needed, known = profile.needed.sum(axis=0), profile.known.sum(axis=0)
    filled = {}
    for name, rows, having in zip(Amounts._fields, needed, known, strict=True):
        if not having and rows:
            diagnostics.add("no_unit_cost")
        elif having < rows:
            filled[name], by_mean = round(rows - having), None
            if name == "price" and columns_of(options.paid_price):
                from_paid = Amounts(*(profile.known - profile.both).sum(axis=0)).paid_price
                by_mean = round(filled[name] - from_paid)
            is_many = (filled[name] if by_mean is None else by_mean) > _MANY_MISSING * rows
            code = "many_amounts_filled_in" if is_many else "amounts_filled_in"
            diagnostics.add(code, option=name, rows=filled[name], by_mean=by_mean)
    return Money(bool(options.unit_cost is not None and Amounts(*known).unit_cost > 0), filled)


def _differ_in_price(profile: AmountProfile, rows: PackedRows, options: FitOptions) -> bool:
    """Return whether treated rows show other regular prices, bought or not, with no adjustment."""
    adjusted = options.strata or options.confounders or options.weight or options.within
    if adjusted or not columns_of(options.price):
        return False
    all_rows, is_probability = rows.total, rows.all.statistics.treated is not None
    priced, total, squares = profile.listed.T
    if is_probability or priced.sum() < all_rows or not total.all():
        return False
    mean = total.sum() / all_rows
    variance = max(squares.sum() / all_rows - mean**2, 0) * (1 / priced[1:] + 1 / priced[0])
    gaps = np.abs(total[1:] / priced[1:] - total[0] / priced[0])
    # One filler on all unbought rows would part the arms too, by their purchase rates alone.
    unbought = divide(total - profile.total[:, 0], priced - profile.known[:, 0], 0.0)
    gaps = np.minimum(gaps, 2 * np.abs(unbought[1:] - unbought[0]))
    return bool((gaps > np.maximum(_STANDARD_ERRORS * variance**0.5, _LEAST_GAP * mean)).any())
