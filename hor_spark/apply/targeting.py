"""How well a model's ranking and its policy do on new rows."""

from dataclasses import dataclass, field, replace
from functools import partial
from operator import itemgetter

import numpy as np

from hor_spark.apply.groups import Groups
from hor_spark.engine.histograms import RowCounter
from hor_spark.estimation.money.values import ValueEstimator
from hor_spark.fit.ledgers import Bookkeeper
from hor_spark.fit.method import ensemble_of, money_ensemble_of
from hor_spark.fit.rows import Prepared
from hor_spark.model.forest import Forest
from hor_spark.model.router import Router, by_bin
from hor_spark.model.tree import Node, Tree
from hor_spark.policy import actions
from hor_spark.policy.mean_prices import mean_worth
from hor_spark.policy.values import extra_outcomes
from hor_spark.report.evaluation import PolicyValue, QiniCurve, QiniPoint
from hor_spark.stats import cells as tables
from hor_spark.stats import uplift
from hor_spark.stats.cells import Array, finite
from hor_spark.tree.forest.ensemble import Ensemble, ExtraOutcomes, ForestGroups
from hor_spark.tree.growing import GrowingTrees

_FOREST_GROUPS = 250

_Curves = list[QiniCurve | None]  # by treated arm; None where the groups cannot be compared


@dataclass(frozen=True)
class Targeting:
    """A part that is None has its reason under its name in `left_out`."""

    qini: tuple[QiniCurve, ...] | None = None
    policy: PolicyValue | None = None
    left_out: dict[str, str] = field(default_factory=dict)


def targeting(tree: Tree, prepared: Prepared, growing: GrowingTrees) -> Targeting:
    """Return the Qini curves and the policy's value, as far as these rows can give them."""
    if obstacle := prepared.method.design.obstacle_to_targeting(prepared.options):
        return Targeting(left_out={"qini": obstacle, "policy": obstacle})
    curves, policy = (
        _of_forest(tree, prepared)
        if isinstance(tree, Forest)
        else _of_tree(tree, prepared, growing)
    )
    left_out = {"qini": why} if (why := _fault_of(curves, prepared)) else {}
    if policy.against_nobody.estimate is None:
        left_out["policy"] = "some segments lack the rows of an arm"
    return Targeting(
        qini=None if "qini" in left_out else tuple(filter(None, curves)),
        policy=None if "policy" in left_out else policy,
        left_out=left_out,
    )


def by_extra_outcomes(tree: Tree, prepared: Prepared) -> Targeting:
    """Return the Qini curves alone, with rows ranked by what the model says a treatment adds.

    That is what a curve counts. A ratio ranks otherwise where its higher value has the lower rate.
    """
    if obstacle := prepared.method.design.obstacle_to_targeting(prepared.options):
        return Targeting(left_out={"qini": obstacle})
    if isinstance(tree, Forest):
        ensemble = ensemble_of(tree)
        ensemble = ExtraOutcomes(**vars(ensemble)) if tree.effect.is_ratio else ensemble
        curves, _ = _forest_curves(tree, prepared, ensemble, np.ones(len(tree.arms) - 1))
    else:
        extra = [
            [extra_outcomes(own, tree.effect.is_ratio).estimate for own in tree.nodes[leaf].effects]
            for leaf in tree.segment_ids()
        ]
        growing = GrowingTrees.of(tree, prepared.rows.features)
        curves = _tree_curves(tree, prepared, growing, np.array(extra, dtype=float))
    if why := _fault_of(curves, prepared):
        return Targeting(left_out={"qini": why})
    return Targeting(qini=tuple(filter(None, curves)))


def _fault_of(curves: _Curves, prepared: Prepared) -> str | None:
    if isinstance(prepared.method.equation, ValueEstimator):
        return "an instrument's money has no arms whose rows could be added up"
    if not curves:
        return "the model has ranges only, and so ranks no segment above another"
    if None in curves:
        return (
            "treatment follows the ranking too closely; it needs treated and untreated rows "
            "throughout"
        )
    return None


def _leaves(tree: Tree, growing: GrowingTrees) -> Array:
    nodes = growing.nodes(0)
    return np.array([nodes[index].id for index in tree.segment_ids()])


def _tree_curves(tree: Tree, prepared: Prepared, growing: GrowingTrees, values: Array) -> _Curves:
    """Return the curves of the ranking by `values` [segment, treated arm]."""
    if tree.gives_ranges:
        return []
    grouping = partial(Groups.count, prepared.method, prepared.rows.all, growing.router())
    leaves, curves = _leaves(tree, growing), []
    for arm, own in enumerate(np.nan_to_num(tree.sign * values, nan=-np.inf).T, 1):
        tied = [leaves[own == value].tolist() for value in np.unique(own)[::-1]]
        curves.append(_qini(tree, grouping(tied), arm))
    return curves


