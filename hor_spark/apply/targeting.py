"""How well a model's ranking and its policy do on new rows."""

from dataclasses import dataclass, field
from functools import partial
from operator import attrgetter

import numpy as np

from hor_spark.apply.groups import Groups
from hor_spark.decisions import actions
from hor_spark.engine.ensemble import ForestGroups
from hor_spark.fit.method import ensemble_of
from hor_spark.fit.rows import Prepared
from hor_spark.model.forest import Forest
from hor_spark.model.router import by_bin
from hor_spark.model.tree import Node, Tree
from hor_spark.report.evaluation import PolicyValue, QiniCurve, QiniPoint
from hor_spark.stats import cells as tables
from hor_spark.stats import uplift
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
    if not curves:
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
    grouping = partial(Groups.count, prepared.method, prepared.rows.all, grove.router())
    nodes = grove.nodes(0)
    leaves = np.array([nodes[index].id for index in tree.segment_ids()])
    curves = []
    if not tree.gives_ranges:
        for arm, own in enumerate(np.nan_to_num(tree.segment_effects(), nan=-np.inf).T, 1):
            tied = [leaves[own == value].tolist() for value in np.unique(own)[::-1]]
            curves.append(_qini(tree, grouping(tied), arm))
    decided = [_decided(tree, tree.nodes[index]) for index in tree.segment_ids()]
    choices = np.array([arm if treats else 0 for arm, treats, _ in decided])
    worth = np.array([own for *_, own in decided])
    return curves, _policy(tree, grouping(leaves[:, None].tolist()), choices, worth)


def _of_forest(forest: Forest, prepared: Prepared) -> tuple[_Curves, PolicyValue]:
    ensemble, arms, root = ensemble_of(forest), len(forest.arms), forest.nodes[0]
    needed = np.array([actions.threshold(own, forest.effect) for own in root.effects])
    counter = prepared.rows.all
    counter.blocks.rewrite(ForestGroups(ensemble, ensemble.edges(_FOREST_GROUPS - 2), needed))
    grouping = partial(Groups.count, prepared.method, counter.grouped(attrgetter("groups")))
    curves = []
    for arm in range(1, arms):
        router, leaves = by_bin(arm - 1, _FOREST_GROUPS)
        curves.append(_qini(forest, grouping(router, leaves[::-1, None].tolist()), arm))
    router, leaves = by_bin(arms - 1, arms)
    worth = np.tile(_decided(forest, root)[2], (arms, 1))
    by_choice = grouping(router, leaves[:, None].tolist())
    return curves, _policy(forest, by_choice, np.arange(arms), worth)


def _decided(tree: Tree, node: Node) -> tuple[int, bool, Array]:
    """Return a node's best arm, whether to treat with it, and an outcome's worth in each arm."""
    decision = actions.decide(node, tree.effect.is_ratio)
    arm = tree.arms.index(decision.arm)
    margins = [actions.margins(effect.prices) for effect in node.effects]
    regular = margins[arm - 1][0]
    # Arms' purchases differ in their mix of products, so each keeps only its relative discount.
    worth = [regular, *(regular * paid / full if full > 0 else paid for full, paid in margins)]
    return arm, decision.action == actions.TREAT, np.array(worth)


def _qini(tree: Tree, groups: Groups, arm: int) -> QiniCurve | None:
    """Return one arm's curve. The groups are in the order in which the model would treat them."""
    if not (even := groups.evened_out(arm)):
        return None
    effect = even.method.effect
    share, gain, _ = uplift.qini_curve(effect, arm, even.sums)
    rows = even.rows_compared(arm)
    points = zip(rows.cumsum()[rows > 0], share[rows > 0], gain[rows > 0], strict=True)
    curve = [QiniPoint(round(n), finite(s), finite(g)) for n, s, g in points]
    (area,) = even.estimates(partial(uplift.qini_area, effect, arm))
    return QiniCurve(tree.arms[arm], area, (QiniPoint(0, 0.0, 0.0), *curve))


def _policy(tree: Tree, groups: Groups, choices: Array, worth: Array) -> PolicyValue:
    """Return the value of giving each group its choice. `worth` [group, arm] is an outcome's."""
    root = tree.nodes[0]
    everybody = _decided(tree, root)[0]
    rivals = np.array([choices, np.zeros_like(choices), np.full_like(choices, everybody)])
    values = partial(uplift.policy_values, groups.method.effect, rivals, worth)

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
        basis=actions.basis(root.effects[0]),
    )
