"""Building a policy: from a model, a budget and optionally new rows to an allocation of offers.

Offers are always chosen by the fit's estimates. New rows give the groups' sizes. If they have
treatments and outcomes they also give the gains, which are then free of selection bias.
"""

from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np

from hor_spark.apply.depth_policy import depth_policy
from hor_spark.apply.new_data import open_new_table
from hor_spark.apply.offer_columns import draws_for
from hor_spark.apply.policy_request import PolicyRequest
from hor_spark.apply.policy_rows import SizeCounter, Sizes, in_new_rows
from hor_spark.checks.unadjusted import adjusted_features
from hor_spark.io.tables.opening import Data
from hor_spark.model.amounts import AMOUNTS, COSTS, amounts_in, pricing_under
from hor_spark.model.diagnostics import WITHHELD, Diagnostic
from hor_spark.model.tree import FittedModel
from hor_spark.policy import actions
from hor_spark.policy.budget import Allocation, PolicyGroups, offered
from hor_spark.policy.decisions import decision_for
from hor_spark.policy.grouping import ESTIMATES_DISAGREE, Segments, grouping_of
from hor_spark.policy.offer_rule import (
    HELD_BACK,
    NO_OFFER,
    OfferRule,
    Split,
    cut_within,
    on_draws,
    whole_actions,
)
from hor_spark.policy.repricing import Repriced, repriced
from hor_spark.report.vocabulary import vocabulary_of
from hor_spark.report.wording import all_notes, doubts, hints
from hor_spark.stats.cells import Array, divide
from hor_spark.stats.equation import Z_95
from hor_spark.stats.knapsack import Path


def allocate(request: PolicyRequest, data: Data | None) -> tuple[Allocation, OfferRule]:
    """Return the policy, and the rule that gives rows their offers."""
    model, budget, given = request.model, request.budget, request.given
    if model.effect.dose:
        return depth_policy(request, data)
    prices = {name: value for name, value in given.items() if name in AMOUNTS}
    amounts = repriced(model, prices, has_rows=data is not None)
    pricing = pricing_under({"goal": model.options["goal"]} | amounts.choosing, model.arms)
    grouping = grouping_of(model)
    fitted = grouping.fitted(pricing)
    groups, in_sample = fitted, True
    notes = list(doubts(model.diagnostics))
    is_repriced = amounts.choosing != amounts_in(model.options)
    if is_repriced and (reasons := grouping.withheld_at(pricing)) != groups.withheld:
        groups = groups._replace(withheld=reasons)
        values = {"features": adjusted_features(model), "option": "confounders"}
        notes += doubts([Diagnostic(ESTIMATES_DISAGREE, values, WITHHELD)])
    notes += [*all_notes(amounts.diagnostics), *hints(model.diagnostics)]
    draws, kept = request.draws, 1 - request.draws.control_share + 0 * groups.rows
    with ExitStack() as stack:
        counter = None
        if data is not None:
            changes = {name: value for name, value in given.items() if name not in prices}
            opened = open_new_table(model, data, changes, amounts.valuing, request.id_columns)
            new_table = stack.enter_context(opened)
            draws = draws_for(draws, request.id_choices, new_table.source.schema)
            counter = SizeCounter(new_table, grouping, draws, len(groups.rows), amounts)
            sizes = counter.by_group()
            groups, in_sample, new_notes = in_new_rows(new_table, grouping, groups, amounts, sizes)
            notes += new_notes
            if not new_table.has_outcomes and sizes.contacts.size:
                groups = _at_own_contact_costs(groups, grouping, amounts, sizes)
            kept = divide(sizes.rows[0], groups.rows, kept[0]) if draws.ids else kept
        treatable = groups._replace(rows=groups.rows * np.maximum(kept, HELD_BACK))
        path = treatable.path()
        chosen, (action, split) = path.shares(budget), whole_actions(path, budget)
        shares, held_back = chosen * kept[:, None], chosen.sum(axis=1) * (1 - kept)
        if split and counter and draws.ids:
            split = _cut_by_lot(split, action, counter.by_lot(split.group), shares, held_back)
    rule = OfferRule(
        model.arms[1:],
        np.arange(len(action)),
        action,
        _priority(groups, path),
        split,
        draws,
        request.id_choices,
    )
    total, control_rows = groups.total(shares), round(held_back @ groups.rows)
    if data is not None:
        notes += all_notes(on_draws(rule, budget, total, control_rows))
    is_free = budget is not None and not pricing.has_costs
    is_adjusted = in_sample and model.is_selection_adjusted
    is_flattered = in_sample and not is_adjusted and grouping.has_exact_sizes  # or it is out of bag
    notes += all_notes(_caveats(groups, shares, is_free, is_flattered))
    unsure = 1 - grouping.treated_shares()
    if is_repriced and grouping.has_exact_sizes:
        views = fitted.planned, fitted.valued  # the fit's own actions were for other prices
        unsure = ~np.all(
            [own.gain - Z_95 * own.error * (1 - own.lean) > own.slack for own in views], axis=0
        )
    allocation = Allocation(
        model_id=request.model_id,
        basis=_basis(model, amounts),
        outcome=model.options["outcome"],
        goal=model.options["goal"],
        budget=budget,
        rows=round(groups.rows.sum()),
        in_sample=in_sample,
        selection_adjusted=is_adjusted,
        segments=offered(grouping.described(groups), model.arms[1:], groups, shares),
        total=total,
        unsure_gain=float(np.nansum(shares * unsure * groups.rows[:, None] * groups.valued.gain)),
        curve=treatable.curve(budget),
        notes=tuple(dict.fromkeys(notes)),
        control_rows=control_rows if draws.control_share else None,
        currency=request.currency,
        units=vocabulary_of(model).units,
    )
    return allocation, rule


