"""The check for values such as a cost of 99999, or −1 for unknown, which would decide a sum."""

import re
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from hor_spark.checks.facts import Finding, ProfileFacts, corrected
from hor_spark.designs.columns import watched_columns
from hor_spark.engine.magnitudes import Magnitudes, Watched
from hor_spark.engine.repairs import RowMask
from hor_spark.errors import InputError
from hor_spark.model.amounts import singles
from hor_spark.model.values import floats
from hor_spark.stats.cells import Array

FEW = 0.02  # up to this share of a column's values may be counted as missing
_GAP = 8.0  # a wild value is so many times the next one. A long tail has no such gap.
_RARE = 0.001  # if nothing else shows it wrong, a value beyond the gap is wild only if this rare,
_RARE_ROWS = 3  # or on so few rows
_COST_OVER_PRICE = 16.0
_DEAREST_NINES = 1_000  # 999 and 99.99 are usual prices, and 9999 is rather a placeholder
_PRICES = ("price", "paid_price", "unit_cost")
_PLACEHOLDER = re.compile(r"-1|-9+|9{3,}(\.9+)?|99\.99+")


class _Wild(NamedTuple):
    """The values that cannot be right: magnitudes below `low` or from `high`, or negative ones."""

    low: float = 0.0
    high: float = np.inf
    negative: bool = False


def wild_values(facts: ProfileFacts) -> Finding | None:
    """Count a few wild values in a column as missing, and refuse many."""
    attempt = facts.attempt
    for option, watched in watched_columns(facts.options):
        sizes = facts.profile.magnitudes.get(watched)
        if not (sizes and sizes.rows) or not (wild := _find_wild(facts, option, watched, sizes)):
            continue
        rows = round(sizes.negative if wild.negative else sizes.beyond(wild.low, wild.high))
        is_high = wild.high < np.inf
        example = sizes.lowest if wild.negative else sizes.least_positive
        example = max(sizes.lowest, sizes.highest, key=abs) if is_high else example
        is_ratio = watched.per != 1 and not wild.negative
        what = "far too large for their rows" if is_ratio else f"such as {example:g}"
        what = "below 0" if watched.per != 1 and wild.negative else what
        if rows > max(FEW * sizes.rows, 1):
            raise InputError(
                f"{option} column {watched.column!r} holds {rows:,} values {what}, which is "
                f"{rows / sizes.rows:.0%} of those in use. If they stand for unknown, leave them "
                "null. If they are in another unit, convert them."
            )
        reads = [watched.column, *[watched.per] * isinstance(watched.per, str)]
        is_wild = partial(_is_wild, watched, wild)
        if option == "treatment" and not watched.on_purchases:  # a null would look like an audit's
            repairs = attempt.repairs.leaving_out("a wild treatment", is_wild, watched.column)
        else:
            tamed = partial(_without, watched.column, is_wild)
            repairs = attempt.repairs.replacing(watched.column, tamed, *map(str, reads))
        values = {"option": option, "column": watched.column, "rows": rows, "what": what}
        return corrected("wild_values", attempt.changed(repairs=repairs), **values)
    return None


def _is_wild(watched: Watched, wild: _Wild, chunk: pa.Table) -> Array:
    if wild.negative:
        return floats(chunk[watched.column]) < 0
    sizes = np.abs(watched.values(chunk))
    return ((sizes > 0) & (sizes < wild.low)) | (sizes >= wild.high)


def _without(column: str, is_wild: RowMask, chunk: pa.Table) -> pa.Array:
    return pa.array(floats(chunk[column]), mask=is_wild(chunk))


def _find_wild(
    facts: ProfileFacts, option: str, watched: Watched, sizes: Magnitudes
) -> _Wild | None:
    """Return one kind of wild values that the column has, or None."""
    if sizes.negative and (option in (*_PRICES, "exposure") or _is_unknown_marker(option, sizes)):
        return _Wild(negative=True)
    if option == "unit_cost" and watched.per != 1:
        return _Wild(high=_COST_OVER_PRICE) if sizes.highest >= _COST_OVER_PRICE else None
    low, high = sizes.fences(_GAP)
    others = _other_prices(facts, option) if option in _PRICES else {}
    # A price and the price paid are alike on every row, so each shows when the other is wrong.
    has_twin = bool(others) and others.keys() != {"unit_cost"}

    def is_rare(rows: float) -> bool:
        return rows <= min(max(_RARE * sizes.rows, _RARE_ROWS), FEW * sizes.rows)

    if above := sizes.beyond(0, high):
        furthest = max(sizes.lowest, sizes.highest, key=abs)
        is_placeholder = _PLACEHOLDER.fullmatch(f"{furthest:.12g}")
        if option in _PRICES[:2] and furthest < _DEAREST_NINES:
            is_placeholder = None
        is_real = any(highest >= high / 4 for _, highest in others.values())
        if option == "price" and _costs_that_stay_behind(facts) >= above / 2:
            is_real = False  # the price paid is in the same wrong unit
        if not is_real and (
            is_placeholder or has_twin or (is_rare(above) and option != "quantity")
        ):
            return _Wild(high=high)
    if option == "price" and (below := sizes.beyond(low, np.inf)):
        is_real = not others or any(lowest <= 2 * low for lowest, _ in others.values())
        if not is_real and (has_twin or is_rare(below)):
            return _Wild(low=low)
    return None


def _costs_that_stay_behind(facts: ProfileFacts) -> float:
    """Return how many purchases have a far smaller share of cost in their price than the others."""
    cost, price = facts.options.unit_cost, facts.options.price
    if not (isinstance(cost, str) and isinstance(price, str)):
        return 0.0
    shares = facts.profile.magnitudes[Watched(cost, True, per=price)]
    return shares.beyond(shares.fences(_GAP)[0], np.inf)


def _is_unknown_marker(option: str, sizes: Magnitudes) -> bool:
    """Return whether a dose's only negative value is one such as −1, beyond all its others."""
    marker = sizes.lowest
    is_alone = marker == sizes.highest_negative and 0 < 1.5 * sizes.highest <= -marker
    is_dose = option in ("treatment", "depth", "instrument")
    return is_dose and is_alone and bool(_PLACEHOLDER.fullmatch(f"{marker:.12g}"))


def _other_prices(facts: ProfileFacts, option: str) -> dict[str, tuple[float, float]]:
    """Return the least positive value and the highest one of the other prices and the cost."""
    ends = {}
    for other in _PRICES:
        values = []
        for amount in singles(facts.options.amounts.get(other)) if other != option else ():
            if not isinstance(amount, str):
                values.append(amount)
            elif (sizes := facts.profile.magnitudes.get(Watched(amount, True))) and sizes.rows:
                values += [sizes.least_positive, sizes.highest]
        if values:
            ends[other] = min(values), max(value for value in (0, *values) if value < np.inf)
    return ends
