"""How a model divides rows into the groups that get their offers together.

A tree's groups are its segments. A forest's are bands of its ranking if that ranking is better than
chance, and otherwise all rows form one segment. A policy values either kind in the same way, on the
fit's own rows or on new ones.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import pyarrow as pa
from scipy.special import ndtr

from hor_spark.designs.stored import money_ensemble_of
from hor_spark.estimation.estimator import Estimator
from hor_spark.estimation.money.banding import Banding, count_bands
from hor_spark.estimation.money.valuation import Valued
from hor_spark.model.conditions import rule_text
from hor_spark.model.forest import OUT_OF_BAG_VARIANCE_FACTOR, Forest
from hor_spark.model.tree import FittedModel, Node
from hor_spark.policy.actions import TREAT, VERDICTS, choose
from hor_spark.policy.budget import PolicyGroups
from hor_spark.policy.decisions import decisions_by_arm
from hor_spark.policy.offers import Offers, decision_pricing, outcome_means_of
from hor_spark.policy.winners import without_winners_bias
from hor_spark.stats.cells import Array, divide
from hor_spark.stats.pricing import Pricing
from hor_spark.tree.growing import GrowingTrees

ESTIMATES_DISAGREE = "estimates_disagree"
_LEVEL = 0.05  # of the test that a forest ranks rows by their gain


@dataclass(frozen=True)
class Segments:
    """Groups rows by a tree's segments. For a forest, all rows form one group."""

    model: FittedModel
    has_exact_sizes: ClassVar[bool] = True

    def _fitted(self, pricing: Pricing) -> tuple[Array, Offers, Offers]:
        """Return each group's row count, and its `planned` and `valued` offers."""
        leaves = [self.model.nodes[index] for index in self.model.segment_ids()]
        planned = Offers.stacked([self._offers(leaf.as_found(), pricing) for leaf in leaves])
        claimed = (without_winners_bias(self.model, leaf, pricing) for leaf in leaves)
        valued = Offers.stacked([self._offers(leaf, pricing) for leaf in claimed])
        return np.array([leaf.rows for leaf in leaves], dtype=float), planned, valued

    def _offers(self, node: Node, pricing: Pricing) -> Offers:
        return Offers.of(outcome_means_of(self.model, node), pricing)

    def fitted(self, pricing: Pricing) -> PolicyGroups:
        """Return the groups with their sizes, gains and costs in the fitted rows, at `pricing`."""
        is_clustered = self.model.options["cluster"]
        overall = self._offers(self.model.nodes[0], pricing) if is_clustered else None
        rows, planned, valued = self._fitted(pricing)
        leaves = (self.model.nodes[index] for index in self.model.segment_ids())
        is_scarce = np.array([self.model.scarce_arms(leaf) for leaf in leaves])
        planned = planned._replace(gain=np.where(is_scarce, np.nan, planned.gain))
        groups = PolicyGroups.of(
            rows, planned, valued, overall, self._search_errors(planned, valued)
        )
        return groups._replace(withheld=self.withheld)

    def _search_errors(self, planned: Offers, valued: Offers) -> Array | None:
        """Return the part of each gain's error that each split adds: [group, arm, node]."""
        nodes = self.model.nodes
        if not any(node.in_sample for node in nodes):
            return None
        loadings = np.zeros((*planned.gain.shape, len(nodes)))
        for group, (leaf, ancestors) in enumerate(self.model.ancestors().items()):
            if in_sample := nodes[leaf].in_sample:
                loadings[group][:, list(ancestors)] = in_sample.loadings
        added = valued.variance_over(planned)
        return loadings * np.sqrt(divide(added, (loadings**2).sum(axis=-1), 0.0))[..., None]

    @property
    def withheld(self) -> tuple[str | None, ...]:
        """Each group's reason, if a check withholds its actions."""
        return tuple(self.model.nodes[index].withheld for index in self.model.segment_ids())

    def withheld_at(self, pricing: Pricing) -> tuple[str | None, ...]:
        """Return each group's reason at other prices, where a check adjusted for features.

        The adjusted and the unadjusted estimates must then agree at those prices too.
        """
        if self.model.nodes[0].unadjusted is None:
            return self.withheld
        return tuple(
            reason or (ESTIMATES_DISAGREE if disagree else None)
            for reason, disagree in zip(self.withheld, self._disagree(pricing), strict=True)
        )

    def _disagree(self, pricing: Pricing) -> list[bool]:
        """Return whether each group's two estimates call for different actions."""
        leaves = [self.model.nodes[index] for index in self.model.segment_ids()]
        return [
            _verdict(self._offers(leaf.as_found(), pricing)) != _unadjusted_verdict(leaf, pricing)
            for leaf in leaves
        ]

    def treated_shares(self) -> Array:
        """Return the share [group, treated arm] of rows whose own action would be "treat"."""
        leaves = [self.model.nodes[index] for index in self.model.segment_ids()]
        by_leaf = [decisions_by_arm(self.model, leaf) for leaf in leaves]
        return np.array([[own.action == TREAT for own in by_arm] for by_arm in by_leaf], float)

    def assign(self, table: pa.Table) -> Array:
        """Return each row's group."""
        return self.model.assign(table)

    def value(self, estimator: Estimator) -> tuple[Valued, list[int]]:
        """Estimate the money in each group of the estimator's rows, which may be new data.

        Return the results, and for each group the node id under which they hold it.
        """
        growing = GrowingTrees.of(self.model, estimator.rows.features)
        nodes, router = growing.nodes(0), growing.router()
        leaves = [nodes[index].id for index in self.model.segment_ids()]
        return estimator.valuation(estimator.rows.all, router).value(router, leaves), leaves

    def described(self, groups: PolicyGroups) -> list[tuple[str, Array]]:
        """Return the segments that a policy lists, each as rule text and a mask of groups."""
        paths = dict(self.model.walk())
        group_ids = np.arange(len(groups.rows))
        return [
            (rule_text(self.model, paths[index]), group_ids == segment)
            for index, segment in self.model.segment_ids().items()
        ]


