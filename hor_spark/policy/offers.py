"""The gain and the cost per row of giving a treated arm to a group of rows."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hor_spark.estimation.money.implied import implied_means
from hor_spark.model.amounts import pricing_under
from hor_spark.model.estimates import Interval, OutcomeMeans
from hor_spark.model.tree import FittedModel, Node
from hor_spark.stats.cells import Array
from hor_spark.stats.equation import Z_95, Estimate
from hor_spark.stats.pricing import Pricing, of_kinds


class Offers(NamedTuple):
    """Each treated arm's gain and cost per row, as arrays [..., treated arm]. NaN is unknown."""

    gain: Array
    error: Array  # the gain's standard error
    df: Array  # the degrees of freedom of its interval
    cost: Array  # discounts given and contacts
    cost_error: Array  # the cost's standard error
    slack: Array  # how much further down the gain's interval reaches: see `OutcomeMeans`
    lean: Array  # of that interval, likewise

    @classmethod
    def of(cls, by_arm_means: Sequence[OutcomeMeans | None], pricing: Pricing) -> "Offers":
        """Return each treated arm's gain and cost at `pricing`, from its potential-outcome means.

        An arm's figures are NaN if it has no means, or if they lack a kind that the pricing needs.
        """
        figures = np.full((len(cls._fields), len(by_arm_means)), np.nan)
        own_worth = pricing.gross.worth
        for arm, outcome_means in enumerate(by_arm_means):
            if outcome_means and set(pricing.kinds_in_use(arm)) <= set(outcome_means.kinds):
                arm_means = np.reshape(outcome_means.arm_means, (2, -1))
                treated = of_kinds(own_worth, outcome_means.kinds)[arm + 1] @ arm_means[1]
                figures[:, arm] = (
                    pricing.gain(arm_means, outcome_means.kinds)[arm],
                    error := outcome_means.variance(pricing.worth, arm) ** 0.5,
                    outcome_means.df or math.inf,
                    pricing.outlay(arm_means, outcome_means.kinds)[arm],
                    outcome_means.variance(pricing.spend, arm) ** 0.5,
                    max((1 - (outcome_means.low_factor or 1)) * treated - Z_95 * error, 0),
                    (outcome_means.lean or 0.0)
                    * pricing.margin_sign(arm_means, outcome_means.kinds),
                )
        return cls(*figures)

    @classmethod
    def stacked(cls, groups: Sequence["Offers"]) -> "Offers":
        """Stack the offers of several groups into arrays [group, treated arm]."""
        return cls(*np.stack(groups, axis=1))

    def variance_over(self, other: "Offers") -> Array:
        """Return how much more variance these gains have than the other's; 0 where unknown."""
        return np.nan_to_num(self.error**2 - other.error**2).clip(0)

    def interval(self, index: int | tuple[int, int], rows: float = 1.0) -> Interval:
        """Return the total gain, with its 95% interval, of the offer at `index` to `rows` rows."""
        gain, error, slack = (own[index] * rows for own in (self.gain, self.error, self.slack))
        return interval_of(gain, error, self.df[index], slack, self.lean[index])


def interval_of(gain: float, error: float, df: float, slack: float, lean: float) -> Interval:
    """Return the gain with its 95% Student's t interval, from its standard error and `df`.

    It lies `lean` half widths higher, and its low end is `slack` further down.
    """
    low, high = Estimate(np.array(gain), np.array(error) ** 2).interval(np.array(df), lean)
    ends = low - slack, high
    return Interval(*(float(value) if np.isfinite(value) else None for value in (gain, *ends)))


def decision_pricing(model: FittedModel) -> Pricing:
    """Return the pricing that decisions use: the model's, or one that only counts outcomes."""
    if model.reports.money:
        return model.pricing
    return pricing_under({"goal": model.options["goal"]}, model.arms)


def outcome_means_of(model: FittedModel, node: Node) -> list[OutcomeMeans | None]:
    """Return each treated arm's potential-outcome means: as stored, or else derived from rates."""
    if model.prices_by_row:
        return [effect.outcome_means for effect in node.effects]
    pricing = decision_pricing(model)
    return [implied_means(model, node, arm, pricing) for arm in range(1, len(model.arms))]
