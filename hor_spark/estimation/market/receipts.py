"""The gross and net returns in receipts, with their checks. `category.py` has the sums."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from hor_spark.engine.base import Parts, Source
from hor_spark.engine.ranges import ranges_for
from hor_spark.estimation.market.category import BUYERS, LAGS, LEADS, OWN, SHIFTS, Conditions
from hor_spark.estimation.market.clusters import Clusters
from hor_spark.estimation.market.weekly_rows import ByCategory, Categories, WeeklyStager
from hor_spark.model.bins import Feature
from hor_spark.model.estimates import MarketReturns
from hor_spark.model.funnel import OPENING_WEEKS, Receipts
from hor_spark.stats.cells import Array, divide
from hor_spark.stats.fieller import STRONG
from hor_spark.stats.pricing import REGULAR, SOLD
from hor_spark.tree.growing import GrowingNode, GrowingTrees

# The codes of the checks by which a net return is unknown, or only an upper bound.
NO_MARKET, WEAK_RECEIPTS, SHORT_RECEIPTS = "no_market", "weak_receipts", "short_receipts"
DEMAND_LEADS, BORROWING_GOES_ON = "demand_leads", "borrowing_goes_on"

_FEWEST_RANGES = 4  # so that small receipts use several cores too
_MOST_CLUSTERS = 1_024  # more categories than this share their clusters
_BLOCK_WEEKS = 3  # with few categories, the clusters are blocks of this many weeks
_FEWEST_DF = 9
_MOST_CONDITION = 70  # above this, the lags are too alike to be told apart
# Of the gross return: the error of correcting by products' shares, and of cutting off the lags.
_ALLOWANCE = 0.02
_BUYERS_LIFTS = 0.0, 1.25  # bounds on past buyers' lift over that of all customers
_SURE = 0.99  # one-sided, for the leads and for the last lags
_LAST_LAGS = 3
_SALES = SOLD.index(REGULAR)


class _Sums(NamedTuple):
    """Sums of `Category.sums` for several nodes."""

    by_category: Array  # [cluster, node, table, shift, term]
    by_weeks: Array  # the same, by block of weeks
    shares: Array  # [node, 2]


class NodeFit(NamedTuple):
    """A node's returns, and the weights [shift] that take its buyers' sums to its net return."""

    returns: MarketReturns | None
    weights: Array | None = None


@dataclass(frozen=True)
class ReceiptReturns:
    """The weekly purchases in whole categories, which stay on the executors."""

    parts: Parts
    receipts: Receipts
    features: tuple[Feature, ...]
    clusters: int  # for each range of categories

    def conditions(self, growing: GrowingTrees) -> dict[GrowingNode, Conditions]:
        """Return each node's rule. A split on anything but a customer or a product is ignored."""
        width = max((feature.size for feature in self.features), default=1)
        anything = np.ones((2, len(self.features), width), dtype=bool)
        allowed = {growing.roots[0]: anything}
        sides = self.receipts.user_features, self.receipts.item_features
        for node in growing.nodes(0):
            for is_right, child in enumerate(node.children or ()):
                assert node.split
                feature, allowed[child] = node.split.feature, allowed[node].copy()
                applies = [self.features[feature].name in names for names in sides]
                allowed[child][applies, feature] &= node.split.goes_right[:width] == is_right
        return {node: Conditions(*bins) for node, bins in allowed.items()}

    def from_parts(self, job: Callable[[Categories], Sequence[Array]]) -> list[Sequence[Array]]:
        """Return the job's results for each range of categories, in their order."""
        return [sums for _, sums in sorted(self.parts.gather(partial(_numbered, job)))]

    def fit(self, growing: GrowingTrees) -> dict[GrowingNode, NodeFit]:
        """Return the returns of the root and of each leaf, from one pass."""
        nodes = list(dict.fromkeys([growing.roots[0], *growing.leaves(0)]))
        by_node = self.conditions(growing)
        conditions = [by_node[node] for node in nodes]
        by_part = self.from_parts(partial(_part_sums, conditions, self.clusters))
        by_category, by_weeks, shares = zip(*by_part, strict=True)
        sums = _Sums(np.concatenate(by_category), np.sum(by_weeks, axis=0), np.sum(shares, axis=0))
        root = self._fit_node(sums, 0, None)
        others = (self._fit_node(sums, index, root) for index in range(1, len(nodes)))
        return dict(zip(nodes, [root, *others], strict=True))

    def _fit_node(self, sums: _Sums, node: int, root: NodeFit | None) -> NodeFit:
        """Fit one node. What the checks find in all receipts holds for each segment too."""
        weighted_share, markdown = sums.shares[node].tolist()
        clusters = _clusters(sums, node, BUYERS) if self.receipts.category else None
        if not (clusters and _are_lags_distinct(clusters, 0)):
            code = WEAK_RECEIPTS if self.receipts.category else NO_MARKET
            return NodeFit(_gross_alone(_clusters(sums, node, OWN), markdown, code))
        lead_sign = _sign_of_sum(clusters, LEADS, slice(LEADS))
        root_waits = root and root.weights is not None and root.weights[:LEADS].any()
        leads = (
            LEADS if (lead_sign < 0 or root_waits) and _are_lags_distinct(clusters, LEADS) else 0
        )
        doubts = {
            DEMAND_LEADS: lead_sign > 0,
            SHORT_RECEIPTS: self.receipts.opening_weeks < OPENING_WEEKS,
            BORROWING_GOES_ON: _sign_of_sum(clusters, leads, slice(-_LAST_LAGS, None)) < 0,
        }
        of_root = root and root.returns and root.returns.stages > 1 and root.returns.doubt
        doubt = next((code for code, applies in doubts.items() if applies), of_root or None)
        share = float(divide(weighted_share, np.array(markdown), 0.0))
        values, covariance = clusters.jackknife(partial(_stages, leads, share))
        counted = float(_counted_share(clusters.sums.sum(axis=0)))
        of_newcomers = values * [[0], [1], [1]] * (1 - counted) / counted
        by_stage = [np.outer(stage, _ALLOWANCE * values[0]) for stage in ([1, 0, 0], [0, 1, 1])]
        covariance += sum(np.outer(error, error) for error in (of_newcomers, *by_stage))
        returns = MarketReturns.of(values, covariance, clusters.df, markdown)
        matrix = _system(clusters.sums.sum(axis=0), leads)[0][BUYERS]
        weights = np.r_[np.zeros(LEADS - leads), np.linalg.pinv(matrix).sum(axis=0)]
        return NodeFit(replace(returns, doubt=doubt), weights)


