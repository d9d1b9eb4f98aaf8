"""How a model ranks new rows and which arm it gives them, in one form for trees and forests."""

from operator import itemgetter
from typing import NamedTuple

import numpy as np

from hor_spark.designs.stored import ensemble_of, money_ensemble_of
from hor_spark.engine.histograms import RowCounter
from hor_spark.estimation.rows import PackedRows
from hor_spark.model.forest import Forest
from hor_spark.model.router import Router, by_bin
from hor_spark.model.tree import FittedModel, Node
from hor_spark.policy.actions import TREAT
from hor_spark.policy.decisions import decision_for, thresholds
from hor_spark.stats.cells import Array
from hor_spark.tree.forest.ensemble import ExtraOutcomes, ForestGroups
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


def ranking_of(model: FittedModel, rows: PackedRows, by_extra_outcomes: bool) -> Ranking:
    """Return the model's ranking of these rows, by its own effect or by the outcomes it adds."""
    if isinstance(model, Forest):
        return _of_rows(model, rows, by_extra_outcomes)
    return _of_segments(model, rows, by_extra_outcomes)


def _of_segments(tree: FittedModel, rows: PackedRows, by_extra_outcomes: bool) -> Ranking:
    """Rank a tree's segments. Equal values form one group, and missing ones come last."""
    growing, segments = GrowingTrees.of(tree, rows.features), list(tree.segment_ids())
    router, grown = growing.router(), growing.nodes(0)
    leaves, nodes = np.array([grown[i].id for i in segments]), [tree.nodes[i] for i in segments]
    values = tree.segment_effects()
    if by_extra_outcomes:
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


def _of_rows(forest: Forest, rows: PackedRows, by_extra_outcomes: bool) -> Ranking:
    """Rank rows by a forest's predictions, which this adds to their blocks as `ForestGroups`."""
    arms, root, ensemble = len(forest.arms), forest.nodes[0], ensemble_of(forest)
    if by_extra_outcomes:  # no policy is valued then, so its choices need no prices
        ensemble, break_evens, of_money = ExtraOutcomes(**vars(ensemble)), np.ones(arms - 1), None
    else:
        break_evens = np.array(thresholds(forest, root))
        of_money = money_ensemble_of(forest) if forest.prices_by_row else None
    edges = ensemble.edges(_FOREST_GROUPS - 2)
    rows.all.blocks.rewrite(ForestGroups(ensemble, edges, break_evens, forest.sign, of_money))
    by_rank = (by_bin(column, _FOREST_GROUPS) for column in range(arms - 1))
    by_arm = [(router, leaves[::-1, None].tolist()) for router, leaves in by_rank]
    counter = rows.all.grouped(itemgetter("groups"))
    return Ranking(counter, by_arm, *by_bin(arms - 1, arms), np.arange(arms), [root] * arms)
