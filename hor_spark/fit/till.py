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
from hor_spark.fit.encoding import Encoding
from hor_spark.fit.method import Method
from hor_spark.model.amounts import by_arm, columns_of, pricing_under, singles
from hor_spark.model.diagnostics import Diagnostics, Money, Remarks, doubt, remark
from hor_spark.nuisance.weights import LARGEST_WEIGHT
from hor_spark.options import FitOptions
from hor_spark.progress import step
from hor_spark.stats.cells import Array, divide
from hor_spark.stats.pricing import CONTACT, LISTED, UNITS, of_kinds

_BY_ARM = ("paid_price", "contact_cost")
_MANY_MISSING = 0.05  # of the rows that need an amount
_STANDARD_ERRORS, _LEAST_GAP = 4.0, 0.01  # from which the arms' regular prices count as different


def with_money(
    rows: PackedRows, encoding: Encoding, method: Method, columns: list[str]
) -> tuple[PackedRows, Remarks]:
    """Return the rows with their money. `columns` are those in the blocks' `amounts`."""
    options, effect = method.options, method.options.estimand
    pricing = pricing_under(vars(options), rows.arms)
    reader = AmountReader(_places(options, rows.arms, columns), rows.all.statistics.arms)
    largest = Amounts(*(_largest(options, name, rows) for name in Amounts._fields))
    kinds, remarks = pricing.kinds, Remarks()
    means = shares = np.zeros((len(largest), len(rows.arms)))
    money = Money(options.unit_cost is not None, {})
    if columns:
        job = AmountProfiler(reader, rows.total, max(largest))
        with step("Checking prices"):
            profile = job.read(rows.all.blocks.total(job))
        means, shares = _stand_ins(profile)
        profile = _of_needed(profile, options)
        if lacking := _without_prices(profile, options):
            if effect.is_money:
                raise InputError(f"{lacking} A profit needs them.")
            return rows, remark([f"{lacking} So decisions take no money into account."])
        money, remarks = _on_missing(profile, options)
        remarks += _on_signs(options, rows)
        if _differ_in_price(profile, encoding, method):
            kinds += () if effect.is_money else (LISTED,)
            remarks += doubt([_on_prices(options, evened=LISTED in kinds)])

    worth = of_kinds(pricing.worth, kinds) if effect.is_money else None
    rows.all.blocks.rewrite(
        RowAmounts(reader, kinds, Amounts(*means), Amounts(*shares), encoding.coding.origin, worth)
    )
    sizes = _sizes(kinds, largest, shares, rows, options)
    rows = replace(rows, money=sizes)
    if worth is not None:
        rows = replace(
            rows, all=rows.all.summing(terms=value_terms, largest_value=sizes.bound(worth))
        )
    return rows, remarks + Remarks(
        diagnostics=Diagnostics(money=money if options.amounts else None)
    )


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


def _on_signs(options: FitOptions, rows: PackedRows) -> Remarks:
    said = []
    for name, amount in options.amounts.items():
        for column in columns_of(amount):
            if (lowest := rows.extremes.get(ends_of(column), [0])[0]) >= 0:
                continue
            if name == "contact_cost":
                raise InputError(
                    f"contact_cost {column!r} holds {lowest:g}; it cannot be negative."
                )
            said.append(
                f"Warning: {name} {column!r} holds values down to {lowest:g}, which count as they "
                "are on purchases. If they stand for unknown, leave them null."
            )
    return doubt(said)


def _without_prices(profile: AmountProfile, options: FitOptions) -> str:
    """Return what is missing so wholly that no mean can stand in, if anything is."""
    needed, known = Amounts(*profile.needed.T), Amounts(*profile.known.T)
    if not known.price.any() or ((needed.paid_price > 0) & (known.paid_price == 0)).any():
        return "An arm has no purchase with both prices."
    if not known.quantity.any():
        raise InputError(f"quantity {options.quantity!r} is missing on every purchase.")
    if ((needed.contact_cost > 0) & (known.contact_cost == 0)).any():
        raise InputError("contact_cost is missing on every row of an arm.")
    return ""


def _stand_ins(profile: AmountProfile) -> tuple[Array, Array]:
    """Return the means and the shares of the regular price, as [amount, arm]."""
    by_arm_only = np.isin(Amounts._fields, _BY_ARM)

    def ratio(top: Array, bottom: Array) -> Array:
        pooled = divide(top.sum(axis=0), bottom.sum(axis=0), 0.0)
        return np.where(by_arm_only, divide(top, bottom, 0.0), pooled).T

    return ratio(profile.total, profile.known), ratio(profile.priced, profile.regular)


def _on_missing(profile: AmountProfile, options: FitOptions) -> tuple[Money, Remarks]:
    needed, known = profile.needed.sum(axis=0), profile.known.sum(axis=0)
    has_cost = options.unit_cost is not None and Amounts(*known).unit_cost > 0
    filled, remarks = {}, Remarks()
    for name, rows, having in zip(Amounts._fields, needed, known, strict=True):
        if not having and rows:
            remarks += remark(["No purchase has a unit_cost, so decisions are by revenue."])
        elif having < rows:
            filled[name] = guessed = round(rows - having)
            what = "rows" if name == "contact_cost" else "purchases"
            how = "take the others' mean"
            if name in ("paid_price", "unit_cost"):
                how += " share of the price"
            elif name == "price" and columns_of(options.paid_price):
                how = "get it from what was paid, at their arm's mean depth"
                guessed -= Amounts(*(profile.known - profile.both).sum(axis=0)).paid_price
                how += f", or on {guessed:,.0f} take the others' mean" if guessed else ""
            said = f"{name} is missing on {filled[name]:,} {what}, which {how}."
            if guessed > _MANY_MISSING * rows:
                remarks += doubt([f"Warning: {said} If theirs differs, the money is wrong."])
            else:
                remarks += remark([said])
    return Money(bool(has_cost), filled), remarks


def _differ_in_price(profile: AmountProfile, encoding: Encoding, method: Method) -> bool:
    """Return whether treated rows show other regular prices, bought or not, with no adjustment."""
    options = method.options
    adjusted = options.strata or options.confounders or options.weight or options.within
    if adjusted or method.design.hides_treatments or not columns_of(options.price):
        return False
    rows, total, squares = profile.listed.T
    if encoding.coding.fractional or rows.sum() < encoding.rows or not total.all():
        return False
    mean = total.sum() / encoding.rows
    variance = max(squares.sum() / encoding.rows - mean**2, 0) * (1 / rows[1:] + 1 / rows[0])
    gaps = np.abs(total[1:] / rows[1:] - total[0] / rows[0])
    # One filler on all unbought rows would part the arms too, by their purchase rates alone.
    unbought = divide(total - profile.total[:, 0], rows - profile.known[:, 0], 0.0)
    gaps = np.minimum(gaps, 2 * np.abs(unbought[1:] - unbought[0]))
    return bool((gaps > np.maximum(_STANDARD_ERRORS * variance**0.5, _LEAST_GAP * mean)).any())


def _on_prices(options: FitOptions, evened: bool) -> str:
    effect = (
        "Money is scaled to one mean price" if evened else "The money mixes that with the effect"
    )
    return (
        f"Warning: the arms differ in {options.price!r} on all rows, bought or not, so the "
        f"treatment went to other items. {effect}. Name the column under confounders."
    )
