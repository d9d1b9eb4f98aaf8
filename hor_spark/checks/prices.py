"""Checks that prices, costs and depths mean what their options say."""

from functools import partial

import numpy as np
import pyarrow as pa

from hor_spark.checks.facts import (
    Finding,
    ModelFacts,
    ProfileFacts,
    SampleFacts,
    TableFacts,
    corrected,
    noted,
    withheld,
)
from hor_spark.designs.columns import derives_depth
from hor_spark.engine.magnitudes import Watched
from hor_spark.engine.profile import amount_values, outcome_values
from hor_spark.errors import InputError
from hor_spark.estimation.money.purchases import SAME_DEPTH
from hor_spark.model.amounts import columns_of
from hor_spark.model.values import floats
from hor_spark.options import FitOptions
from hor_spark.policy.decisions import decisions_by_arm
from hor_spark.stats.cells import Array, divide

_CLEARLY = 1.6  # so many half-widths of a 95% interval are over three standard errors
_SAME_SCALE = 0.02  # a share off of 5% is already this much below its log ratio


def depth_from_prices(facts: TableFacts) -> Finding | None:
    """Work out each purchase's depth from its two prices, if the table has no such column."""
    options, attempt = facts.options, facts.attempt
    if attempt.has("derived_depth") or not derives_depth(options, facts.source.schema):
        return None
    assert options.depth and options.treatment
    columns = (options.treatment, *columns_of(options.price), *columns_of(options.paid_price))
    prices = options.price, options.paid_price
    depths = partial(_depths, options.treatment, *prices)  # type: ignore[arg-type]
    repairs = attempt.repairs.deriving(options.depth, depths, *columns)
    return corrected("derived_depth", attempt.changed(repairs=repairs))


def _depths(treatment: str, price: float | str, paid_price: str, chunk: pa.Table) -> pa.Array:
    """Return log(price/paid_price). A purchase at full price needs neither of the two."""
    discounted = outcome_values(chunk[treatment])
    depths = _log_ratios(price, paid_price, chunk)
    depths = np.where((discounted == 0) & np.isnan(depths), 0.0, depths)
    return pa.array(np.where(np.isnan(discounted), np.nan, depths))


def _log_ratios(price: float | str, paid_price: str, chunk: pa.Table) -> Array:
    ratios = divide(amount_values(chunk, price), floats(chunk[paid_price]))
    return np.log(np.where(ratios > 0, ratios, np.nan))


def depth_disagrees(facts: SampleFacts) -> None:
    """Refuse a column of depths that is not the log ratio of the two prices."""
    options = facts.options
    if not (options.depth and options.price is not None and isinstance(options.paid_price, str)):
        return
    table = facts.sample.table
    derived = _log_ratios(options.price, options.paid_price, table)
    ratios = divide(floats(table[options.depth]), np.where(derived > 0.01, derived, 0.0))
    ratios = ratios[~np.isnan(ratios)]
    if len(ratios) and abs(np.median(ratios) - 1) > _SAME_SCALE:
        raise InputError(
            f"depth {options.depth!r} is typically {np.median(ratios):.3g} times log(price/"
            "paid_price), which it must equal: 20% off is 0.223, and not 0.2. Drop the column, and "
            "the depth follows from the two prices."
        )


def empty_amounts(facts: ProfileFacts) -> None:
    """Refuse a price or a cost that no purchase has. A visit table names its prices by itself."""
    options = facts.options
    names = ("unit_cost",) if facts.diagnostics.reports.funnel else ("price", "unit_cost")
    has_purchases = any(outcome not in (None, "0") for _, outcome in facts.profile.pairs)
    for name in names if has_purchases and options.estimand.dose else ():
        for column in columns_of(options.amounts.get(name)):
            if not facts.profile.magnitudes[Watched(column, True)].rows:
                raise InputError(
                    f"{name} {column!r} is missing on every purchase. Fill it in, or leave the "
                    "option out."
                )


def negative_quantities(facts: SampleFacts) -> Finding | None:
    """Refuse a negative cost of contact. Note negative quantities, which count as returns."""
    options, magnitudes = facts.options, facts.profile.magnitudes
    for column in columns_of(options.contact_cost):
        if (lowest := magnitudes[Watched(column, False)].lowest) < 0:
            raise InputError(f"contact_cost {column!r} holds {lowest:g}; it cannot be negative.")
    for column in columns_of(options.quantity):
        if (lowest := magnitudes[Watched(column, True)].lowest) < 0:
            return noted("negative_quantity", column=column, lowest=float(lowest))
    return None


def swapped_prices(facts: ModelFacts) -> Finding | None:
    """Refuse prices that look swapped, and note what may be a real rise in price.

    They look swapped if the regular one follows the arm, or if those who pay more clearly buy more.
    """
    model, rises = facts.model, []
    for decision in decisions_by_arm(model, model.nodes[0]) if model.reports.money else ():
        prices, (extra, low, _) = decision.prices, decision.extra_purchases.values
        if not prices or prices.paid <= prices.regular * (1 + SAME_DEPTH):
            continue
        rises.append(rise := prices.paid / (prices.regular or 1) - 1)
        untreated = prices.untreated or prices.regular
        follows_arm = abs(untreated - prices.paid) < (untreated - prices.regular) / 2
        if follows_arm or extra > _CLEARLY * (extra - low) > 0:
            sign = "what untreated purchases paid" if follows_arm else "and yet clearly buy more"
            raise InputError(
                f"price and paid_price look swapped: treated rows pay {rise:.1%} above their "
                f"regular price, {'which is ' * follows_arm}{sign}. price is the regular one. If "
                "a dearer offer really sells better, leave the prices out, and fit each row's "
                "profit as the outcome, with effect='difference'."
            )
    return noted("paid_above_regular", share=max(rises)) if rises else None


def no_discount(facts: ModelFacts) -> Finding | None:
    """Refuse prices by which treating costs nothing in any arm, and note it of some arms."""
    options: FitOptions = facts.options
    if options.paid_price is None or options.contact_cost is not None:
        return None
    prices = [effect.prices for effect in facts.model.nodes[0].effects if effect.prices]
    are_free = [abs(own.paid - own.regular) <= SAME_DEPTH * own.regular for own in prices]
    if are_free and all(are_free):
        if facts.model.reports.funnel:  # a visit table names its prices by itself
            return withheld("no_discount_seen")
        raise InputError(
            "paid_price equals price on the treated purchases, so treating would cost nothing. "
            "Name the price after the discount, or set contact_cost, which may be 0."
        )
    return noted("no_discount_seen") if any(are_free) else None
