"""Add the `money` column to packed rows, filling in missing prices and costs from means."""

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
from hor_spark.estimation.rows import MoneyBounds, PackedRows
from hor_spark.model.amounts import (
    amount_columns,
    by_arm,
    columns_of,
    has_cost,
    pricing_under,
    singles,
)
from hor_spark.model.diagnostics import CORRECTED, WITHHELD, Diagnostics, Outcome
from hor_spark.model.reports import Money
from hor_spark.nuisance.weights import LARGEST_WEIGHT
from hor_spark.options import FitOptions
from hor_spark.progress import step
from hor_spark.stats.cells import Array, divide
from hor_spark.stats.pricing import CONTACT, LISTED, UNITS, of_kinds

_BY_ARM = ("paid_price", "contact_cost")  # the amounts that depend on the arm
_MOST_MISSING = 0.5  # with a larger share of an amount filled in, the money is mostly a guess
_DEAREST_UNBOUGHT = 4  # times the dearest purchase: a higher price on an unbought row is capped
# Two arms' mean regular prices count as different only if their gap exceeds both of these.
_STANDARD_ERRORS = 4.0  # so that chance is no explanation
_LEAST_GAP = 0.01  # as a share of the mean price, so that the gap matters


def with_row_amounts(
    rows: PackedRows,
    options: FitOptions,
    origin: float,
    hides_treatments: bool,
    diagnostics: Diagnostics,
) -> PackedRows:
    """Write each row's `money` into the blocks, and return the rows with its `MoneyBounds`.

    `origin` is the offset that was subtracted from a numeric outcome. The rows are returned
    unchanged for a dose, which has no arms to value, and for a visit table in which an arm has no
    prices.
    """
    estimand = options.estimand
    if estimand.dose:
        return rows
    columns = amount_columns(options.amounts)
    pricing = pricing_under(vars(options), rows.arms)
    reader = AmountReader(_amount_places(options, rows.arms, columns), rows.all.statistics.arms)
    largest = Amounts(*(_largest(options, name, rows) for name in Amounts._fields))
    kinds = pricing.kinds
    money_report = Money(has_cost(vars(options)), {})
    means = shares = np.zeros((len(largest), len(rows.arms)))
    if columns:
        profiler = AmountProfiler(reader, rows.total, _DEAREST_UNBOUGHT * max(largest))
        with step("Checking prices"):
            profile = profiler.read(rows.all.blocks.total(profiler))
        means, shares = _stand_ins(profile)
        profile = _without_unneeded_paid_prices(profile, options)
        if _lacks_prices(profile, options):
            if estimand.is_money or not diagnostics.reports.funnel:  # a visit table names its own
                raise InputError(
                    "An arm has no purchase with both prices, so its money is unknown. Fill in "
                    "price and paid_price, or leave those options out."
                )
            diagnostics.add("no_prices")
            return rows
        money_report = _count_missing(profile, options, diagnostics)
        if not hides_treatments and _differ_in_price(profile, rows, options):
            kinds += () if estimand.is_money else (LISTED,)
            diagnostics.add("arms_differ_in_price", price=options.price, is_scaled=LISTED in kinds)
    if options.amounts:
        diagnostics.report(money=money_report)
    worth = of_kinds(pricing.worth, kinds) if estimand.is_money else None
    highest_listed = _DEAREST_UNBOUGHT * largest.price
    rows.all.blocks.rewrite(
        RowAmounts(reader, kinds, Amounts(*means), Amounts(*shares), origin, highest_listed, worth)
    )
    sizes = _money_sizes(kinds, largest, shares, rows, options)
    counter = rows.all
    if worth is not None:
        counter = counter.summing(terms=value_terms, largest_value=sizes.bound(worth))
    return replace(rows, all=counter, money=sizes)


def _amount_places(
    options: FitOptions, arms: tuple[str, ...], columns: list[str]
) -> Amounts[Places]:
    """Return where each amount comes from in each arm: a column's index, a constant, or None."""
    amounts = {"quantity": 1.0} | options.amounts
    places = []
    for name in Amounts._fields:
        sources = by_arm(amounts, name, arms)
        # An untreated purchase pays the regular price. Its paid price is still read, since that
        # can stand in for a missing regular price.
        if name not in _BY_ARM or (name == "paid_price" and isinstance(amounts.get(name), str)):
            sources[0] = sources[1]
        places.append(
            tuple(
                columns.index(source) if isinstance(source, str) else source for source in sources
            )
        )
    return Amounts(*places)


def _largest(options: FitOptions, name: str, rows: PackedRows) -> float:
    """Return the largest absolute value of the amount `name`, or 1 if it is absent or 0."""
    sizes = [
        max(map(abs, rows.extremes.get(ends_of(amount), [0])))
        if isinstance(amount, str)
        else amount
        for amount in singles(options.amounts.get(name))
    ]
    return max(sizes, default=0.0) or 1.0


