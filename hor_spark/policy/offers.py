"""What giving one arm to some rows gains and costs, per row."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hor_spark.estimation.money.implied import implied_means
from hor_spark.model.amounts import pricing_under
from hor_spark.model.estimates import Interval, OutcomeMeans
from hor_spark.model.tree import FittedModel, Node
from hor_spark.stats.cells import Array
from hor_spark.stats.equation import Estimate
from hor_spark.stats.pricing import Pricing, on_sides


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


def decision_pricing(model: FittedModel) -> Pricing:
    """Return the prices that the model decides by."""
    if model.reports.money:
        return model.pricing
    return pricing_under({"goal": model.options["goal"]}, model.arms)


def outcome_means_of(model: FittedModel, node: Node) -> list[OutcomeMeans | None]:
    """Return each treated arm's potential-outcome means."""
    if model.prices_by_row:
        return [effect.outcome_means for effect in node.effects]
    pricing = decision_pricing(model)
    return [implied_means(model, node, arm, pricing) for arm in range(1, len(model.arms))]
