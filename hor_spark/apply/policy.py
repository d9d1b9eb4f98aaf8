"""One policy, from top to bottom: a model, a budget and maybe new rows to an allocation.

Offers are always chosen by what the fit saw. New rows give the groups' sizes, and
with their outcomes the gains, which are then free of the luck that chose the offers.
"""

import math
from collections.abc import Mapping
from numbers import Real

import numpy as np

from hor_spark.apply.new_data import open_new_table
from hor_spark.apply.policy_rows import in_new_rows
from hor_spark.errors import raise_all, suggestion
from hor_spark.io.tables.opening import Data
from hor_spark.model.amounts import AMOUNTS, pricing_under
from hor_spark.model.forest import Forest
from hor_spark.model.tree import FittedModel
from hor_spark.options import FitOptions
from hor_spark.policy import actions
from hor_spark.policy.budget import Allocation, PolicyGroups, fitted_groups, offered
from hor_spark.policy.repricing import Repriced, repriced
from hor_spark.report.diagnostics import doubts, hints
from hor_spark.report.readings import alarms
from hor_spark.stats.cells import Array

_IN_SAMPLE = (
    "These gains are in-sample: the rows that chose the offers also value them, which flatters "
    "them. New data with treatments and outcomes gives an honest figure."
)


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
    groups, in_sample = fitted_groups(model, pricing), True
    notes = [*alarms(model.reports.instrument), *doubts(model.diagnostics), *amounts.notes]
    notes += hints(model.diagnostics)
    if data is not None:
        changes = {name: value for name, value in given.items() if name not in prices}
        with open_new_table(model, data, changes, amounts.valuing) as new_table:
            groups, in_sample, on_rows = in_new_rows(new_table, groups, amounts)
        notes += on_rows
    budget = None if budget is None or budget == math.inf else float(budget)
    shares = groups.path().shares(budget)
    notes += _notes(groups, shares, budget is not None and not pricing.has_costs)
    allocation = Allocation(
        model_id=model_id,
        basis=_basis(model, amounts),
        outcome=model.options["outcome"],
        goal=model.options["goal"],
        budget=budget,
        rows=round(groups.rows.sum()),
        in_sample=in_sample,
        segments=offered(model, groups, shares),
        total=groups.total(shares),
        curve=groups.curve(budget),
        notes=tuple(dict.fromkeys([*notes, *[_IN_SAMPLE] * in_sample])),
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
    if model.effect.dose:
        problems.append(
            "A policy chooses among arms, and this treatment is a number. Store its values as text "
            "to make them arms. With unit_cost, each segment's decision has its best depth."
        )
    elif model.gives_ranges:
        problems.append(
            "A policy needs estimates, and this model has ranges. Fit with witnesses, an "
            "instrument or an audit."
        )
    raise_all(problems)
    if isinstance(model, Forest):
        model.row_money()  # it raises if the forest was stored without


def _basis(model: FittedModel, amounts: Repriced) -> str:
    own = actions.basis(model)
    if "price" not in amounts.choosing or own == actions.PROFIT:
        return own
    is_new = amounts.choosing.get("unit_cost") != model.options["unit_cost"]
    return actions.PROFIT if is_new else actions.REVENUE


def _notes(groups: PolicyGroups, shares: Array, is_free: bool) -> list[str]:
    said, rows = [], shares * groups.rows[:, None]
    if is_free:
        said.append(
            "Treating costs nothing here, so the budget does not bind. Give price with paid_price "
            "or contact_cost; or for a difference, contact_cost in the outcome's units."
        )
    if unplanned := round(groups.rows[np.isnan(groups.planned.gain).all(axis=1)].sum()):
        said.append(f"The model has no estimate for {unplanned:,} rows, which get no offer.")
    if unvalued := round(rows[np.isnan(groups.valued.gain)].sum()):
        counted = (
            "count as 0" if groups.total(shares).gain.estimate is not None else "are not known"
        )
        said.append(f"Too few rows show the gains of {unvalued:,} with an offer, which {counted}.")
    return said
