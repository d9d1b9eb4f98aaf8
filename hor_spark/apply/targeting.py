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

_FOREST_GROUPS = 250  # the most points on a forest's Qini curve; a group's index must fit in a byte

_Curves = list[QiniCurve | None]  # by treated arm; None where the groups cannot be compared


@dataclass(frozen=True)
class Targeting:
    """A model's Qini curves and its policy's value in new rows.

    If `qini` or `policy` could not be computed it is None, and `left_out` has the reason under that
    name.
    """

    qini: tuple[QiniCurve, ...] | None = None
    policy: PolicyValue | None = None
    left_out: dict[str, str] = field(default_factory=dict)


def targeting(model: FittedModel, new_rows: NewRows, growing: GrowingTrees) -> Targeting:
    """Return the Qini curves and the policy's value, as far as these rows can give them."""
    if obstacle := new_rows.encoding.design.obstacle_to_targeting(new_rows.estimator.options):
        return Targeting(left_out={"qini": obstacle, "policy": obstacle})
    curves, policy = (
        _of_forest(model, new_rows)
        if isinstance(model, Forest)
        else _of_tree(model, new_rows, growing)
    )
    left_out = {"qini": reason} if (reason := _why_no_curves(curves, new_rows)) else {}
    if policy.against_nobody.estimate is None:
        left_out["policy"] = "some segments lack the rows of an arm"
    return Targeting(
        qini=None if "qini" in left_out else tuple(filter(None, curves)),
        policy=None if "policy" in left_out else policy,
        left_out=left_out,
    )


def by_extra_outcomes(model: FittedModel, new_rows: NewRows) -> Targeting:
    """Return only the Qini curves, with rows ranked by the predicted risk difference.

    A Qini curve counts extra outcomes, so that is the ranking that suits it. A ratio can rank rows
    differently: doubling a rate of 1% adds less than raising one of 10% by half.
    """
    design, options = new_rows.encoding.design, new_rows.estimator.options
    if obstacle := design.obstacle_to_targeting(options) or design.obstacle_to_curves(options):
        return Targeting(left_out={"qini": obstacle})
    if isinstance(model, Forest):
        ensemble = ExtraOutcomes(**vars(ensemble_of(model)))
        curves, _ = _forest_curves(model, new_rows, ensemble, np.ones(len(model.arms) - 1))
    else:
        extra = [
            [effect.extra_outcomes.estimate for effect in model.nodes[leaf].effects]
            for leaf in model.segment_ids()
        ]
        growing = GrowingTrees.of(model, new_rows.estimator.rows.features)
        curves = _tree_curves(model, new_rows, growing, np.array(extra, dtype=float))
    if reason := _why_no_curves(curves, new_rows):
        return Targeting(left_out={"qini": reason})
    return Targeting(qini=tuple(filter(None, curves)))


def _why_no_curves(curves: _Curves, new_rows: NewRows) -> str | None:
    """Return the reason why the Qini curves cannot be reported, or None if they can."""
    if obstacle := new_rows.encoding.design.obstacle_to_curves(new_rows.estimator.options):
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
    """Return each segment's node id in `growing`: [segment]."""
    nodes = growing.nodes(0)
    return np.array([nodes[index].id for index in model.segment_ids()])


def _tree_curves(
    model: FittedModel, new_rows: NewRows, growing: GrowingTrees, values: Array
) -> _Curves:
    """Return each treated arm's Qini curve, with segments ranked by `values` [segment, arm].

    Segments with equal values form one group, and those with NaN come last.
    """
    if model.gives_ranges:
        return []
    count_groups = partial(
        NewGroups.count,
        new_rows,
        new_rows.estimator.equation,
        new_rows.estimator.rows.all,
        growing.router(),
    )
    leaves, curves = _leaves(model, growing), []
    for arm, priorities in enumerate(np.nan_to_num(model.sign * values, nan=-np.inf).T, 1):
        tied = [leaves[priorities == value].tolist() for value in np.unique(priorities)[::-1]]
        curves.append(_qini(model, count_groups(tied), arm))
    return curves


def _of_tree(
    model: FittedModel, new_rows: NewRows, growing: GrowingTrees
) -> tuple[_Curves, PolicyValue]:
    """Return a tree's Qini curves, and the value of treating the segments that it says to treat."""
    curves = _tree_curves(model, new_rows, growing, model.segment_effects())
    fitted = [model.nodes[index] for index in model.segment_ids()]
    decisions = [decision_for(model, node) for node in fitted]
    choices = np.array(
        [
            model.arms.index(decision.arm) * (decision.action == actions.TREAT)
            for decision in decisions
        ]
    )
    router, leaves = growing.router(), _leaves(model, growing)
    return curves, _policy_value(
        model, new_rows, new_rows.estimator.rows.all, router, leaves, choices, fitted
    )


