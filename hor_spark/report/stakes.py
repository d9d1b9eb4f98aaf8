"""What is at stake: each group's action, with the cost and the gain that a report shows for it.

A campaign or a trial is valued by treating the whole group against treating none of it. Nobody
discounts a shelf all the time, so a shelf is valued by what its actual discounts earned.
"""

from dataclasses import dataclass, replace

import numpy as np

from hor_spark.estimation.inference import as_interval
from hor_spark.model.estimates import Interval
from hor_spark.model.tree import FittedModel
from hor_spark.policy.actions import CANNOT_TELL, DO_NOT_TREAT, TREAT, Decision, verdict_of
from hor_spark.policy.advice import Advice, AdvisedGroup
from hor_spark.policy.returns import markdown_in, returns_of, steps_of

_ORDER = (TREAT, CANNOT_TELL, DO_NOT_TREAT)


@dataclass(frozen=True)
class Stakes:
    """The advised groups, and the one amount that a report leads with."""

    groups: tuple[AdvisedGroup, ...]  # those to treat first, and the largest gain first
    lead: AdvisedGroup  # the groups to treat together, or all rows if there are none
    of_past_discounts: bool
    is_least_loss: bool  # the lead is a clear loss, even without what other products lost

    def with_action(self, action: str) -> list[AdvisedGroup]:
        return [group for group in self.groups if group.action == action]


def stakes_of(
    model: FittedModel, overall: Decision, advice: Advice | None, segments: list[AdvisedGroup]
) -> Stakes:
    """Return the stakes. A dose has no `advice`, and its groups are the `segments` themselves."""
    root = model.nodes[0]
    gain = Interval() if overall.reason else (overall.gain or Interval()).scaled(root.rows)
    cost = None if overall.cost is None else overall.cost * root.rows
    everybody = AdvisedGroup(
        "everybody", (), root.rows, overall.action, overall.arm, gain, cost, overall.reason
    )
    groups = list(advice.groups) if advice else segments
    lead = groups[0] if len(groups) == 1 else everybody
    if advice and advice.total.rows:
        total = advice.total
        lead = AdvisedGroup("", (), total.rows, TREAT, None, total.gain, total.cost)
    if _advises_by_score(model, advice):
        lead = replace(everybody, gain=Interval())  # nothing is stored of the rows that it picks
    past = None if advice and advice.by_rows else _of_past_discounts(model, everybody, groups)
    groups, lead = past or (groups, lead)
    in_order = sorted(groups, key=lambda g: (_ORDER.index(g.action), -(g.gain.estimate or 0)))
    returns = returns_of(model, root, model.arms[1]) if past else None
    is_gross = bool(returns and not returns.net) and "market" not in model.turned_off
    return Stakes(
        tuple(in_order), lead, past is not None, is_gross and verdict_of(lead.gain) == DO_NOT_TREAT
    )


def _advises_by_score(model: FittedModel, advice: Advice | None) -> bool:
    """Whether this is a forest that ranks well, but stores no gains to build a policy from."""
    if not (advice and model.reports.ranks_well):
        return False
    return not (advice.by_rows or model.is_netted_by_returns)


def _of_past_discounts(
    model: FittedModel, everybody: AdvisedGroup, groups: list[AdvisedGroup]
) -> tuple[list[AdvisedGroup], AdvisedGroup] | None:
    """Return the groups and the lead with what their discounts earned, or None if not known."""
    is_shelf = model.reports.market or model.reports.funnel or model.options["unbought"]
    if not is_shelf or len(model.arms) > 2:
        return None
    steps = steps_of(model, model.nodes[0], model.arms[1])
    if not (steps and steps.markdown) or steps.contacts:
        return None
    gain = Interval() if everybody.reason else steps.gain.scaled(steps.markdown)
    whole = replace(everybody, gain=gain, cost=steps.markdown)
    if len(groups) == 1:
        return [replace(whole, action=groups[0].action, segments=groups[0].segments)], whole
    given = [_given_to(model, group) for group in groups]
    treated = [index for index, group in enumerate(groups) if group.action == TREAT]
    if model.effect.dose or not treated:
        return given, whole
    if any(given[index].gain.estimate is None for index in treated):
        return None
    # Adding up the ends takes the groups to err together, as they do by sharing one market.
    total = as_interval(np.sum([given[index].gain.values for index in treated], axis=0))
    rows = sum(given[index].rows for index in treated)
    cost = sum(given[index].cost or 0.0 for index in treated)
    return given, AdvisedGroup("", (), rows, TREAT, None, total, cost)


def _given_to(model: FittedModel, group: AdvisedGroup) -> AdvisedGroup:
    """Return the group with its actual discounts as the cost, and what they earned as the gain."""
    markdowns = [markdown_in(model, segment) for segment in group.segments]
    if group.reason or None in markdowns:
        return replace(group, gain=Interval(), cost=None)
    markdown = sum(filter(None, markdowns))
    if group.cost:
        return replace(group, gain=group.gain.scaled(markdown / group.cost), cost=markdown)
    leaf = list(model.segment_ids())[group.segments[0]]
    steps = steps_of(model, model.nodes[leaf], model.arms[1]) if model.effect.dose else None
    return replace(group, gain=steps.gain.scaled(markdown) if steps else Interval(), cost=markdown)
