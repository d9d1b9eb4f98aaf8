"""A policy, and the experiments that would settle it, in words, tables and plots."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from hor_spark.policy.budget import Allocation
from hor_spark.policy.experiments import ExperimentPlan
from hor_spark.report.advice import measure_of
from hor_spark.report.budget_plot import draw_budget
from hor_spark.report.drawing import Drawing
from hor_spark.report.formatting import amount, number, share_text, total_text
from hor_spark.report.sections.section import Section

_LISTED_POINTS = 8  # of the budget curve, evenly picked, to keep its table short


def _measure(allocation: Allocation) -> str:
    return measure_of(allocation.basis, allocation.outcome, allocation.goal)


def title(allocation: Allocation) -> str:
    within = (
        "" if allocation.budget is None else f", within a budget of {amount(allocation.budget)}"
    )
    return f"Policy of model {allocation.model_id} for {allocation.rows:,} rows{within}"


def answer(allocation: Allocation) -> list[str]:
    """Return what the policy does and gains, and then its notes."""
    total = allocation.total
    if not total.rows:
        why = "The budget allows none" if len(allocation.curve) > 1 else "None is expected to gain"
        if any(offer.reason for offer in allocation.segments):
            why = "A check withholds the offers"
        return [f"Treat nobody. {why}.", *allocation.notes]
    spent = f", at a cost of {amount(total.cost)}" if total.cost else ""
    source = "in-sample" if allocation.in_sample else "measured on these new rows"
    if allocation.selection_adjusted:
        source = "from the fit's rows, allowing for its search"
    sentences = [
        f"Treat {total.rows:,} rows ({share_text(total.rows / allocation.rows)}){spent}.",
        f"Against treating nobody, that brings {total_text(total.gain)} {_measure(allocation)}, "
        f"{source}.",
    ]
    if allocation.unsure_gain:
        sentences.append(
            f"Of that, {amount(allocation.unsure_gain)} is from offers on an unsure estimate, to "
            "rows whose own action is not treat."
        )
    if total.gain.ci_high is not None and total.gain.ci_high < 0:
        sentences.append("So the policy does worse than treating nobody. Fit the model again.")
    elif total.gain.ci_low is not None and total.gain.ci_low <= 0:
        sentences.append("The data cannot tell whether that is a gain at all.")
    return [*sentences, *allocation.notes]


def sections(allocation: Allocation) -> list[Section]:
    """Return the table of each segment's offers, and any table of gain against budget."""
    rows = [
        [
            str(offer.id),
            offer.rule,
            offer.arm,
            share_text(offer.share),
            f"{offer.rows:,}",
            amount(offer.cost),
            total_text(offer.gain),
        ]
        if offer.arm
        else [
            str(offer.id),
            offer.rule,
            f"none: {offer.reason}" if offer.reason else "none",
            "",
            "",
            "",
            "",
        ]
        for offer in allocation.segments
    ]
    gain = f">{_measure(allocation)} (95%)"
    caption = "Estimates choose the arms, so a segment may get one where the data cannot tell."
    tables = [
        Section("Arms", [">id", "rule", "arm", ">share", ">rows", ">cost", gain], rows, caption)
    ]
    if len(allocation.curve) > 1:
        shown = np.unique(
            np.linspace(1, len(allocation.curve) - 1, _LISTED_POINTS).round().astype(int)
        )
        points = [
            [amount(allocation.curve[i].budget), total_text(allocation.curve[i].gain)]
            for i in shown
        ]
        tables.append(
            Section("Gain against budget", [">budget", gain], points, "More buys nothing.")
        )
    return tables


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
