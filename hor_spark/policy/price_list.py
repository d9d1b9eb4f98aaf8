"""A price list: one depth of discount for each product, or for any other grouping."""

import numpy as np

from hor_spark.policy.baseline import NO_COST, NO_NAME, NO_PRICE, NO_SALES
from hor_spark.policy.depth_budget import DepthGroups
from hor_spark.policy.depth_curves import GROSS_ONLY, NO_ESTIMATE, OUT_OF_SCOPE, REGULAR_UNSEEN
from hor_spark.stats.cells import Array, divide

_NO_ADVICE: dict[str | None, str] = {
    None: "it was never sold at a discount within the limit",
    NO_SALES: "it sold nothing in this table",
    NO_PRICE: "its regular price is missing",
    NO_COST: "its cost is missing",
    NO_NAME: "these records name no product",
    NO_ESTIMATE: "its segment had too few different prices",
    REGULAR_UNSEEN: "its segment hardly ever sold at the regular price",
    OUT_OF_SCOPE: "the model has seen nothing like it",
    **dict.fromkeys(GROSS_ONLY, "what other products would lose is not known"),
}


def price_columns(groups: DepthGroups, shares: Array, is_control: Array) -> dict[str, Array]:
    """Return the list's columns [group], for `shares` [group, depth] that are all 0 or 1."""
    baseline, everyone = groups.baseline, np.arange(groups.size)
    discount = shares @ groups.table.depths
    units = groups.by_group(baseline.units)
    regular, cost = (
        divide(groups.by_group(own[0]), units) for own in (baseline.regular, baseline.cost)
    )
    regular[groups.gaps == NO_PRICE] = cost[np.isin(groups.gaps, (NO_PRICE, NO_COST))] = np.nan
    gain = np.zeros((3, groups.size))
    if shares.any():
        gain = groups.gains_of(everyone, shares.argmax(axis=1), shares.sum(axis=1), everyone)
    return {
        "rows": groups.rows.round().astype(np.int64),
        "regular_price": regular,
        "unit_cost": cost,
        "discount": discount,
        "new_price": regular * (1 - discount),
        "markdown_cost": (shares * groups.markdowns).sum(axis=1) * groups.crowding,
        "net_gain": gain[0] + 0.0,
        "net_gain_low": gain[1] + 0.0,
        "net_gain_high": gain[2] + 0.0,
        "advice": _advice(groups, discount > 0, gain[1] > 0, is_control),
    }


def _advice(groups: DepthGroups, is_discounted: Array, is_sure: Array, is_control: Array) -> Array:
    """Return a few words on each group's price."""
    everyone, may_pay = np.arange(groups.size), np.zeros(groups.size, bool)
    for depth, is_seen in enumerate((seen := groups.seen).T):
        at_depth = np.full(groups.size, depth), np.ones(groups.size)
        may_pay |= is_seen & (groups.gains_of(everyone, *at_depth, everyone)[2] > 0)
    reasons = groups.reasons()
    cases = {
        "discount": is_discounted & is_sure,
        "discount, but it may not pay": is_discounted,
        "keep the price: control group": is_control,
        "keep the price: outside the budget": (groups.gains > 0).any(axis=1),
        "keep the price: cannot tell whether a discount pays": may_pay & groups.allowed.any(axis=1),
        "keep the price: every allowed discount loses": ~may_pay & seen.any(axis=1),
    }
    withheld = [f"no advice: {_NO_ADVICE.get(own, f'see the check {own}')}" for own in reasons]
    return np.select(list(cases.values()), list(map(np.array, cases)), np.array(withheld))