def _forest_curves(
    forest: Forest,
    new_rows: NewRows,
    ensemble: Ensemble,
    break_evens: Array,
    money_ensemble: Ensemble | None = None,
) -> tuple[_Curves, RowCounter]:
    """Return each treated arm's Qini curve, with rows ranked by the ensemble's predictions.

    This adds the columns of `ForestGroups` to the rows' blocks. It also returns a counter that
    groups rows by those columns, the last of which is the arm that the policy gives a row.
    """
    edges, counter = ensemble.edges(_FOREST_GROUPS - 2), new_rows.estimator.rows.all
    counter.blocks.rewrite(ForestGroups(ensemble, edges, break_evens, forest.sign, money_ensemble))
    counter = counter.grouped(itemgetter("groups"))
    curves = []
    for arm in range(1, len(forest.arms)):
        router, leaves = by_bin(arm - 1, _FOREST_GROUPS)
        groups = NewGroups.count(
            new_rows, new_rows.estimator.equation, counter, router, leaves[::-1, None].tolist()
        )
        curves.append(_qini(forest, groups, arm))
    return curves, counter


def _of_forest(forest: Forest, new_rows: NewRows) -> tuple[_Curves, PolicyValue]:
    """Return a forest's Qini curves, and the value of giving each row the arm that it chooses."""
    arms, root = len(forest.arms), forest.nodes[0]
    break_evens = np.array(thresholds(forest, root))
    money_ensemble = money_ensemble_of(forest) if forest.prices_by_row else None
    curves, counter = _forest_curves(
        forest, new_rows, ensemble_of(forest), break_evens, money_ensemble
    )
    router, leaves = by_bin(arms - 1, arms)
    return curves, _policy_value(
        forest, new_rows, counter, router, leaves, np.arange(arms), [root] * arms
    )


def _qini(model: FittedModel, groups: NewGroups, arm: int) -> QiniCurve | None:
    """Return one arm's curve. The groups are in the order in which the model would treat them."""
    if not (reweighted := groups.evened_out(arm)):
        return None
    equation = reweighted.equation
    share, gain, _ = uplift.qini_curve(equation, arm, reweighted.sums)
    rows, gain = reweighted.rows_compared(arm), model.sign * gain
    points = zip(rows.cumsum()[rows > 0], share[rows > 0], gain[rows > 0], strict=True)
    curve = [QiniPoint(round(n), finite(s), finite(g)) for n, s, g in points]
    (area,) = reweighted.estimates(partial(uplift.qini_area, equation, arm))
    return QiniCurve(model.arms[arm], area.scaled(model.sign), (QiniPoint(0, 0.0, 0.0), *curve))


def _policy_value(
    model: FittedModel,
    new_rows: NewRows,
    counter: RowCounter,
    router: Router,
    leaves: Array,
    choices: Array,
    fitted: list[Node],
) -> PolicyValue:
    """Return the value per row of giving each of `leaves` its arm in `choices` [leaf].

    The value is compared with treating nobody, and with giving everybody the root's arm. If the new
    rows have no prices, each leaf takes the mean prices of its node in `fitted`.
    """
    equation = new_rows.estimator.equation
    overall_arm = model.arms.index(decision_for(model, model.nodes[0]).arm)
    if new_rows.estimator.rows.money:
        equation, counter = new_rows.estimator.in_money(counter)
        worth = np.ones((len(leaves), len(model.arms)))
        contacts = np.zeros_like(worth)
    else:
        worth, contacts = np.stack([mean_worth(model, node) for node in fitted], axis=1)
    groups = NewGroups.count(new_rows, equation, counter, router, leaves[:, None].tolist())
    policies = np.array([choices, np.zeros_like(choices), np.full_like(choices, overall_arm)])
    values = partial(uplift.policy_values, equation, policies, worth, contacts)

    def compared(sums: Array) -> Array:
        by_policy = values(sums)
        return np.concatenate(
            [by_policy[..., :1], by_policy[..., :1] - by_policy[..., 1:]], axis=-1
        )

    value, over_nobody, over_everybody = groups.estimates(compared)
    rows = tables.rows(groups.cells)
    return PolicyValue(
        treated_share=float(rows[choices > 0].sum() / rows.sum()),
        everybody_arm=model.arms[overall_arm],
        value=value,
        against_nobody=over_nobody,
        against_everybody=over_everybody,
        basis=decision_for(model, model.nodes[0]).basis,
    )
