"""Plan experiments: how many rows would settle each segment whose verdict is "cannot tell"."""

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
    """A 50/50 experiment among one segment's rows, of one treated arm against the control."""

    id: int
    rule: str
    rows_per_arm: int | None  # None if the segment has too few outcomes to plan by
    arm: str
    assumed_gain: float | None  # the true gain per row at which the experiment has its power
    from_estimate: bool  # that gain is the segment's estimate, and not a stand-in
    rows_so_far: int


def plan_experiment(model: FittedModel, power: float) -> list[ExperimentPlan]:
    """Return a plan for each segment whose action is "cannot tell". A forest has one segment.

    Each experiment is sized to have this `power`, such as 0.8, in a two-sided test at 5%.
    """
    if not (isinstance(power, float) and 0.05 < power < 1):
        raise InputError(f"power={power!r} is not valid: it is a chance such as 0.8, below 1.")
    paths = dict(model.walk())
    z_squared = (Z_95 + float(ndtri(power))) ** 2
    plans = []
    for index, segment in model.segment_ids().items():
        node = model.nodes[index]
        if (decision := decision_for(model, node)).action == CANNOT_TELL:  # withheld or unsure
            gain, variance, from_estimate = _gain_to_detect(model, node, decision)
            rows = math.ceil(z_squared * variance / gain**2) if gain and variance else None
            gain_shown = gain if decision.gain and rows is not None else None
            rule = rule_text(model, paths[index])
            plans.append(
                ExperimentPlan(
                    segment, rule, rows, decision.arm, gain_shown, from_estimate, node.rows
                )
            )
    return plans


def _gain_to_detect(
    model: FittedModel, node: Node, decision: Decision
) -> tuple[float, float, bool]:
    """Return the gain to detect, its variance, and whether that gain is the segment's estimate.

    The variance is that of the difference between one treated and one control row.
    """
    if decision.gain is None:  # a dose has no gain per row
        gain, variance = _dose_gain(model, node, decision)
    else:
        outcome_means = outcome_means_of(model, node)[model.arms.index(decision.arm) - 1]
        if not (outcome_means and decision.gain and decision.gain.estimate is not None):
            return *_gain_at_assumed_lift(model, node, decision), False
        gain, variance = decision.gain.estimate, outcome_means.row_variance
    least_gain = _LEAST_GAIN * math.sqrt(variance)
    return math.copysign(max(abs(gain), least_gain), gain), variance, abs(gain) >= least_gain


def _dose_gain(model: FittedModel, node: Node, decision: Decision) -> tuple[float, float]:
    """Return the slope's distance from break-even, and its variance from one pair of rows.

    Doses are assumed to vary as they did in the data. Both results are 0 if anything is unknown.
    """
    break_even, estimate, *ends = model.effect.compared(
        [decision.break_even, *node.effects[0].interval.values]
    )
    variance = node.variance(0) * sum(map(sum, node.counts)) / 2
    is_known = np.isfinite([break_even, estimate, variance, *ends]).all()
    return (float(estimate - break_even), variance) if is_known else (0.0, 0.0)


def _gain_at_assumed_lift(
    model: FittedModel, node: Node, decision: Decision
) -> tuple[float, float]:
    """Return the gain per row and a pair of rows' variance, at a risk ratio 20% past break-even."""
    if not (node.effects[0].risk_ratio and node.rows):
        return 0.0, 0.0
    ratio = (decision.break_even or 1.0) * _ASSUMED_LIFT**model.sign
    untreated = 2 * node.bought / node.rows / (1 + ratio)
    rates = np.minimum([untreated, untreated * ratio], 1)
    worth = np.array(margins_per_purchase(decision.prices))
    gain = model.sign * worth[1] * rates[1] * (1 - _ASSUMED_LIFT**-model.sign)
    return float(gain), float(worth**2 @ (rates * (1 - rates)))
