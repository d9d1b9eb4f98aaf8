"""What a discount returns for each unit of markdown: gross, switched from siblings, and net."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hor_spark.estimation.inference import as_interval
from hor_spark.model.estimates import Interval, OutcomeMeans
from hor_spark.model.tree import FittedModel, Node
from hor_spark.policy.offers import Offers, outcome_means_of
from hor_spark.stats.cells import Array
from hor_spark.stats.equation import Estimate
from hor_spark.stats.pricing import KINDS, SIBLING_MARKDOWN, SIBLING_UNITS, on_sides, with_siblings


@dataclass(frozen=True)
class Returns:
    """Extra sales at regular prices, for each unit of markdown. None is not measured."""

    gross: Interval  # of the discounted product itself
    switched: Interval | None  # the part of that which its siblings lose
    borrowed: Interval | None  # the part which later weeks lose
    net: Interval | None


@dataclass(frozen=True)
class Steps:
    """The way from the lift to the gain, for each unit of markdown. The markdown itself is −1."""

    lift: float
    switched: float
    goods: float  # the cost of the goods that are sold on top, less that of those not sold
    contacts: float
    gain: Interval


class _Ratio(NamedTuple):
    """A figure over the markdown, with its gradient in the potential-outcome means."""

    value: float
    gradient: Array

    def less(self, other: "_Ratio") -> "_Ratio":
        return _Ratio(self.value - other.value, self.gradient - other.gradient)


@dataclass(frozen=True)
class _PerMarkdown:
    means: OutcomeMeans
    arm: int
    own_markdown: Array  # coefficients [arm, kind]

    def _weights(self, coefficients: Array) -> Array:
        return on_sides(coefficients, self.means.kinds)[self.arm].ravel()

    def _markdown(self, is_net: bool) -> Array:
        return self._weights(self.own_markdown + is_net * (np.array(KINDS) == SIBLING_MARKDOWN))

    def amount(self, is_net: bool) -> float:
        """Return the markdown of one treated row, with or without what its siblings' changes."""
        return float(self._markdown(is_net) @ self.means.arm_means)

    def of(self, coefficients: Array, is_net: bool, constant: float = 0.0) -> _Ratio:
        """Return the contrast under `coefficients`, plus `constant`, over the markdown."""
        weights, markdown = self._weights(coefficients), self.amount(is_net)
        ratio = float((weights @ self.means.arm_means + constant) / markdown)
        return _Ratio(ratio, (weights - ratio * self._markdown(is_net)) / markdown)

    def interval(self, ratio: _Ratio) -> Interval:
        estimate = Estimate(np.array(ratio.value), self.means.variance_along(ratio.gradient))
        return as_interval(
            np.r_[ratio.value, *estimate.interval(np.array(self.means.df or np.inf))]
        )


def _per_markdown(model: FittedModel, node: Node, arm: str) -> _PerMarkdown | None:
    """Return None unless the arm has potential-outcome means, and is a discount."""
    index = model.arms.index(arm) - 1
    means = node.effects[index].outcome_means
    if not (means and model.reports.money):
        return None
    per_markdown = _PerMarkdown(means, index, model.pricing.markdown)
    return per_markdown if min(map(per_markdown.amount, (False, True))) > 0 else None


def returns_of(model: FittedModel, node: Node, arm: str) -> Returns | None:
    """Return the arm's returns in the node, or None if it has no markdown."""
    if not (per_markdown := _per_markdown(model, node, arm)):
        return None
    regular = model.pricing.regular
    gross = per_markdown.of(regular, is_net=False)
    if SIBLING_UNITS not in per_markdown.means.kinds:
        return Returns(per_markdown.interval(gross), None, None, None)
    net = per_markdown.of(with_siblings(regular), is_net=True)
    figures = map(per_markdown.interval, (gross, gross.less(net), net))
    return Returns(next(figures), next(figures), None, next(figures))


def steps_of(model: FittedModel, node: Node, arm: str) -> Steps | None:
    """Return the steps from the arm's lift to its gain in the node, or None without a markdown."""
    if not (per_markdown := _per_markdown(model, node, arm)):
        return None
    pricing = model.pricing
    flat_contact = float(pricing.extra_contact[per_markdown.arm])
    offers = Offers.of(outcome_means_of(model, node), pricing)
    lift = per_markdown.of(pricing.regular, is_net=False).value
    return Steps(
        lift=lift,
        switched=lift - per_markdown.of(with_siblings(pricing.regular), is_net=True).value,
        goods=per_markdown.of(with_siblings(pricing.cost), is_net=True).value,
        contacts=per_markdown.of(pricing.contact, is_net=True, constant=flat_contact).value,
        gain=offers.interval(per_markdown.arm).scaled(1 / per_markdown.amount(is_net=True)),
    )
