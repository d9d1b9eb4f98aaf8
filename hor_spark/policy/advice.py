"""Summarize a model's decisions as a few groups of rows, with each group's gain and cost."""

from dataclasses import dataclass, replace

import numpy as np

from hor_spark.model.conditions import rule_text
from hor_spark.model.estimates import Interval
from hor_spark.model.forest import Forest
from hor_spark.model.tree import FittedModel
from hor_spark.policy.actions import (
    CANNOT_TELL,
    DO_NOT_TREAT,
    TREAT,
    Decision,
    verdict_of,
)
from hor_spark.policy.budget import BudgetPoint, PolicyGroups, Total
from hor_spark.policy.grouping import ForestBands, grouping_of
from hor_spark.policy.offers import decision_pricing
from hor_spark.stats.cells import Array
from hor_spark.stats.equation import nan_argmax


@dataclass(frozen=True)
class AdvisedGroup:
    """A group with one action: sibling segments, or a forest's rows with one offer.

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
    total: Total  # of the groups to treat; for a forest, of all rows with an offer
    curve: tuple[BudgetPoint, ...]  # of the policy, where treating has a cost
    by_rows: bool = False  # the groups are a forest's rows with one offer, or with none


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
    """Return a forest's advice: its policy without a budget, valued out of bag.

    Its rows are grouped by their offer. Those without one are valued in their best arm.
    """
    offered, arms = groups.path().shares(None), forest.arms[1:]
    best_arm = np.eye(len(arms))[nan_argmax(groups.planned.gain)]
    reasons, advised = np.array(groups.withheld), []
    for arm, arm_mask in zip(arms, np.eye(len(arms)), strict=True):
        if (total := groups.total(offered * arm_mask)).rows:
            action = TREAT if verdict_of(total.gain) == TREAT else CANNOT_TELL
            rule = "rows with an offer" + f" of {arm}" * (len(arms) > 1)
            advised.append(AdvisedGroup(rule, (), total.rows, action, arm, total.gain, total.cost))
    for reason in dict.fromkeys(reasons):
        members = (reasons == reason) & ~offered.any(axis=1)
        if (total := groups.total(best_arm * members[:, None])).rows:
            gain = Interval() if reason else total.gain
            rule = f"rows whose hor_reason is {reason}" if reason else "rows without an offer"
            action = DO_NOT_TREAT if verdict_of(gain) == DO_NOT_TREAT else CANNOT_TELL
            arm_of_all = arms[0] if len(arms) == 1 else None
            advised.append(
                AdvisedGroup(rule, (), total.rows, action, arm_of_all, gain, total.cost, reason)
            )
    # Out of bag, a group may contradict the forest. It then shows no interval.
    shown = (
        own if own.is_coherent else replace(own, gain=Interval(own.gain.estimate))
        for own in advised
    )
    return Advice(tuple(shown), groups.total(offered), curve, by_rows=True)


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