def _of_tree(tree: Tree, prepared: Prepared, growing: GrowingTrees) -> tuple[_Curves, PolicyValue]:
    curves = _tree_curves(tree, prepared, growing, tree.segment_effects())
    fitted = [tree.nodes[index] for index in tree.segment_ids()]
    decided = [actions.decide(tree, node) for node in fitted]
    choices = np.array([tree.arms.index(d.arm) * (d.action == actions.TREAT) for d in decided])
    router, leaves = growing.router(), _leaves(tree, growing)
    return curves, _policy(tree, prepared, prepared.rows.all, router, leaves, choices, fitted)


def _forest_curves(
    forest: Forest,
    prepared: Prepared,
    ensemble: Ensemble,
    thresholds: Array,
    of_money: Ensemble | None = None,
) -> tuple[_Curves, RowCounter]:
    """Return the curves of the ensemble's ranking, and the counter of its `ForestGroups`."""
    edges, counter = ensemble.edges(_FOREST_GROUPS - 2), prepared.rows.all
    counter.blocks.rewrite(ForestGroups(ensemble, edges, thresholds, forest.sign, of_money))
    counter = counter.grouped(itemgetter("groups"))
    curves = []
    for arm in range(1, len(forest.arms)):
        router, leaves = by_bin(arm - 1, _FOREST_GROUPS)
        groups = Groups.count(prepared.method, counter, router, leaves[::-1, None].tolist())
        curves.append(_qini(forest, groups, arm))
    return curves, counter


def _of_forest(forest: Forest, prepared: Prepared) -> tuple[_Curves, PolicyValue]:
    arms, root = len(forest.arms), forest.nodes[0]
    needed = np.array(actions.thresholds(forest, root))
    of_money = money_ensemble_of(forest) if forest.diagnostics.money else None
    curves, counter = _forest_curves(forest, prepared, ensemble_of(forest), needed, of_money)
    router, leaves = by_bin(arms - 1, arms)
    return curves, _policy(
        forest, prepared, counter, router, leaves, np.arange(arms), [root] * arms
    )


def _qini(tree: Tree, groups: Groups, arm: int) -> QiniCurve | None:
    """Return one arm's curve. The groups are in the order in which the model would treat them."""
    if not (even := groups.evened_out(arm)):
        return None
    effect = even.method.equation
    share, gain, _ = uplift.qini_curve(effect, arm, even.sums)
    rows, gain = even.rows_compared(arm), tree.sign * gain
    points = zip(rows.cumsum()[rows > 0], share[rows > 0], gain[rows > 0], strict=True)
    curve = [QiniPoint(round(n), finite(s), finite(g)) for n, s, g in points]
    (area,) = even.estimates(partial(uplift.qini_area, effect, arm))
    return QiniCurve(
        tree.arms[arm], actions.scaled(area, tree.sign), (QiniPoint(0, 0.0, 0.0), *curve)
    )


def _policy(
    tree: Tree,
    prepared: Prepared,
    counter: RowCounter,
    router: Router,
    leaves: Array,
    choices: Array,
    fitted: list[Node],
) -> PolicyValue:
    """Return the value of giving each leaf its choice. `fitted` are the nodes with their prices."""
    method, everybody = prepared.method, tree.arms.index(actions.decide(tree, tree.nodes[0]).arm)
    if prepared.rows.money and not tree.effect.is_money:
        keeper = Bookkeeper.of(prepared, counter)
        method, counter = replace(method, equation=keeper.book), keeper.counter
    if prepared.rows.money:  # then an arm's mean is money already
        worth = np.ones((len(leaves), len(tree.arms)))
        contacts = np.zeros_like(worth)
    else:
        worth, contacts = np.stack([mean_worth(tree, node) for node in fitted], axis=1)
    groups = Groups.count(method, counter, router, leaves[:, None].tolist())
    rivals = np.array([choices, np.zeros_like(choices), np.full_like(choices, everybody)])
    values = partial(uplift.policy_values, method.equation, rivals, worth, contacts)

    def compared(sums: Array) -> Array:
        own = values(sums)
        return np.concatenate([own[..., :1], own[..., :1] - own[..., 1:]], axis=-1)

    value, over_nobody, over_everybody = groups.estimates(compared)
    rows = tables.rows(groups.cells)
    return PolicyValue(
        treated_share=float(rows[choices > 0].sum() / rows.sum()),
        everybody_arm=tree.arms[everybody],
        value=value,
        against_nobody=over_nobody,
        against_everybody=over_everybody,
        basis=actions.basis(tree),
    )
