"""How well a model's ranking and its policy do on new rows."""

from dataclasses import dataclass, field, replace
from functools import partial
from operator import attrgetter

import numpy as np

from hor_spark.apply.groups import Groups
from hor_spark.decisions import actions
from hor_spark.decisions.mean_prices import mean_worth
from hor_spark.engine.ensemble import ForestGroups
from hor_spark.engine.histograms import RowCounter
from hor_spark.fit.ledgers import Bookkeeper
from hor_spark.fit.method import ensemble_of, money_ensemble_of
from hor_spark.fit.rows import Prepared
from hor_spark.model.forest import Forest
from hor_spark.model.router import Router, by_bin
from hor_spark.model.tree import Node, Tree
from hor_spark.report.evaluation import PolicyValue, QiniCurve, QiniPoint
from hor_spark.stats import cells as tables
from hor_spark.stats import uplift
from hor_spark.stats.books import Book
from hor_spark.stats.cells import Array
from hor_spark.tree.freezing import finite
from hor_spark.tree.grove import Grove

_FOREST_GROUPS = 250

_Curves = list[QiniCurve | None]  # by treated arm; None where the groups cannot be compared


@dataclass(frozen=True)
class Targeting:
    """A part that is None has its reason under its name in `left_out`."""

    qini: tuple[QiniCurve, ...] | None = None
    policy: PolicyValue | None = None
    left_out: dict[str, str] = field(default_factory=dict)


def targeting(tree: Tree, prepared: Prepared, grove: Grove) -> Targeting:
    """Return the Qini curves and the policy's value, as far as these rows can give them."""
    if obstacle := prepared.method.knowledge.obstacle_to_targeting(prepared.options):
        return Targeting(left_out={"qini": obstacle, "policy": obstacle})
    curves, policy = (
        _of_forest(tree, prepared) if isinstance(tree, Forest) else _of_tree(tree, prepared, grove)
    )
    left_out = {}
    if isinstance(prepared.method.effect, Book):
        left_out["qini"] = "an instrument's money has no arms whose rows could be added up"
    elif not curves:
        left_out["qini"] = "the model has ranges only, and so ranks no segment above another"
    elif None in curves:
        left_out["qini"] = (
            "treatment follows the ranking too closely; it needs treated and untreated rows "
            "throughout"
        )
    if policy.against_nobody.estimate is None:
        left_out["policy"] = "some segments lack the rows of an arm"
    return Targeting(
        qini=None if "qini" in left_out else tuple(filter(None, curves)),
        policy=None if "policy" in left_out else policy,
        left_out=left_out,
    )


def _of_tree(tree: Tree, prepared: Prepared, grove: Grove) -> tuple[_Curves, PolicyValue]:
    router, nodes = grove.router(), grove.nodes(0)
    grouping = partial(Groups.count, prepared.method, prepared.rows.all, router)
    leaves = np.array([nodes[index].id for index in tree.segment_ids()])
    curves = []
    if not tree.gives_ranges:
        ranked = np.nan_to_num(tree.sign * tree.segment_effects(), nan=-np.inf)
        for arm, own in enumerate(ranked.T, 1):
            tied = [leaves[own == value].tolist() for value in np.unique(own)[::-1]]
            curves.append(_qini(tree, grouping(tied), arm))
    fitted = [tree.nodes[index] for index in tree.segment_ids()]
    decided = [actions.decide(tree, node) for node in fitted]
    choices = np.array([tree.arms.index(d.arm) * (d.action == actions.TREAT) for d in decided])
    return curves, _policy(tree, prepared, prepared.rows.all, router, leaves, choices, fitted)


def _of_forest(forest: Forest, prepared: Prepared) -> tuple[_Curves, PolicyValue]:
    ensemble, arms, root = ensemble_of(forest), len(forest.arms), forest.nodes[0]
    needed = np.array(actions.thresholds(forest, root))
    of_money = money_ensemble_of(forest) if forest.diagnostics.money else None
    edges, counter = ensemble.edges(_FOREST_GROUPS - 2), prepared.rows.all
    counter.blocks.rewrite(ForestGroups(ensemble, edges, needed, forest.sign, of_money))
    counter = counter.grouped(attrgetter("groups"))
    curves = []
    for arm in range(1, arms):
        router, leaves = by_bin(arm - 1, _FOREST_GROUPS)
        groups = Groups.count(prepared.method, counter, router, leaves[::-1, None].tolist())
        curves.append(_qini(forest, groups, arm))
    router, leaves = by_bin(arms - 1, arms)
    return curves, _policy(
        forest, prepared, counter, router, leaves, np.arange(arms), [root] * arms
    )


def _qini(tree: Tree, groups: Groups, arm: int) -> QiniCurve | None:
    """Return one arm's curve. The groups are in the order in which the model would treat them."""
    if not (even := groups.evened_out(arm)):
        return None
    effect = even.method.effect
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
        method, counter = replace(method, effect=keeper.book), keeper.counter
    if prepared.rows.money:  # then an arm's mean is money already
        worth = np.ones((len(leaves), len(tree.arms)))
        contacts = np.zeros_like(worth)
    else:
        worth, contacts = np.stack([mean_worth(tree, node) for node in fitted], axis=1)
    groups = Groups.count(method, counter, router, leaves[:, None].tolist())
    rivals = np.array([choices, np.zeros_like(choices), np.full_like(choices, everybody)])
    values = partial(uplift.policy_values, method.effect, rivals, worth, contacts)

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
