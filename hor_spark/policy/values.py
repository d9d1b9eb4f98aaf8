"""What giving one arm to some rows gains and costs, per row."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hor_spark.model.amounts import pricing_under
from hor_spark.model.estimates import ArmEffect, Interval, OutcomeMeans
from hor_spark.model.tree import FittedModel, Node
from hor_spark.stats.cells import Array, divide
from hor_spark.stats.equation import Z_95, Estimate
from hor_spark.stats.pricing import UNITS, Pricing, of_kinds, on_sides


class Offers(NamedTuple):
    """Arrays [..., treated arm]. NaN is not known."""

    gain: Array
    error: Array  # the gain's standard error
    df: Array
    cost: Array
    cost_error: Array

    @classmethod
    def of(cls, by_arm_means: Sequence[OutcomeMeans | None], pricing: Pricing) -> "Offers":
        """Return each treated arm's offer at these prices."""
        found = np.full((len(cls._fields), len(by_arm_means)), np.nan)
        for arm, outcome_means in enumerate(by_arm_means):
            if outcome_means and set(pricing.kinds_in_use(arm)) <= set(outcome_means.kinds):
                arm_means = np.reshape(outcome_means.arm_means, (2, -1))
                found[:, arm] = (
                    pricing.gain(arm_means, outcome_means.kinds)[arm],
                    _error(pricing.worth, outcome_means, arm),
                    outcome_means.df or math.inf,
                    pricing.outlay(arm_means, outcome_means.kinds)[arm],
                    _error(pricing.spend, outcome_means, arm),
                )
        return cls(*found)

    @classmethod
    def stacked(cls, groups: Sequence["Offers"]) -> "Offers":
        """Return those of several groups, as [group, treated arm]."""
        return cls(*np.stack(groups, axis=1))

    def interval(self, place: int | tuple[int, int], rows: float = 1.0) -> Interval:
        """Return the gain of one offer to that many rows."""
        return interval_of(self.gain[place] * rows, self.error[place] * rows, self.df[place])


def _error(coefficients: Array, outcome_means: OutcomeMeans, arm: int) -> float:
    weights = on_sides(coefficients, outcome_means.kinds)[arm].ravel()
    return math.sqrt(max(weights @ np.array(outcome_means.covariance) @ weights, 0))


def interval_of(gain: float, error: float, df: float) -> Interval:
    ends = Estimate(np.array(gain), np.array(error) ** 2).interval(np.array(df))
    return Interval(*(float(own) if np.isfinite(own) else None for own in (gain, *ends)))


def is_priced(model: FittedModel) -> bool:
    """Return whether the model's decisions count money."""
    return model.reports.money is not None


def decision_pricing(model: FittedModel) -> Pricing:
    """Return the prices that the model decides by."""
    if is_priced(model):
        return model.pricing
    return pricing_under({"goal": model.options["goal"]}, model.arms)


def outcome_means_of(model: FittedModel, node: Node) -> list[OutcomeMeans | None]:
    """Return each treated arm's ledger. Where no money was counted, one follows from the rates."""
    if model.prices_by_row:
        return [effect.outcome_means for effect in node.effects]
    return [_of_rates(model, node, arm) for arm in range(1, len(model.arms))]


def extra_outcomes(effect: ArmEffect, is_ratio: bool) -> Interval:
    """Return what the arm adds to a row's outcome. A range has ends and no estimate."""
    if effect.risk_difference or is_ratio:
        return effect.risk_difference or Interval()
    return Interval(None, *effect.ends) if effect.range else effect.interval


def _of_rates(model: FittedModel, node: Node, arm: int) -> OutcomeMeans | None:
    """Return the ledger whose difference has the arm's own interval.

    Its variance is shared out between the two sides as it would be in a plain experiment.
    """
    effect, is_ratio = node.effects[arm - 1], model.effect.is_ratio
    extra, low, high = vars(extra_outcomes(effect, is_ratio)).values()
    if None in (extra, low, high, effect.control_rate) or model.effect.dose:
        return None
    untreated, ratio = effect.control_rate, effect.interval.estimate
    if model.options["exposure"]:  # then the rates are per unit of that, and not per row
        untreated = extra / (ratio - 1) if ratio and ratio != 1 else node.bought / node.rows
    arm_means, variance = untreated + np.array([0, extra]), ((high - low) / 2 / Z_95) ** 2
    counts = np.array([node.counts[0], node.counts[arm]])
    parts = divide(1.0, counts.sum(axis=1), 1.0)
    row_variance = 2 * variance / parts.sum()
    if not model.effect.numeric_outcome:
        by_row = np.maximum(arm_means * (1 - arm_means), 1e-12)
        parts, row_variance = by_row * divide(arm_means, counts[:, 1], 0.0) + 1e-300, by_row.sum()
    worth = of_kinds(decision_pricing(model).worth[[0, arm]], [UNITS])[:, 0]
    row_variance *= np.average(worth**2, weights=parts * counts.sum(axis=1) + 1e-300)
    covariance = np.diag(variance * parts / parts.sum())
    return OutcomeMeans(
        (UNITS,),
        tuple(arm_means.tolist()),
        tuple(map(tuple, covariance)),
        None,
        float(row_variance),
    )