def _money_sizes(
    kinds: tuple[str, ...],
    largest: Amounts[float],
    shares: Array,
    rows: PackedRows,
    options: FitOptions,
) -> MoneyBounds:
    """Return bounds on each kind of money in one row, and on a row's weight."""
    units = max(map(abs, rows.extremes.get("outcome", [1]))) * largest.quantity
    price = max(largest.paid_price, largest.unit_cost, largest.price * max(abs(shares).max(), 1))
    bounds = {
        UNITS: units,
        CONTACT: largest.contact_cost,
        LISTED: _DEAREST_UNBOUGHT * largest.price,
    }
    weight = rows.extremes.get("weight", (1, 1))[1] * (
        LARGEST_WEIGHT if options.weighted_confounders else 1
    )
    return MoneyBounds(kinds, tuple(bounds.get(kind, units * price) for kind in kinds), weight)


def _without_unneeded_paid_prices(profile: AmountProfile, options: FitOptions) -> AmountProfile:
    """Return the profile without counting untreated purchases' paid prices as missing.

    Those purchases pay the regular price, so they do not need a `paid_price` column.
    """
    needed = profile.needed.copy()
    paid = Amounts._fields.index("paid_price")
    if isinstance(options.paid_price, str):
        needed[0, paid] = profile.known[0, paid]
    return profile._replace(needed=needed)


def _lacks_prices(profile: AmountProfile, options: FitOptions) -> bool:
    """Return whether no purchase has a regular price, or some arm's purchases have no paid price.

    Raise `InputError` if the quantity, or an arm's contact cost, is missing everywhere.
    """
    needed = Amounts(*profile.needed.T)
    known = Amounts(*profile.known.T)
    if not known.price.any() or ((needed.paid_price > 0) & (known.paid_price == 0)).any():
        return True
    if not known.quantity.any():
        raise InputError(f"quantity {options.quantity!r} is missing on every purchase.")
    if ((needed.contact_cost > 0) & (known.contact_cost == 0)).any():
        raise InputError("contact_cost is missing on every row of an arm.")
    return False


def _stand_ins(profile: AmountProfile) -> tuple[Array, Array]:
    """Return each amount's mean, and its ratio to the regular price, both as [amount, arm].

    They are used to fill in missing values. Amounts not in `_BY_ARM` are pooled over the arms.
    """
    by_arm_only = np.isin(Amounts._fields, _BY_ARM)

    def ratio(top: Array, bottom: Array) -> Array:
        pooled = divide(top.sum(axis=0), bottom.sum(axis=0), 0.0)
        return np.where(by_arm_only, divide(top, bottom, 0.0), pooled).T

    return ratio(profile.total, profile.known), ratio(profile.priced, profile.regular)


def _count_missing(profile: AmountProfile, options: FitOptions, diagnostics: Diagnostics) -> Money:
    """Return the `Money` report of how many rows lack each amount, and add diagnostics."""
    needed = profile.needed.sum(axis=0)
    known = profile.known.sum(axis=0)
    filled = {}
    for name, needing, having in zip(Amounts._fields, needed, known, strict=True):
        if not having and needing:
            raise InputError(
                f"{name} {getattr(options, name)!r} is missing on every purchase. Fill it in, or "
                "leave the option out for decisions by revenue."
            )
        if having < needing:
            filled[name], by_mean = round(needing - having), None
            if name == "price" and columns_of(options.paid_price):
                from_paid = Amounts(*(profile.known - profile.both).sum(axis=0)).paid_price
                by_mean = round(filled[name] - from_paid)
            is_most = (filled[name] if by_mean is None else by_mean) > _MOST_MISSING * needing
            outcome: Outcome = WITHHELD if is_most else CORRECTED
            diagnostics.add(
                "missing_amounts", outcome, option=name, rows=filled[name], by_mean=by_mean
            )
    return Money(has_cost(vars(options)), filled)


def _differ_in_price(profile: AmountProfile, rows: PackedRows, options: FitOptions) -> bool:
    """Return whether a treated arm's mean regular price clearly differs from the control's.

    All rows count, bought or not. The answer is False unless every row has a regular price and a
    known arm, and False if the fit already adjusts by strata, confounders, weights or `within`.
    """
    adjusted = options.strata or options.confounders or options.weight or options.within
    if adjusted or not columns_of(options.price):
        return False
    all_rows = rows.total
    is_probability = rows.all.statistics.treated is not None
    priced_rows, total, squares = profile.listed.T
    if is_probability or priced_rows.sum() < all_rows or not total.all():
        return False
    mean = total.sum() / all_rows
    variance = max(squares.sum() / all_rows - mean**2, 0) * (
        1 / priced_rows[1:] + 1 / priced_rows[0]
    )
    gaps = np.abs(total[1:] / priced_rows[1:] - total[0] / priced_rows[0])
    # A placeholder price on all unbought rows would make the arms differ through their purchase
    # rates alone, so the unbought rows' prices must differ too.
    unbought_means = divide(total - profile.total[:, 0], priced_rows - profile.known[:, 0], 0.0)
    gaps = np.minimum(gaps, 2 * np.abs(unbought_means[1:] - unbought_means[0]))
    return bool((gaps > np.maximum(_STANDARD_ERRORS * variance**0.5, _LEAST_GAP * mean)).any())
