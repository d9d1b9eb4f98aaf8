"""How well a model's ranking and its policy do on new rows."""

from dataclasses import dataclass, field
from functools import partial
from operator import itemgetter

import numpy as np

from hor_spark.apply.new_data import NewRows
from hor_spark.apply.new_groups import NewGroups
from hor_spark.designs.stored import ensemble_of, money_ensemble_of
from hor_spark.engine.histograms import RowCounter
from hor_spark.model.forest import Forest
from hor_spark.model.router import Router, by_bin
from hor_spark.model.tree import FittedModel, Node
from hor_spark.policy import actions
from hor_spark.policy.decisions import decision_for, thresholds
from hor_spark.policy.mean_prices import mean_worth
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


def targeting(model: FittedModel, new: NewRows, growing: GrowingTrees) -> Targeting:
    """Return the Qini curves and the policy's value, as far as these rows can give them."""
    if obstacle := new.encoding.design.obstacle_to_targeting(new.estimator.options):
        return Targeting(left_out={"qini": obstacle, "policy": obstacle})
    curves, policy = (
        _of_forest(model, new) if isinstance(model, Forest) else _of_tree(model, new, growing)
    )
    left_out = {"qini": why} if (why := _fault_of(curves, new)) else {}
    if policy.against_nobody.estimate is None:
        left_out["policy"] = "some segments lack the rows of an arm"
    return Targeting(
        qini=None if "qini" in left_out else tuple(filter(None, curves)),
        policy=None if "policy" in left_out else policy,
        left_out=left_out,
    )


def by_extra_outcomes(model: FittedModel, new: NewRows) -> Targeting:
    """Return the Qini curves alone, with rows ranked by what the model says a treatment adds.

    That is what a curve counts. A ratio ranks otherwise where its higher value has the lower rate.
    """
    design, options = new.encoding.design, new.estimator.options
    if obstacle := design.obstacle_to_targeting(options) or design.obstacle_to_curves(options):
        return Targeting(left_out={"qini": obstacle})
    if isinstance(model, Forest):
        ensemble = ExtraOutcomes(**vars(ensemble_of(model)))
        curves, _ = _forest_curves(model, new, ensemble, np.ones(len(model.arms) - 1))
    else:
        extra = [
            [own.extra_outcomes.estimate for own in model.nodes[leaf].effects]
            for leaf in model.segment_ids()
        ]
        growing = GrowingTrees.of(model, new.estimator.rows.features)
        curves = _tree_curves(model, new, growing, np.array(extra, dtype=float))
    if why := _fault_of(curves, new):
        return Targeting(left_out={"qini": why})
    return Targeting(qini=tuple(filter(None, curves)))


def _fault_of(curves: _Curves, new: NewRows) -> str | None:
    if obstacle := new.encoding.design.obstacle_to_curves(new.estimator.options):
        return obstacle
    if not curves:
        return "the model has ranges only, and so ranks no segment above another"
    if None in curves:
        return (
            "treatment follows the ranking too closely; it needs treated and untreated rows "
            "throughout"
        )
    return None


def _leaves(model: FittedModel, growing: GrowingTrees) -> Array:
    nodes = growing.nodes(0)
    return np.array([nodes[index].id for index in model.segment_ids()])


def _tree_curves(model: FittedModel, new: NewRows, growing: GrowingTrees, values: Array) -> _Curves:
    """Return the curves of the ranking by `values` [segment, treated arm]."""
    if model.gives_ranges:
        return []
    grouping = partial(
        NewGroups.count, new, new.estimator.equation, new.estimator.rows.all, growing.router()
    )
    leaves, curves = _leaves(model, growing), []
    for arm, own in enumerate(np.nan_to_num(model.sign * values, nan=-np.inf).T, 1):
        tied = [leaves[own == value].tolist() for value in np.unique(own)[::-1]]
        curves.append(_qini(model, grouping(tied), arm))
    return curves


