"""Summarize a model's decisions as a few groups of rows, with each group's gain and cost."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from hor_spark.model.conditions import rule_text
from hor_spark.model.estimates import Interval
from hor_spark.model.forest import Forest
from hor_spark.model.tree import FittedModel
from hor_spark.policy.actions import (
    CANNOT_TELL,
    DO_NOT_TREAT,
    TREAT,
    VERDICTS,
    Decision,
    verdict_of,
)
from hor_spark.policy.budget import BudgetPoint, PolicyGroups, Total
from hor_spark.policy.grouping import ForestBands, grouping_of
from hor_spark.policy.offers import decision_pricing
from hor_spark.stats.cells import Array

# How groups are named for a forest without intervals, whose verdicts follow the gain's sign.
_BY_SIGN = {
    TREAT: "rows with a gain",
    CANNOT_TELL: "rows without an estimate",
    DO_NOT_TREAT: "rows with a loss",
}


@dataclass(frozen=True)
class AdvisedGroup:
    """A group with one action: sibling segments, or a forest's rows with one verdict and arm.

    The gain and the cost are totals for treating all of the group's rows.
    """

    rule: str
    segments: tuple[int, ...]
    rows: int
    action: str
    arm: str | None  # None where its segments' figures are of different arms
    gain: Interval
    cost: float | None
    reason: str | None = None  # the code of the check that withholds its action

    @property
    def is_coherent(self) -> bool:
        """Whether the gain's interval, if it has one, gives this group's action."""
        return self.action == verdict_of(self.gain) or bool(np.isnan(self.gain.values[1:]).all())


@dataclass(frozen=True)
class Advice:
    """The advised groups, the total for those to treat, and the gain at each budget."""

    groups: tuple[AdvisedGroup, ...]
    total: Total  # of the groups to treat
    curve: tuple[BudgetPoint, ...]  # of the policy, where treating has a cost
    by_rows: bool = False  # the groups are a forest's rows with one verdict and one arm


def advise(model: FittedModel, decisions: dict[int, Decision]) -> Advice:
    """Return the advice for a model. `decisions` maps each leaf's node index to its decision."""
    pricing = decision_pricing(model)
    grouping = grouping_of(model)
    groups = grouping.fitted(pricing)
    curve = groups.curve() if pricing.has_costs and not model.gives_ranges else ()
    if isinstance(grouping, ForestBands):
        return _forest_advice(grouping.model, groups, curve)
    merging = _Merging(model, decisions, groups)
    paths = dict(model.walk())
    advised = [
        merging.advised(rule_text(model, paths[i]), leaves) for i, leaves in merging.below(0)
    ]
    treated = [index for index, decision in decisions.items() if decision.action == TREAT]
    return Advice(tuple(advised), merging.total(treated), curve)


def _forest_advice(forest: Forest, groups: PolicyGroups, curve: tuple[BudgetPoint, ...]) -> Advice:
    """Return a forest's advice, with its rows grouped by their own verdict and arm.

    Each row is credited with its band's out-of-bag gain.
    """
    by_verdict = np.array([band.verdicts for band in forest.row_money().bands]).swapaxes(0, 1)
    advised = []
    arms, reasons = forest.arms[1:], np.array(groups.withheld)
    for reason, (action, shares) in product(
        dict.fromkeys(reasons), zip(VERDICTS, by_verdict, strict=True)
    ):
        rule = f"rows whose hor_action is {action}" if forest.has_intervals else _BY_SIGN[action]
        rule = f"rows whose hor_reason is {reason}" if reason else rule
        for arm, arm_mask in zip(arms, np.eye(len(arms)), strict=True):
            if (total := groups.total(shares * arm_mask * (reasons == reason)[:, None])).rows:
                gain = Interval() if reason else total.gain
                group = AdvisedGroup(rule, (), total.rows, action, arm, gain, total.cost, reason)
                # The rows' own intervals gave their action, and the total's may say otherwise.
                shown = group if group.is_coherent else replace(group, gain=Interval(gain.estimate))
                advised.append(shown)
    return Advice(tuple(advised), groups.total(by_verdict[-1]), curve, by_rows=True)


@dataclass(frozen=True)
class _Merging:
    """Merges sibling segments that have the same decision, and totals their gains and costs."""

    model: FittedModel
    decisions: dict[int, Decision]
    groups: PolicyGroups

    def below(self, index: int) -> list[tuple[int, list[int]]]:
        """Return the largest subtrees at or below node `index` whose leaves all decide alike.

        Each is a pair of its root's index and its leaves' indices. Leaves stay apart if their gain
        together would call for another action than each of them has.
        """
        if not (children := self.model.nodes[index].children):
            return [(index, [index])]
        parts = [part for child in children for part in self.below(child)]
        leaves = [leaf for _, part_leaves in parts for leaf in part_leaves]
        choices = {self._action_and_arm(leaf) for leaf in leaves}
        are_alike = len(choices) == 1 and self.advised("", leaves).is_coherent
        return [(index, leaves)] if are_alike else parts

    def _action_and_arm(self, leaf: int) -> tuple[str, str | None]:
        """Return what leaves must share to be merged: the action, and its arm or its reason."""
        decision = self.decisions[leaf]
        return decision.action, decision.arm if decision.action == TREAT else decision.reason

    def advised(self, rule: str, leaves: list[int]) -> AdvisedGroup:
        ids = self.model.segment_ids()
        total = self.total(leaves)
        arms = {self.decisions[leaf].arm for leaf in leaves}
        has_cost = all(self.decisions[leaf].cost is not None for leaf in leaves)
        reason = self.decisions[leaves[0]].reason
        return AdvisedGroup(
            rule=rule,
            segments=tuple(ids[leaf] for leaf in leaves),
            rows=total.rows,
            action=self.decisions[leaves[0]].action,
            arm=arms.pop() if len(arms) == 1 else None,
            gain=Interval() if reason else total.gain,
            cost=total.cost if has_cost else None,
            reason=reason,
        )

    def total(self, leaves: list[int]) -> Total:
        """Return the rows, cost and gain of giving each of these leaves the arm of its decision."""
        total = self.groups.total(self._shares(leaves))
        if len(leaves) != 1 and not self.model.gives_ranges:
            return total
        # One segment keeps its own interval, which need not be symmetric. Ranges add up.
        gains = [
            (self.decisions[leaf].gain or Interval()).scaled(self.model.nodes[leaf].rows)
            for leaf in leaves
        ]
        parts = ([vars(interval)[name] for interval in gains] for name in vars(Interval()))
        gain = Interval(*(None if None in values else float(sum(values)) for values in parts))
        return Total(total.rows, total.cost, gain)

    def _shares(self, leaves: list[int]) -> Array:
        """Return shares [segment, treated arm]: 1 for each of these leaves' arm, and else 0."""
        ids = self.model.segment_ids()
        shares = np.zeros(self.groups.planned.gain.shape)
        for leaf in leaves:
            shares[ids[leaf], self.model.arms.index(self.decisions[leaf].arm) - 1] = 1
        return shares
