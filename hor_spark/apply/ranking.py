"""How a model ranks new rows and which arm it gives them, in one form for trees and forests."""

from dataclasses import dataclass
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from hor_spark.apply.added_columns import ACTION, EFFECT, ForestColumns, RequestedColumns
from hor_spark.designs.stored import ensemble_of
from hor_spark.engine.block import Block
from hor_spark.engine.histograms import RowCounter
from hor_spark.estimation.rows import PackedRows
from hor_spark.model.forest import Forest
from hor_spark.model.router import Router, by_bin
from hor_spark.model.tree import FittedModel, Node
from hor_spark.policy.actions import TREAT
from hor_spark.policy.decisions import decision_for, thresholds
from hor_spark.stats.cells import Array
from hor_spark.tree.forest.ensemble import Ensemble, ExtraOutcomes
from hor_spark.tree.growing import GrowingTrees

_FOREST_GROUPS = 250  # the most points on a forest's Qini curve; a group's index must fit in a byte


class Ranking(NamedTuple):
    """New rows in groups. A group is one or more leaves of a router over the counter's columns."""

    counter: RowCounter
    # For each treated arm: a router, and its groups in the order in which to treat them. It is
    # empty for a model that has only ranges.
    by_arm: list[tuple[Router, list[list[int]]]]
    # The policy: a router, its leaves, and for each leaf its arm and the node with its prices.
    router: Router
    leaves: Array
    choices: Array
    priced_by: list[Node]


def ranking_of(model: FittedModel, rows: PackedRows, with_policy: bool) -> Ranking:
    """Return the model's ranking of these rows, by the outcomes that a treatment would add.

    A Qini curve counts extra outcomes, so that is the ranking that suits it. A ratio can rank rows
    differently: doubling a rate of 1% adds less than raising one of 10% by half.
    """
    if isinstance(model, Forest):
        return _of_rows(model, rows, with_policy)
    return _of_segments(model, rows)


def _of_segments(tree: FittedModel, rows: PackedRows) -> Ranking:
    """Rank a tree's segments. Equal values form one group, and missing ones come last."""
    growing, segments = GrowingTrees.of(tree, rows.features), list(tree.segment_ids())
    router, grown = growing.router(), growing.nodes(0)
    leaves, nodes = np.array([grown[i].id for i in segments]), [tree.nodes[i] for i in segments]
    extra = [[effect.extra_outcomes.estimate for effect in node.effects] for node in nodes]
    values = np.array(extra, dtype=float)
    by_arm = [
        (router, [leaves[priorities == value].tolist() for value in np.unique(priorities)[::-1]])
        for priorities in np.nan_to_num(tree.sign * values, nan=-np.inf).T
        if not tree.gives_ranges
    ]
    decisions = [decision_for(tree, node) for node in nodes]
    choices = [tree.arms.index(best.arm) if best.action == TREAT else 0 for best in decisions]
    return Ranking(rows.all, by_arm, router, leaves, np.array(choices), nodes)


@dataclass(frozen=True)
class _ForestGroups:
    """Adds the `groups` that an evaluation counts.

    There is a column for each treated arm, with the row's rank by its effect, and a last one with
    the arm that its action gives it.
    """

    ensemble: Ensemble
    edges: Array
    sign: int  # −1 for a harm, where the lowest effects come first
    actions: ForestColumns | None
    break_evens: Array | None  # [treated arm], for a stored forest whose rows have no gains

    def __call__(self, block: Block) -> Block:
        values = self.ensemble.values(block.bins).T
        ranks = [cuts.searchsorted(own) + 1 for cuts, own in zip(self.edges, values, strict=True)]
        ranks = ranks if self.sign > 0 else [len(self.edges[0]) + 2 - rank for rank in ranks]
        groups = np.vstack([np.where(np.isnan(values), 0, ranks), self._arms(block.bins)])
        return block.with_columns(groups=groups.astype(np.uint8))

    def _arms(self, bins: Array) -> Array:
        if self.actions is None:
            return np.zeros(bins.shape[1])
        columns, arms = self.actions.of_bins(bins), self.actions.arms
        if self.break_evens is not None:
            effects = np.array([columns[f"{EFFECT}_{arm}"] for arm in arms[1:]]).T
            is_ratio = self.ensemble.equation.is_ratio
            above = self.sign * (effects / self.break_evens - 1 if is_ratio else effects)
            return np.c_[np.zeros(len(above)), np.nan_to_num(above, nan=-1)].argmax(axis=1)
        arm = (columns["hor_arm"] == np.array(arms, dtype=object)[:, None]).argmax(axis=0)
        return arm * (columns[ACTION] == TREAT)


def _of_rows(forest: Forest, rows: PackedRows, with_policy: bool) -> Ranking:
    """Rank rows by a forest's predictions, which this adds to their blocks."""
    arms, root, ensemble = len(forest.arms), forest.nodes[0], ensemble_of(forest)
    ensemble = ExtraOutcomes(**vars(ensemble)) if forest.effect.is_ratio else ensemble
    wanted = RequestedColumns(actions=True) if forest.money else RequestedColumns(all_arms=True)
    actions = ForestColumns.of(forest, wanted, needs_intervals=False) if with_policy else None
    break_evens = None if forest.money else np.array(thresholds(forest, root))
    edges = ensemble.edges(_FOREST_GROUPS - 2)
    rows.all.blocks.rewrite(_ForestGroups(ensemble, edges, forest.sign, actions, break_evens))
    by_rank = (by_bin(column, _FOREST_GROUPS) for column in range(arms - 1))
    by_arm = [(router, leaves[::-1, None].tolist()) for router, leaves in by_rank]
    counter = rows.all.grouped(itemgetter("groups"))
    return Ranking(counter, by_arm, *by_bin(arms - 1, arms), np.arange(arms), [root] * arms)
