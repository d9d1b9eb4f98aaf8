"""Building a policy: from a model, a budget and optionally new rows to an allocation of offers.

Offers are always chosen by the fit's estimates. New rows give the groups' sizes. If they have
treatments and outcomes they also give the gains, which are then free of selection bias.
"""

import math
from collections.abc import Iterator, Mapping
from numbers import Real

import numpy as np

from hor_spark.apply.new_data import open_new_table
from hor_spark.apply.policy_rows import in_new_rows
from hor_spark.checks.unadjusted import adjusted_features
from hor_spark.errors import raise_all, suggestion
from hor_spark.io.tables.opening import Data
from hor_spark.model.amounts import AMOUNTS, COSTS, amounts_in, pricing_under
from hor_spark.model.diagnostics import WITHHELD, Diagnostic
from hor_spark.model.forest import Forest
from hor_spark.model.tree import FittedModel
from hor_spark.options import FitOptions
from hor_spark.options.support import policy_conflicts
from hor_spark.policy import actions
from hor_spark.policy.budget import Allocation, PolicyGroups, offered
from hor_spark.policy.decisions import decision_for
from hor_spark.policy.grouping import ESTIMATES_DISAGREE, grouping_of
from hor_spark.policy.repricing import Repriced, repriced
from hor_spark.report.wording import all_notes, doubts, hints
from hor_spark.stats.cells import Array
from hor_spark.stats.equation import Z_95


def allocate(
    model: FittedModel,
    model_id: str,
    data: Data | None,
    budget: float | None,
    given: Mapping[str, object],
) -> tuple[Allocation, Array]:
    """Return the policy, and the share of each group that gets each arm: [group, treated arm].

    `given` holds new prices and costs, and with `data` the options that describe that table.
    """
    given = {name: value for name, value in given.items() if value is not None}
    _check_arguments(model, data, budget, given)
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
    if data is not None:
        changes = {name: value for name, value in given.items() if name not in prices}
        with open_new_table(model, data, changes, amounts.valuing) as new_table:
            groups, in_sample, new_rows_notes = in_new_rows(new_table, grouping, groups, amounts)
        notes += new_rows_notes
    budget = None if budget is None or budget == math.inf else float(budget)
    shares = groups.path().shares(budget)
    is_free = budget is not None and not pricing.has_costs
    is_adjusted = in_sample and model.is_selection_adjusted
    notes += all_notes(_caveats(groups, shares, is_free, in_sample and not is_adjusted))
    unsure = 1 - grouping.treated_shares()
    if is_repriced and grouping.has_exact_sizes:
        views = fitted.planned, fitted.valued  # the fit's own actions were for other prices
        unsure = ~np.all(
            [own.gain - Z_95 * own.error * (1 - own.lean) > own.slack for own in views], axis=0
        )
    allocation = Allocation(
        model_id=model_id,
        basis=_basis(model, amounts),
        outcome=model.options["outcome"],
        goal=model.options["goal"],
        budget=budget,
        rows=round(groups.rows.sum()),
        in_sample=in_sample,
        selection_adjusted=is_adjusted,
        segments=offered(grouping.described(groups), model.arms[1:], groups, shares),
        total=groups.total(shares),
        unsure_gain=float(np.nansum(shares * unsure * groups.rows[:, None] * groups.valued.gain)),
        curve=groups.curve(budget),
        notes=tuple(dict.fromkeys(notes)),
    )
    return allocation, shares


def _check_arguments(
    model: FittedModel, data: Data | None, budget: object, given: Mapping[str, object]
) -> None:
    """Raise an `InputError` if the options, the budget or the model cannot give a policy."""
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
