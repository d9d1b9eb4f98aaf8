"""One policy, from top to bottom: a model, a budget and maybe new rows to an allocation.

Offers are always chosen by what the fit saw. New rows give the groups' sizes, and
with their outcomes the gains, which are then free of the luck that chose the offers.
"""

import math
from collections.abc import Iterator, Mapping
from numbers import Real

import numpy as np

from hor_spark.apply.new_data import open_new_table
from hor_spark.apply.policy_rows import in_new_rows
from hor_spark.errors import raise_all, suggestion
from hor_spark.io.tables.opening import Data
from hor_spark.model.amounts import AMOUNTS, pricing_under
from hor_spark.model.diagnostics import Diagnostic
from hor_spark.model.forest import Forest
from hor_spark.model.tree import FittedModel
from hor_spark.options import FitOptions
from hor_spark.options.support import policy_conflicts
from hor_spark.policy import actions
from hor_spark.policy.budget import Allocation, PolicyGroups, offered
from hor_spark.policy.decisions import decision_for
from hor_spark.policy.grouping import grouping_of
from hor_spark.policy.repricing import Repriced, repriced
from hor_spark.report.readings import alarms
from hor_spark.report.wording import all_notes, doubts, hints
from hor_spark.stats.cells import Array


def allocate(
    model: FittedModel,
    model_id: str,
    data: Data | None,
    budget: float | None,
    given: Mapping[str, object],
) -> tuple[Allocation, Array]:
    """Return the policy, and its shares [group, treated arm].

    `given` holds new prices, and with `data` the options that describe that table.
    """
    given = {name: value for name, value in given.items() if value is not None}
    _check(model, data, budget, given)
    prices = {name: value for name, value in given.items() if name in AMOUNTS}
    amounts = repriced(model, prices, has_rows=data is not None)
    pricing = pricing_under({"goal": model.options["goal"]} | amounts.choosing, model.arms)
    grouping = grouping_of(model)
    groups, in_sample = grouping.fitted(pricing), True
    notes = [*alarms(model.reports.instrument), *doubts(model.diagnostics)]
    notes += [*all_notes(amounts.diagnostics), *hints(model.diagnostics)]
    if data is not None:
        changes = {name: value for name, value in given.items() if name not in prices}
        with open_new_table(model, data, changes, amounts.valuing) as new_table:
            groups, in_sample, on_rows = in_new_rows(new_table, grouping, groups, amounts)
        notes += on_rows
    budget = None if budget is None or budget == math.inf else float(budget)
    shares = groups.path().shares(budget)
    is_free = budget is not None and not pricing.has_costs
    notes += all_notes(_limits(groups, shares, is_free, in_sample))
    allocation = Allocation(
        model_id=model_id,
        basis=_basis(model, amounts),
        outcome=model.options["outcome"],
        goal=model.options["goal"],
        budget=budget,
        rows=round(groups.rows.sum()),
        in_sample=in_sample,
        segments=offered(grouping.described(groups), model.arms[1:], groups, shares),
        total=groups.total(shares),
        curve=groups.curve(budget),
        notes=tuple(dict.fromkeys(notes)),
    )
    return allocation, shares


def _check(
    model: FittedModel, data: Data | None, budget: object, given: Mapping[str, object]
) -> None:
    known = (*AMOUNTS, *FitOptions.OF_THE_DATA)
    problems = [
        f"policy has no option {k!r}. {suggestion(k, known)}" for k in given if k not in known
    ]
    if data is None:
        described = [name for name in given if name in FitOptions.OF_THE_DATA]
        problems += [f"{name} describes new data, and none is given." for name in described]
    is_number = isinstance(budget, Real) and not isinstance(budget, bool)
    if budget is not None and not (is_number and float(budget) >= 0):  # type: ignore[arg-type]
        problems.append(f"budget={budget!r} is not valid: it is an amount from 0 up.")
    raise_all(problems + policy_conflicts(model.options))
    if isinstance(model, Forest):
        model.row_money()  # it raises if the forest has no gains


def _basis(model: FittedModel, amounts: Repriced) -> str:
    own = decision_for(model, model.nodes[0]).basis
    if "price" not in amounts.choosing or own == actions.PROFIT:
        return own
    is_new = amounts.choosing.get("unit_cost") != model.options["unit_cost"]
    return actions.PROFIT if is_new else actions.REVENUE


def _limits(
    groups: PolicyGroups, shares: Array, is_free: bool, in_sample: bool
) -> Iterator[Diagnostic]:
    """Yield what the policy cannot tell, or tells less surely than it seems."""
    if is_free:
        yield Diagnostic("treating_is_free")
    if unplanned := round(groups.rows[np.isnan(groups.planned.gain).all(axis=1)].sum()):
        yield Diagnostic("rows_without_estimate", {"rows": unplanned})
    if unvalued := round((shares * groups.rows[:, None])[np.isnan(groups.valued.gain)].sum()):
        count_as_zero = groups.total(shares).gain.estimate is not None
        yield Diagnostic("rows_without_gain", {"rows": unvalued, "count_as_zero": count_as_zero})
    if in_sample:
        yield Diagnostic("in_sample")
