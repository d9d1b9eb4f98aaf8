"""The experiment that would settle each "cannot tell"."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from hor_spark.errors import InputError
from hor_spark.model.conditions import rule_text
from hor_spark.model.tree import FittedModel, Node
from hor_spark.policy.actions import CANNOT_TELL, Decision
from hor_spark.policy.arms import margins_per_purchase
from hor_spark.policy.decisions import decision_for
from hor_spark.policy.offers import outcome_means_of
from hor_spark.stats.equation import Z_95

_LEAST_GAIN = 0.002  # in standard deviations of a row; a smaller one takes over 4M rows per arm
_ASSUMED_LIFT = 1.2  # over break-even, where there is no estimate


@dataclass(frozen=True)
class ExperimentPlan:
    """An even experiment among one segment's rows, of one arm against the control."""

    id: int
    rule: str
    rows_per_arm: int | None  # None if the segment has too few outcomes to plan by
    arm: str
    assumed_gain: float | None  # per row; the truth under which it has the power
    from_estimate: bool  # that gain is the segment's estimate, and not a stand-in
    rows_so_far: int


def plan_experiment(model: FittedModel, power: float) -> list[ExperimentPlan]:
    """Return a plan for each segment whose action is "cannot tell". A forest has one segment."""
    if not (isinstance(power, float) and 0.05 < power < 1):
        raise InputError(f"power={power!r} is not valid: it is a chance such as 0.8, below 1.")
    paths, needed, plans = dict(model.walk()), (Z_95 + float(ndtri(power))) ** 2, []
    for index, segment in model.segment_ids().items():
        node = model.nodes[index]
        if (decision := decision_for(model, node)).action == CANNOT_TELL:
            gain, variance, from_estimate = _assumed(model, node, decision)
            rows = math.ceil(needed * variance / gain**2) if gain and variance else None
            gain_shown = gain if decision.gain and rows is not None else None
            rule = rule_text(model, paths[index])
            plans.append(
                ExperimentPlan(
                    segment, rule, rows, decision.arm, gain_shown, from_estimate, node.rows
                )
            )
    return plans


def _assumed(model: FittedModel, node: Node, decision: Decision) -> tuple[float, float, bool]:
    """Return the gain to find, one pair of rows' variance, and whether the gain is the estimate."""
    if decision.gain is None:  # a dose has no gain per row
        gain, variance = _of_dose(model, node, decision)
    else:
        outcome_means = outcome_means_of(model, node)[model.arms.index(decision.arm) - 1]
        if not (outcome_means and decision.gain and decision.gain.estimate is not None):
            return *_beyond_break_even(model, node, decision), False
        gain, variance = decision.gain.estimate, outcome_means.row_variance
    least = _LEAST_GAIN * math.sqrt(variance)
    return math.copysign(max(abs(gain), least), gain), variance, abs(gain) >= least


def _of_dose(model: FittedModel, node: Node, decision: Decision) -> tuple[float, float]:
    """Return the slope's distance from break-even, for doses that vary as they did in the data."""
    needed, estimate, *ends = model.effect.compared(
        [decision.break_even, *node.effects[0].interval.values]
    )
    variance = node.variance(0) * sum(map(sum, node.counts)) / 2
    is_known = np.isfinite([needed, estimate, variance, *ends]).all()
    return (float(estimate - needed), variance) if is_known else (0.0, 0.0)


def _beyond_break_even(model: FittedModel, node: Node, decision: Decision) -> tuple[float, float]:
    """Return the gain and variance if the risk ratio is a fifth beyond break-even."""
    if not (node.effects[0].risk_ratio and node.rows):
        return 0.0, 0.0
    ratio = (decision.break_even or 1.0) * _ASSUMED_LIFT**model.sign
    untreated = 2 * node.bought / node.rows / (1 + ratio)
    rates, worth = (
        np.minimum([untreated, untreated * ratio], 1),
        np.array(margins_per_purchase(decision.prices)),
    )
    gain = model.sign * worth[1] * rates[1] * (1 - _ASSUMED_LIFT**-model.sign)
    return float(gain), float(worth**2 @ (rates * (1 - rates)))
