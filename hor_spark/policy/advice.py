"""A model's decisions as one who decides needs them: few groups, with what each earns and costs."""

from dataclasses import dataclass

import numpy as np

from hor_spark.model.conditions import rule_text
from hor_spark.model.estimates import Interval
from hor_spark.model.forest import Forest
from hor_spark.model.tree import FittedModel
from hor_spark.policy.actions import CANNOT_TELL, DO_NOT_TREAT, TREAT, VERDICTS, Decision
from hor_spark.policy.budget import BudgetPoint, PolicyGroups, Total
from hor_spark.policy.grouping import ForestBands, grouping_of
from hor_spark.policy.offers import decision_pricing
from hor_spark.stats.cells import Array

_BY_SIGN = {
    TREAT: "rows with a gain",
    CANNOT_TELL: "rows without an estimate",
    DO_NOT_TREAT: "rows with a loss",
}


@dataclass(frozen=True)
class Advised:
    """Sibling segments with one action. The figures are for treating all of their rows."""

    rule: str
    segments: tuple[int, ...]
    rows: int
    action: str
    arm: str | None  # None where its segments' figures are of different arms
    gain: Interval
    cost: float | None


@dataclass(frozen=True)
class Advice:
    groups: tuple[Advised, ...]
    total: Total  # of the groups to treat
    curve: tuple[BudgetPoint, ...]  # of the policy, where treating has a cost
    by_rows: bool = False  # the groups are a forest's rows with one verdict and one arm


def advise(model: FittedModel, decisions: dict[int, Decision]) -> Advice:
    """Return the advice for these decisions, which are by the index of each leaf."""
    pricing, grouping = decision_pricing(model), grouping_of(model)
    groups = grouping.fitted(pricing)
    curve = groups.curve() if pricing.has_costs and not model.gives_ranges else ()
    if isinstance(grouping, ForestBands):
        return _of_rows(grouping.model, groups, curve)
    merging = _Merging(model, decisions, groups)
    paths = dict(model.walk())
    found = [merging.advised(rule_text(model, paths[i]), leaves) for i, leaves in merging.below(0)]
    treated = [index for index, own in decisions.items() if own.action == TREAT]
    return Advice(tuple(found), merging.total(treated), curve)


def _of_rows(forest: Forest, groups: PolicyGroups, curve: tuple[BudgetPoint, ...]) -> Advice:
    """Return the advice by each row's own verdict. Rows gain what their bands do out of bag."""
    by_verdict = np.array([band.verdicts for band in forest.row_money().bands]).swapaxes(0, 1)
    found, arms = [], forest.arms[1:]
    for action, shares in zip(VERDICTS, by_verdict, strict=True):
        rule = f"rows whose hor_action is {action}" if forest.has_intervals else _BY_SIGN[action]
        for arm, only in zip(arms, np.eye(len(arms)), strict=True):
            if (total := groups.total(shares * only)).rows:
                found.append(Advised(rule, (), total.rows, action, arm, total.gain, total.cost))
    return Advice(tuple(found), groups.total(by_verdict[-1]), curve, by_rows=True)


@dataclass(frozen=True)
class _Merging:
    model: FittedModel
    decisions: dict[int, Decision]
    groups: PolicyGroups

    def below(self, index: int) -> list[tuple[int, list[int]]]:
        """Return the highest nodes under this one whose leaves agree, each with those leaves."""
        if not (children := self.model.nodes[index].children):
            return [(index, [index])]
        parts = [part for child in children for part in self.below(child)]
        leaves = [leaf for _, own in parts for leaf in own]
        agreed = {self._deed(leaf) for leaf in leaves}
        return [(index, leaves)] if len(agreed) == 1 else parts

    def _deed(self, leaf: int) -> tuple[str, str | None]:
        own = self.decisions[leaf]
        return own.action, own.arm if own.action == TREAT else None

    def advised(self, rule: str, leaves: list[int]) -> Advised:
        ids, total = self.model.segment_ids(), self.total(leaves)
        arms = {self.decisions[leaf].arm for leaf in leaves}
        has_cost = all(self.decisions[leaf].cost is not None for leaf in leaves)
        return Advised(
            rule=rule,
            segments=tuple(ids[leaf] for leaf in leaves),
            rows=total.rows,
            action=self.decisions[leaves[0]].action,
            arm=arms.pop() if len(arms) == 1 else None,
            gain=total.gain,
            cost=total.cost if has_cost else None,
        )

    def total(self, leaves: list[int]) -> Total:
        """Return what giving each of these leaves its own arm comes to."""
        total = self.groups.total(self._shares(leaves))
        if len(leaves) != 1 and not self.model.gives_ranges:
            return total
        # One segment keeps its own interval, which need not be symmetric. Ranges add up.
        gains = [
            (self.decisions[leaf].gain or Interval()).scaled(self.model.nodes[leaf].rows)
            for leaf in leaves
        ]
        parts = ([vars(own)[name] for own in gains] for name in vars(Interval()))
        gain = Interval(*(None if None in own else float(sum(own)) for own in parts))
        return Total(total.rows, total.cost, gain)

    def _shares(self, leaves: list[int]) -> Array:
        ids, shares = self.model.segment_ids(), np.zeros(self.groups.planned.gain.shape)
        for leaf in leaves:
            shares[ids[leaf], self.model.arms.index(self.decisions[leaf].arm) - 1] = 1
        return shares