@contextmanager
def open_receipts(
    weekly: Source, receipts: Receipts, features: tuple[Feature, ...], seed: int
) -> Iterator[ReceiptReturns]:
    """Shuffle the weekly purchases into categories, and keep those until the block ends."""
    steady = (*receipts.user_features, *receipts.item_features)
    present = tuple(feature.name for feature in features if feature.name in steady)
    stager = WeeklyStager(features, present, receipts.category, seed)
    ranges = max(ranges_for(receipts.weekly_rows), _FEWEST_RANGES)
    blocks, _ = weekly.stage(stager.columns, stager)
    parts = None
    try:
        blocks.pack((), [])
        parts = blocks.derive(ByCategory(ranges, receipts.weeks - receipts.opening_weeks))
        yield ReceiptReturns(parts, receipts, features, max(_MOST_CLUSTERS // ranges, 1))
    finally:
        if parts:
            parts.release()
        blocks.release()


def _numbered(
    job: Callable[[Categories], Sequence[Array]], part: Categories
) -> tuple[int, Sequence[Array]]:
    return part.number, job(part)


def _part_sums(conditions: Sequence[Conditions], clusters: int, part: Categories) -> _Sums:
    shape = len(conditions), 2, len(SHIFTS), len(SHIFTS) + len(SOLD) + 1
    by_category, by_week = np.zeros((clusters, *shape)), np.zeros((part.weeks, *shape))
    shares, count = np.zeros((len(conditions), 2)), 0
    for count, category in enumerate(part):
        for node, own in enumerate(conditions):
            if sums := category.sums(own):
                by_category[count % clusters, node] += sums[0].sum(axis=0)
                by_week[:, node] += sums[0]
                shares[node] += sums[1]
    by_weeks = np.add.reduceat(by_week, np.arange(0, part.weeks, _BLOCK_WEEKS))
    return _Sums(by_category[: count + 1], by_weeks, shares)


def _clusters(sums: _Sums, node: int, table: int) -> Clusters | None:
    """Return the categories, or blocks of weeks if those are few. None means a weak instrument."""
    categories, weeks = (
        Clusters.of(own[:, node], own[:, node, table, LEADS, LEADS]) for own in sums[:2]
    )
    has_many = categories.df >= _FEWEST_DF
    if max(weeks.strength, has_many * categories.strength) < STRONG:
        return None
    return categories if has_many else weeks


def _system(sums: Array, leads: int) -> tuple[Array, Array]:
    """Return both tables' equations, with that many leads before the discount's own week."""
    first = LEADS - leads
    return sums[..., first:, first : len(SHIFTS)], sums[..., first:, len(SHIFTS) : -1]


def _responses(leads: int, sums: Array) -> Array:
    """Return what a unit of markdown adds in each week: [..., table, shift, kind]."""
    matrix, sold = _system(sums, leads)
    return np.linalg.pinv(matrix) @ sold


def _are_lags_distinct(clusters: Clusters, leads: int) -> bool:
    matrix = _system(clusters.sums.sum(axis=0), leads)[0][BUYERS]
    return bool(np.linalg.cond(matrix) <= _MOST_CONDITION * (1 + leads / LAGS) ** 2)


def _counted_share(sums: Array) -> Array:
    """Return the share of the markdown that is taken to return as much as past buyers' does.

    A discount that lifts all sales more than its past buyers' draws newcomers. Nothing shows if
    they add as much as past buyers or only switch. So half of their markdown counts, and the other
    half is the standard error of that: the interval then holds in both cases.
    """
    lifts = divide(sums[..., LEADS, LEADS], sums[..., LEADS, -1], 0.0)  # [..., table]
    return (1 + np.clip(divide(lifts[..., BUYERS], lifts[..., OWN], 1.0), *_BUYERS_LIFTS)) / 2


def _stages(leads: int, share: float, sums: Array) -> Array:
    """Return the returns [..., stage, kind]: gross, net of switching, and net of borrowing.

    A product's lead over its siblings counts their loss twice, as far as its `share` goes.
    """
    own, buyers = np.moveaxis(_responses(leads, sums), -3, 0)
    buyers = buyers * _counted_share(sums)[..., None, None]
    in_its_week = buyers[..., leads, :]
    gross = in_its_week + (1 - share) * (own[..., leads, :] - in_its_week)
    return np.stack([gross, in_its_week, buyers.sum(axis=-2)], axis=-2)


def _sign_of_sum(clusters: Clusters, leads: int, shifts: slice) -> int:
    """Return the sign of the buyers' response in some weeks together, or 0 if it is unclear.

    So is one that the intervals allow for anyway, however many receipts show it.
    """
    total, variance = clusters.jackknife(
        lambda sums: _responses(leads, sums)[..., BUYERS, shifts, _SALES].sum(axis=-1)
    )
    is_clear = abs(total) > stdtrit(max(clusters.df, 1), _SURE) * variance.item() ** 0.5
    lift = _responses(leads, clusters.sums.sum(axis=0))[OWN, leads, _SALES]
    return int(np.sign(total)) * bool(is_clear and abs(total) > _ALLOWANCE * lift)


def _gross_alone(clusters: Clusters | None, markdown: float, doubt: str) -> MarketReturns | None:
    """Return the products' lead over their siblings, which is at least the gross return."""
    if clusters is None:
        return None

    def lead(sums: Array) -> Array:
        in_its_week = sums[..., OWN, LEADS : LEADS + 1, :]
        return in_its_week[..., len(SHIFTS) : -1] / in_its_week[..., LEADS, None]

    return replace(MarketReturns.of(*clusters.jackknife(lead), clusters.df, markdown), doubt=doubt)
