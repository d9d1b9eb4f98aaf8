"""A policy, and the experiments that would settle it, in words, tables and plots."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from hor_spark.model.estimates import Interval
from hor_spark.policy.actions import PROFIT, REVENUE
from hor_spark.policy.budget import Allocation, Offered, OfferedDepth
from hor_spark.policy.experiments import ExperimentPlan
from hor_spark.report.advice import measure_of
from hor_spark.report.budget_plot import draw_budget
from hor_spark.report.drawing import Drawing
from hor_spark.report.formatting import amount, in_currency, number, share_text, total_text
from hor_spark.report.sections.section import Section

_LISTED_POINTS = 8  # of the budget curve, evenly picked, to keep its table short
_LISTED_OFFERS = 30  # of depths, or of a price list


def _measure(allocation: Allocation) -> str:
    return measure_of(allocation.basis, allocation.outcome, allocation.goal)


def _currency(allocation: Allocation) -> str | None:
    return allocation.currency if allocation.basis in (PROFIT, REVENUE) else None


def _depths(allocation: Allocation) -> list[OfferedDepth]:
    return [offer for offer in allocation.segments if isinstance(offer, OfferedDepth)]


def title(allocation: Allocation) -> str:
    budget = amount(allocation.budget, _currency(allocation))
    within = "" if allocation.budget is None else f", within a budget of {budget}"
    return f"Policy of model {allocation.model_id} for {allocation.rows:,} rows{within}"


def answer(allocation: Allocation) -> list[str]:
    """Return what the policy does and gains, and then its notes."""
    total, currency, depths = allocation.total, _currency(allocation), _depths(allocation)
    if not total.rows:
        return [
            f"{'Discount nothing' if depths else 'Treat nobody'}. {_why_none(allocation)}.",
            *allocation.notes,
        ]
    spent = f", at a cost of {amount(total.cost, currency)}" if total.cost else ""
    source = "from the fit's rows" if allocation.in_sample else "measured on these new rows"
    if allocation.selection_adjusted:
        source = "from the fit's rows, allowing for its search"
    rows = f"{total.rows:,} rows ({share_text(total.rows / allocation.rows)})"
    gain = f"{total_text(total.gain, currency)} {_measure(allocation)}"
    sentences = [f"Treat {rows}{spent}.", f"Against treating nobody, that brings {gain}, {source}."]
    if depths:
        sentences = [
            f"Discount {rows} by {_depth_range(depths)}{spent}.",
            f"Against the regular prices, that brings {gain}.",
        ]
    if allocation.control_rows is not None:
        sentences.append(
            f"Another {allocation.control_rows:,} rows are held back at random, as a control group."
        )
    if allocation.unsure_gain:
        unsure = amount(allocation.unsure_gain, currency)
        sentences.append(
            f"Of the gain, {unsure} is from offers that are not sure to pay, taken one by one."
        )
    if total.gain.ci_high is not None and total.gain.ci_high < 0:
        sentences.append("So the policy does worse than treating nobody. Fit the model again.")
    elif total.gain.ci_low is not None and total.gain.ci_low <= 0:
        sentences.append("The data cannot tell whether that is a gain at all.")
    return [*sentences, *allocation.notes]


def _why_none(allocation: Allocation) -> str:
    if all(offer.reason for offer in allocation.segments):
        return "A check withholds the offers"
    return "The budget allows none" if len(allocation.curve) > 1 else "None is expected to gain"


def _depth_range(offers: Sequence[OfferedDepth]) -> str:
    depths = sorted(offer.depth for offer in offers if offer.depth)
    return " to ".join(dict.fromkeys(map(_percent, (depths[0], depths[-1]))))


def _percent(depth: float) -> str:
    return f"{100 * depth:.4g}%"


def sections(allocation: Allocation, prices: pa.Table | None = None) -> list[Section]:
    """Return the table of the offers or of the `prices`, and any table of gain against budget."""
    gain, currency = f">{_measure(allocation)} (95%)", _currency(allocation)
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
            Section("Gain against budget", [">budget", gain], points, "More buys nothing.")
        )
    return tables


def _offers(allocation: Allocation, gain_header: str) -> Section:
    rows, currency = [], _currency(allocation)
    for offer in (
        allocation.segments[:_LISTED_OFFERS] if _depths(allocation) else allocation.segments
    ):
        name = offer.arm if isinstance(offer, Offered) else offer.depth and _percent(offer.depth)
        cells = [f"none: {offer.reason}" if offer.reason else "none", *[""] * 4]
        if name:
            money = amount(offer.cost, currency), total_text(offer.gain, currency)
            cells = [name, share_text(offer.share), f"{offer.rows:,}", *money]
        rows.append([str(offer.id), offer.rule, *cells])
    action = "discount" if _depths(allocation) else "arm"
    caption = (
        f"Estimates choose the {action}s, so a segment may get one where the data cannot tell."
    )
    if unlisted := len(allocation.segments) - len(rows):
        caption += f" The JSON form has {unlisted:,} more entries."
    headers = [">id", "rule", action, ">share", ">rows", ">cost", gain_header]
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
    caption = f"The list has {unlisted:,} more rows, which --output writes." * bool(unlisted)
    headers = [", ".join(by), ">regular", ">off", ">new price", gain_header, "advice"]
    return Section("Price list", headers, rows, caption)


def budget_drawing(allocation: Allocation) -> Drawing:
    """Return the drawing of gain against budget, with this policy marked on the curve."""
    return partial(
        draw_budget, allocation.curve, _measure(allocation), allocation.total, "this policy"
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
        f"With that many of a segment's rows in the arm and as many in the control, each drawn at "
        f"random, the answer is clear with {power:.0%} power if the gain per row is as assumed. "
        "Half that gain takes four times the rows."
    )
    if not all(plan.from_estimate for plan in plans):
        caption += " * is a stand-in: the segment has no estimate, or one too small to matter."
    headers = [">id", "rule", "arm", ">assumed gain", ">rows so far", ">rows per arm"]
    return Section("Experiments that would settle it", headers, rows, caption)
