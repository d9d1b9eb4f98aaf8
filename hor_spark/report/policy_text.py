"""A policy, and the experiments that would settle it, in words, tables and plots."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from hor_spark.model.estimates import Interval
from hor_spark.policy.actions import PROFIT, REVENUE
from hor_spark.policy.budget import Allocation, Offered, OfferedDepth
from hor_spark.policy.experiments import ExperimentPlan
from hor_spark.report.budget_plot import draw_budget
from hor_spark.report.drawing import Drawing
from hor_spark.report.formatting import amount, in_currency, number, share_text, total_text
from hor_spark.report.sections.section import Section
from hor_spark.report.vocabulary import measure_of

_LISTED_POINTS = 8  # of the budget curve, evenly picked, to keep its table short
_LISTED_OFFERS = 30  # of depths, or of a price list


def _measure(allocation: Allocation) -> str:
    return measure_of(allocation.basis, allocation.outcome, allocation.goal)


def _currency(allocation: Allocation) -> str | None:
    return allocation.currency if allocation.basis in (PROFIT, REVENUE) else None


def _units(allocation: Allocation) -> str:
    return allocation.units or "records"


def _depths(allocation: Allocation) -> list[OfferedDepth]:
    return [offer for offer in allocation.segments if isinstance(offer, OfferedDepth)]


def title(allocation: Allocation) -> str:
    budget = amount(allocation.budget, _currency(allocation))
    within = "" if allocation.budget is None else f", within a budget of {budget}"
    return f"The best plan for {allocation.rows:,} {_units(allocation)}{within}"


def answer(allocation: Allocation, prices: pa.Table | None = None) -> list[str]:
    """Return what the policy does and gains, and then its notes."""
    total, currency, depths = allocation.total, _currency(allocation), _depths(allocation)
    if not total.rows:
        nothing = "Discount nothing" if depths else "Give the offer to nobody"
        return [f"{nothing}: {_why_none(allocation)}.", *allocation.notes]
    spent = f", at a cost of {amount(total.cost, currency)}" if total.cost else ""
    source = "That is from the model's own data" if allocation.in_sample else "That is measured"
    source += "." if allocation.in_sample else " on this table, which the model had not seen."
    whom = f"{total.rows:,} {_units(allocation)} ({share_text(total.rows / allocation.rows)})"
    if prices is not None:
        whom = f"{np.count_nonzero(prices['discount']):,} of the list's {len(prices):,} entries"
    gain = f"The {_measure(allocation)} is {total_text(total.gain, currency)}"
    sentences = [f"Give an offer to {whom}{spent}.", f"{gain}, against giving none. {source}"]
    if depths:
        sentences = [
            f"Discount {whom} by {_depth_range(depths)}{spent}.",
            f"{gain}, against the regular prices.",
        ]
    if allocation.control_rows is not None:
        sentences.append(
            f"Another {allocation.control_rows:,} are held back at random, as a control group."
        )
    if allocation.unsure_gain:
        unsure = amount(allocation.unsure_gain, currency)
        sentences.append(f"Of that gain, {unsure} comes from offers that we are not sure will pay.")
    if total.gain.ci_high is not None and total.gain.ci_high < 0:
        sentences.append("So this plan does worse than doing nothing. Fit the model again.")
    elif total.gain.ci_low is not None and total.gain.ci_low <= 0:
        sentences.append("The data cannot tell whether that is a gain at all.")
    return [*sentences, *allocation.notes]


def _why_none(allocation: Allocation) -> str:
    if all(offer.reason for offer in allocation.segments):
        return "the data cannot support any advice"
    return "the budget is too small" if len(allocation.curve) > 1 else "no gain is expected"


def _depth_range(offers: Sequence[OfferedDepth]) -> str:
    depths = sorted(offer.depth for offer in offers if offer.depth)
    return " to ".join(dict.fromkeys(map(_percent, (depths[0], depths[-1]))))


def _percent(depth: float) -> str:
    return f"{100 * depth:.4g}%"


def sections(allocation: Allocation, prices: pa.Table | None = None) -> list[Section]:
    """Return the table of the offers or of the `prices`, and any table of gain against budget."""
    gain, currency = f">{_measure(allocation)} (95% sure)", _currency(allocation)
    tables = [_offers(allocation, gain) if prices is None else _prices(prices, gain, currency)]
    if len(allocation.curve) > 1:
        shown = np.unique(
            np.linspace(1, len(allocation.curve) - 1, _LISTED_POINTS).round().astype(int)
        )
        points = [
            [amount(point.budget, currency), total_text(point.gain, currency)]
            for point in map(allocation.curve.__getitem__, shown)
        ]
        tables.append(
            Section(
                "Gain against budget", [">budget", gain], points, "A larger budget adds nothing."
            )
        )
    return tables


def _offers(allocation: Allocation, gain_header: str) -> Section:
    rows, currency = [], _currency(allocation)
    for offer in (
        allocation.segments[:_LISTED_OFFERS] if _depths(allocation) else allocation.segments
    ):
        name = offer.arm if isinstance(offer, Offered) else offer.depth and _percent(offer.depth)
        cells = ["no advice" if offer.reason else "none", *[""] * 4]
        if name:
            money = amount(offer.cost, currency), total_text(offer.gain, currency)
            cells = [name, share_text(offer.share), f"{offer.rows:,}", *money]
        rows.append([str(offer.id), offer.rule, *cells])
    action = "discount" if _depths(allocation) else "offer"
    caption = (
        f"A segment gets the {action} that is expected to gain most, even where that is not sure."
    )
    if unlisted := len(allocation.segments) - len(rows):
        caption += f" The JSON form has {unlisted:,} more entries."
    headers = [">id", "segment", action, ">share", f">{_units(allocation)}", ">cost", gain_header]
    return Section(f"{action.capitalize()}s", headers, rows, caption)


def _prices(prices: pa.Table, gain_header: str, currency: str | None) -> Section:
    """Return the first rows of a price list, with the largest gains first."""
    by = prices.column_names[: prices.column_names.index("rows")]
    rows = [
        [
            ", ".join(str(row[name]) for name in by),
            in_currency(number(row["regular_price"]), currency),
            _percent(row["discount"]),
            in_currency(number(row["new_price"]), currency),
            total_text(
                Interval(*(row[f"net_gain{end}"] for end in ("", "_low", "_high"))), currency
            )
            if row["discount"]
            else "",
            row["advice"],
        ]
        for row in prices.sort_by([("net_gain", "descending")])[:_LISTED_OFFERS].to_pylist()
    ]
    unlisted = len(prices) - len(rows)
    caption = f"The list has {unlisted:,} more entries, which --output writes." * bool(unlisted)
    headers = [", ".join(by), ">regular", ">off", ">new price", gain_header, "advice"]
    return Section("Price list", headers, rows, caption)


def budget_drawing(allocation: Allocation) -> Drawing:
    """Return the drawing of gain against budget, with this policy marked on the curve."""
    return partial(
        draw_budget,
        allocation.curve,
        _measure(allocation),
        allocation.total,
        "this plan",
        _currency(allocation),
    )


def experiments(plans: Sequence[ExperimentPlan], power: float) -> Section:
    """Return the table of experiment sizes that would settle the "cannot tell" segments."""
    rows = [
        [
            str(plan.id),
            plan.rule,
            plan.arm,
            number(plan.assumed_gain) + ("" if plan.from_estimate else " *"),
            f"{plan.rows_so_far:,}",
            f"{plan.rows_per_arm:,}" if plan.rows_per_arm else "too little to plan by",
        ]
        for plan in plans
    ]
    caption = (
        f"Draw that many for the treatment and as many for the control group, at random. If the "
        f"gain is as assumed, the test then gives a clear answer {power:.0%} of the time. Half "
        "that gain takes four times as many."
    )
    if not all(plan.from_estimate for plan in plans):
        caption += " * is a stand-in: the segment has no estimate, or one too small to matter."
    headers = [">id", "segment", "treatment", ">assumed gain each", ">so far", ">needed per group"]
    return Section("Experiments that would settle it", headers, rows, caption)