@dataclass(frozen=True)
class ForestBands(Segments):
    """Groups a forest's rows into bands of predicted gain.

    Offers are chosen by the forest's predictions, and their gains are estimated out of bag.
    """

    model: Forest
    has_exact_sizes = False  # the bands' sizes are estimated from a sample

    @cached_property
    def banding(self) -> Banding:
        return Banding(money_ensemble_of(self.model), self.model.row_money().edges)

    def _fitted(self, pricing: Pricing) -> tuple[Array, Offers, Offers]:
        bands = self.model.row_money().bands
        planned = Offers.stacked([Offers.of(band.predicted, pricing) for band in bands])
        valued = Offers.stacked([Offers.of(band.observed, pricing) for band in bands])
        return np.array([band.rows for band in bands]), planned, valued

    @property
    def withheld(self) -> tuple[str | None, ...]:
        return tuple(band.withheld for band in self.model.row_money().bands)

    def _disagree(self, pricing: Pricing) -> list[bool]:
        """Return which bands would get an offer, though the unadjusted verdict is not "treat"."""
        agrees = _unadjusted_verdict(self.model.nodes[0], pricing) == TREAT
        return [not agrees and any(gains > 0) for gains in self._fitted(pricing)[1].gain]

    def treated_shares(self) -> Array:
        by_arm = np.array([band.verdicts[-1] for band in self.model.row_money().bands])
        return by_arm.sum(axis=1, keepdims=True) + np.zeros_like(by_arm)

    def assign(self, table: pa.Table) -> Array:
        return self.banding.assign(self.banding.arm_means(self.banding.ensemble.bins(table)))

    def value(self, estimator: Estimator) -> tuple[Valued, list[int]]:
        return count_bands(estimator.valuation(estimator.rows.all), self.banding)

    def described(self, groups: PolicyGroups) -> list[tuple[str, Array]]:
        order = "gain for their cost" if np.nansum(groups.planned.cost) else "gain"
        return [(f"the rows with the most {order}", np.ones(len(groups.rows), dtype=bool))]

    @property
    def differ_in_gain(self) -> bool:
        """Whether bands with a higher predicted gain also gain significantly more out of bag.

        This is a one-sided test of trend at 5%, with a Bonferroni correction over the treated arms.
        """
        rows, planned, valued = self._fitted(decision_pricing(self.model))
        weights = rows[:, None] * ~np.isnan(planned.gain + valued.gain)
        centre = divide(np.nansum(weights * planned.gain, axis=0), weights.sum(axis=0), 0.0)
        contrast = weights * (planned.gain - centre)
        error = np.sqrt(
            OUT_OF_BAG_VARIANCE_FACTOR * np.nansum((contrast * valued.error) ** 2, axis=0)
        )
        z = divide(np.nansum(contrast * valued.gain, axis=0), error, 0.0)
        return bool(ndtr(-z.max()) * len(z) <= _LEVEL)


def _verdict(offers: Offers) -> str:
    intervals = [offers.interval(arm).values for arm in range(len(offers.gain))]
    return VERDICTS[int(choose(np.array(intervals).T).verdict)]


def _unadjusted_verdict(node: Node, pricing: Pricing) -> str:
    assert node.unadjusted
    return _verdict(Offers.of(node.unadjusted, pricing))


def grouping_of(model: FittedModel) -> Segments:
    """Return a forest's bands if it ranks rows by effect or gain, and otherwise the segments.

    Returns that were measured apart from the rows hold for all of a forest's rows together.
    """
    if isinstance(model, Forest) and model.money and not model.is_netted_by_returns:
        bands = ForestBands(model)
        if model.ranks_well or bands.differ_in_gain:
            return bands
    return Segments(model)