def _of_tree(
    model: FittedModel, new: NewRows, growing: GrowingTrees
) -> tuple[_Curves, PolicyValue]:
    curves = _tree_curves(model, new, growing, model.segment_effects())
    fitted = [model.nodes[index] for index in model.segment_ids()]
    decided = [decision_for(model, node) for node in fitted]
    choices = np.array([model.arms.index(d.arm) * (d.action == actions.TREAT) for d in decided])
    router, leaves = growing.router(), _leaves(model, growing)
    return curves, _policy(model, new, new.estimator.rows.all, router, leaves, choices, fitted)


def _forest_curves(
    forest: Forest,
    new: NewRows,
    ensemble: Ensemble,
    break_evens: Array,
    of_money: Ensemble | None = None,
) -> tuple[_Curves, RowCounter]:
    """Return the curves of the ensemble's ranking, and the counter of its `ForestGroups`."""
    edges, counter = ensemble.edges(_FOREST_GROUPS - 2), new.estimator.rows.all
    counter.blocks.rewrite(ForestGroups(ensemble, edges, break_evens, forest.sign, of_money))
    counter = counter.grouped(itemgetter("groups"))
    curves = []
    for arm in range(1, len(forest.arms)):
        router, leaves = by_bin(arm - 1, _FOREST_GROUPS)
        groups = NewGroups.count(
            new, new.estimator.equation, counter, router, leaves[::-1, None].tolist()
        )
        curves.append(_qini(forest, groups, arm))
    return curves, counter


def _of_forest(forest: Forest, new: NewRows) -> tuple[_Curves, PolicyValue]:
    arms, root = len(forest.arms), forest.nodes[0]
    needed = np.array(thresholds(forest, root))
    of_money = money_ensemble_of(forest) if forest.prices_by_row else None
    curves, counter = _forest_curves(forest, new, ensemble_of(forest), needed, of_money)
    router, leaves = by_bin(arms - 1, arms)
    return curves, _policy(forest, new, counter, router, leaves, np.arange(arms), [root] * arms)


def _qini(model: FittedModel, groups: NewGroups, arm: int) -> QiniCurve | None:
    """Return one arm's curve. The groups are in the order in which the model would treat them."""
    if not (even := groups.evened_out(arm)):
        return None
    effect = even.equation
    share, gain, _ = uplift.qini_curve(effect, arm, even.sums)
    rows, gain = even.rows_compared(arm), model.sign * gain
    points = zip(rows.cumsum()[rows > 0], share[rows > 0], gain[rows > 0], strict=True)
    curve = [QiniPoint(round(n), finite(s), finite(g)) for n, s, g in points]
    (area,) = even.estimates(partial(uplift.qini_area, effect, arm))
    return QiniCurve(model.arms[arm], area.scaled(model.sign), (QiniPoint(0, 0.0, 0.0), *curve))


def _policy(
    model: FittedModel,
    new: NewRows,
    counter: RowCounter,
    router: Router,
    leaves: Array,
    choices: Array,
    fitted: list[Node],
) -> PolicyValue:
    """Return the value of giving each leaf its choice. `fitted` are the nodes with their prices."""
    equation, everybody = (
        new.estimator.equation,
        model.arms.index(decision_for(model, model.nodes[0]).arm),
    )
    if new.estimator.rows.money:
        equation, counter = new.estimator.in_money(counter)
        worth = np.ones((len(leaves), len(model.arms)))
        contacts = np.zeros_like(worth)
    else:
        worth, contacts = np.stack([mean_worth(model, node) for node in fitted], axis=1)
    groups = NewGroups.count(new, equation, counter, router, leaves[:, None].tolist())
    rivals = np.array([choices, np.zeros_like(choices), np.full_like(choices, everybody)])
    values = partial(uplift.policy_values, equation, rivals, worth, contacts)

    def compared(sums: Array) -> Array:
        own = values(sums)
        return np.concatenate([own[..., :1], own[..., :1] - own[..., 1:]], axis=-1)

    value, over_nobody, over_everybody = groups.estimates(compared)
    rows = tables.rows(groups.cells)
    return PolicyValue(
        treated_share=float(rows[choices > 0].sum() / rows.sum()),
        everybody_arm=model.arms[everybody],
        value=value,
        against_nobody=over_nobody,
        against_everybody=over_everybody,
        basis=decision_for(model, model.nodes[0]).basis,
    )