def _at_own_contact_costs(
    groups: PolicyGroups, grouping: Segments, amounts: Repriced, sizes: Sizes
) -> PolicyGroups:
    """Return the groups with the new rows' mean costs of contact in place of the fit's."""
    model = grouping.model
    free = {"goal": model.options["goal"]} | amounts.choosing | {"contact_cost": None}
    fitted = groups.planned.cost - grouping.fitted(pricing_under(free, model.arms)).planned.cost
    extra = np.nan_to_num(divide(*sizes.contacts).T - fitted)
    planned = groups.planned._replace(
        gain=groups.planned.gain - extra, cost=groups.planned.cost + extra
    )
    return groups._replace(
        planned=planned, valued=groups.valued._replace(gain=groups.valued.gain - extra)
    )


def _cut_by_lot(
    split: Split, action: Array, by_lot: Array, shares: Array, held_back: Array
) -> Split:
    """Return the split with as many lots as the budget pays for, and correct that group's shares.

    `by_lot` [2, lot] counts its rows outside the control group, and in it.
    """
    group, others = split.group, action[split.group]
    share = float(divide(shares[group, split.action] * by_lot.sum(), by_lot[0].sum(), 0.0))
    cut = cut_within(by_lot[0], share)
    drawn, rest = (divide(own.sum(axis=1), by_lot.sum(), 0.0) for own in np.split(by_lot, [cut], 1))
    shares[group, split.action], held_back[group] = drawn
    if others != NO_OFFER:
        shares[group, others], held_back[group] = rest[0], drawn[1] + rest[1]
    return split._replace(cut=cut)


def _priority(groups: PolicyGroups, path: Path) -> Array:
    """Return each group's place: by when a growing budget reaches it, and then by its loss."""
    first_step = np.full(len(groups.rows), len(path.group))
    np.minimum.at(first_step, path.group, np.arange(len(path.group)))
    best_gain = np.nan_to_num(groups.planned.gain, nan=-np.inf).max(axis=1)
    return np.lexsort([-best_gain, first_step]).argsort()


def _basis(model: FittedModel, amounts: Repriced) -> str:
    """Return what the policy's gains are counted in: profit, revenue or the outcome itself."""
    fitted_basis = decision_for(model, model.nodes[0]).basis
    if "price" not in amounts.choosing or fitted_basis == actions.PROFIT:
        return fitted_basis
    has_new_cost = any(amounts.choosing.get(name) != model.options.get(name) for name in COSTS)
    return actions.PROFIT if has_new_cost else actions.REVENUE


def _caveats(
    groups: PolicyGroups, shares: Array, is_free: bool, is_flattered: bool
) -> Iterator[Diagnostic]:
    """Yield a diagnostic for each limit of the policy, such as rows that have no estimate."""
    if is_free:
        yield Diagnostic("treating_is_free")
    if without_estimate := round(groups.rows[np.isnan(groups.planned.gain).all(axis=1)].sum()):
        yield Diagnostic("rows_without_estimate", {"rows": without_estimate})
    if without_gain := round((shares * groups.rows[:, None])[np.isnan(groups.valued.gain)].sum()):
        count_as_zero = groups.total(shares).gain.estimate is not None
        yield Diagnostic(
            "rows_without_gain", {"rows": without_gain, "count_as_zero": count_as_zero}
        )
    if is_flattered:
        yield Diagnostic("in_sample")
