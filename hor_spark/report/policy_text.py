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

_LISTED_POINTS = 8


def _measure(found: Allocation) -> str:
    return measure_of(found.basis, found.outcome, found.goal)


def title(found: Allocation) -> str:
    within = "" if found.budget is None else f", within a budget of {amount(found.budget)}"
    return f"Policy of model {found.model_id} for {found.rows:,} rows{within}"


def answer(found: Allocation) -> list[str]:
    """Return what the policy does and gains, and then its notes."""
    total = found.total
    if not total.rows:
        why = "The budget allows none" if len(found.curve) > 1 else "None is expected to gain"
        return [f"Treat nobody. {why}.", *found.notes]
    spent = f", at a cost of {amount(total.cost)}" if total.cost else ""
    source = "in-sample" if found.in_sample else "measured on these new rows"
    said = [
        f"Treat {total.rows:,} rows ({share_text(total.rows / found.rows)}){spent}.",
        f"Against treating nobody, that brings {total_text(total.gain)} {_measure(found)}, "
        f"{source}.",
    ]
    if total.gain.ci_high is not None and total.gain.ci_high < 0:
        said.append("So the policy does worse than treating nobody. Fit the model again.")
    elif total.gain.ci_low is not None and total.gain.ci_low <= 0:
        said.append("The data cannot tell whether that is a gain at all.")
    return [*said, *found.notes]


def sections(found: Allocation) -> list[Section]:
    rows = [
        [
            str(own.id),
            own.rule,
            own.arm,
            share_text(own.share),
            f"{own.rows:,}",
            amount(own.cost),
            total_text(own.gain),
        ]
        if own.arm
        else [str(own.id), own.rule, "none", "", "", "", ""]
        for own in found.segments
    ]
    gain = f">{_measure(found)} (95%)"
    caption = "Estimates choose the arms, so a segment may get one where the data cannot tell."
    listed = [
        Section("Arms", [">id", "rule", "arm", ">share", ">rows", ">cost", gain], rows, caption)
    ]
    if len(found.curve) > 1:
        shown = np.unique(np.linspace(1, len(found.curve) - 1, _LISTED_POINTS).round().astype(int))
        points = [[amount(found.curve[i].budget), total_text(found.curve[i].gain)] for i in shown]
        listed.append(
            Section("Gain against budget", [">budget", gain], points, "More buys nothing.")
        )
    return listed


def budget_drawing(found: Allocation) -> Drawing:
    return partial(draw_budget, found.curve, _measure(found), found.total, "this policy")


def experiments(plans: Sequence[ExperimentPlan], power: float) -> Section:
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
