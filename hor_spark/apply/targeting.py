"""How well a model's ranking and its policy do on new rows."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from hor_spark.apply.new_data import NewRows
from hor_spark.apply.new_groups import NewGroups
from hor_spark.apply.ranking import Ranking, ranking_of
from hor_spark.model.tree import FittedModel
from hor_spark.policy.decisions import decision_for
from hor_spark.policy.mean_prices import mean_worth
from hor_spark.report.evaluation import PolicyValue, QiniCurve, QiniPoint
from hor_spark.stats import cells as tables
from hor_spark.stats import uplift
from hor_spark.stats.cells import Array, finite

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


def targeting(model: FittedModel, new_rows: NewRows) -> Targeting:
    """Return the Qini curves and the policy's value, as far as these rows can give them."""
    if obstacle := _obstacle(new_rows):
        return Targeting(left_out={"qini": obstacle, "policy": obstacle})
    ranking = ranking_of(model, new_rows.estimator.rows, with_policy=True)
    curves, policy = _curves(model, new_rows, ranking), _policy_value(model, new_rows, ranking)
    left_out = {"qini": reason} if (reason := _why_no_curves(curves, new_rows)) else {}
    if model.is_netted_by_returns:
        left_out["policy"] = "these rows alone would count sales that were switched or borrowed"
    elif policy.against_nobody.estimate is None:
        left_out["policy"] = "some segments lack the rows of an arm"
    return Targeting(
        qini=None if "qini" in left_out else tuple(filter(None, curves)),
        policy=None if "policy" in left_out else policy,
        left_out=left_out,
    )


def curves_alone(model: FittedModel, new_rows: NewRows) -> Targeting:
    """Return the Qini curves of `targeting`, without the policy's value."""
    design, options = new_rows.encoding.design, new_rows.estimator.options
    if obstacle := _obstacle(new_rows) or design.obstacle_to_curves(options):
        return Targeting(left_out={"qini": obstacle})
    ranking = ranking_of(model, new_rows.estimator.rows, with_policy=False)
    curves = _curves(model, new_rows, ranking)
    if reason := _why_no_curves(curves, new_rows):
        return Targeting(left_out={"qini": reason})
    return Targeting(qini=tuple(filter(None, curves)))


def _obstacle(new_rows: NewRows) -> str | None:
    """Return why these rows can judge no ranking and no policy, or None if they can."""
    if new_rows.are_doubted:
        return "a check puts these rows in doubt"
    if new_rows.lack_overlap:
        return "some rows had no chance of some arm; it needs treated and untreated rows throughout"
    return new_rows.encoding.design.obstacle_to_targeting(new_rows.estimator.options)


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


def _curves(model: FittedModel, new_rows: NewRows, ranking: Ranking) -> _Curves:
    """Return each treated arm's Qini curve."""
    count = partial(NewGroups.count, new_rows, new_rows.estimator.equation, ranking.counter)
    return [_qini(model, count(*groups), arm) for arm, groups in enumerate(ranking.by_arm, 1)]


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


def _policy_value(model: FittedModel, new_rows: NewRows, ranking: Ranking) -> PolicyValue:
    """Return the value per row of giving each group of rows the arm that the model chooses.

    The value is compared with treating nobody, and with giving everybody the root's arm. If the new
    rows have no prices, each group takes the fit's mean prices.
    """
    counter, _, router, leaves, choices, priced_by = ranking
    equation = new_rows.estimator.equation
    overall_arm = model.arms.index(decision_for(model, model.nodes[0]).arm)
    if new_rows.estimator.rows.money:
        equation, counter = new_rows.estimator.in_money(counter)
        worth = np.ones((len(leaves), len(model.arms)))
        contacts = np.zeros_like(worth)
    else:
        worth, contacts = np.stack([mean_worth(model, node) for node in priced_by], axis=1)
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
