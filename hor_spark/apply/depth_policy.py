"""Building a policy of depths, and a price list, from a model of a slope or an elasticity."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from hor_spark.apply.depth_rows import (
    SEGMENT,
    DepthRows,
    Summed,
    open_depth_rows,
)
from hor_spark.apply.offer_columns import draws_for
from hor_spark.apply.policy_request import PolicyRequest
from hor_spark.engine.keys import column_keys
from hor_spark.engine.profile import lacks_id
from hor_spark.errors import InputError
from hor_spark.io.tables.opening import Data
from hor_spark.model.amounts import COSTS, has_cost
from hor_spark.model.diagnostics import Diagnostic
from hor_spark.model.values import plain
from hor_spark.options import FitOptions
from hor_spark.policy.actions import PROFIT, REVENUE
from hor_spark.policy.baseline import NO_NAME, completed, fitted_sums, rows_with_gaps
from hor_spark.policy.budget import Allocation
from hor_spark.policy.depth_budget import DepthGroups
from hor_spark.policy.depth_plan import DepthPlan, at_margin_of
from hor_spark.policy.offer_rule import (
    COST_SHARE_EDGES,
    HIGHEST_COST_SHARE,
    Draws,
    Margins,
    OfferRule,
    on_draws,
    whole_actions,
)
from hor_spark.policy.price_list import price_columns
from hor_spark.progress import step
from hor_spark.report.vocabulary import vocabulary_of
from hor_spark.report.wording import all_notes, doubts, out_of_scope
from hor_spark.stats.cells import Array

_CODE, _CONTROL, _LOT = "\0code", "\0control", "\0lot"
_RANGES = len(COST_SHARE_EDGES) + 1  # of cost shares. A group's code counts those, by segment.


class PriceList(NamedTuple):
    rows: pa.Table
    allocation: Allocation  # its totals


@dataclass(frozen=True)
class _MarginKeys:
    """The `Keys` of a row policy: a row's range of cost shares, and how it is drawn."""

    has_margins: bool
    draws: Draws
    by_lot: int | None = None  # the code of the one group whose rows are summed by their lots

    def __call__(self, chunk: pa.Table, segment: Array, cost_share: Array) -> dict[str, Array]:
        code = segment * _RANGES + COST_SHARE_EDGES.searchsorted(cost_share) * self.has_margins
        lots, is_control = np.zeros(len(code), int), np.zeros(len(code), bool)
        is_drawn = np.full(len(code), bool(self.draws.control_share))
        is_drawn = is_drawn if self.by_lot is None else code == self.by_lot
        if self.draws.ids and is_drawn.any():
            lots[is_drawn], is_control[is_drawn] = self.draws(chunk.filter(is_drawn))
        return {_CODE: code, _CONTROL: is_control, _LOT: lots * (self.by_lot is not None)}


def depth_policy(request: PolicyRequest, data: Data | None) -> tuple[Allocation, OfferRule]:
    """Return the depths that gain most within the budget, and the rule that gives them to rows."""
    options, model = _options(request), request.model
    if data is not None:
        with (
            open_depth_rows(model, data, options, request.id_columns) as rows,
            step("Valuing discounts"),
        ):
            return _by_margin(request, options, rows)
    sums = fitted_sums(model, vars(options)).sums
    if np.isnan(sums).any() or rows_with_gaps(sums):
        raise InputError(
            "The model does not store what its rows sold at these prices and costs. Give the "
            "policy itself the table of the rows to price, as in model.policy(rows)."
        )
    segment = np.arange(sums.shape[1])
    groups = _groups(request, options, sums, segment, segment)
    plan = DepthPlan.within(request.budget, groups, 1 - request.draws.control_share)
    rule = _rule(request, options, plan.groups)
    if has_margins := _has_margins(options):  # no row is to sell below its cost
        rule = replace(
            rule,
            margins=_margins(
                options, 1 - (groups.table.depths * (plan.shares > 0)).max(axis=1, initial=0)
            ),
        )
    notes = [Diagnostic("one_depth_a_segment")] * has_margins
    return _allocation(request, options, plan, plan.groups, notes), rule


def _by_margin(
    request: PolicyRequest, options: FitOptions, rows: DepthRows
) -> tuple[Allocation, OfferRule]:
    """Allocate depths to each segment's rows of one margin."""
    draws = draws_for(request.draws, request.id_choices, rows.source.schema)
    keys = _MarginKeys(_has_margins(options), draws)
    summed = rows.summed(keys, draws.ids)
    codes, group = np.unique(summed[_CODE], return_inverse=True)
    groups = _groups(request, options, summed.values, group, summed[SEGMENT])
    kept = ~summed[_CONTROL] if draws.ids else 1 - draws.control_share
    plan = DepthPlan.within(request.budget, groups, kept)
    groups, rule = plan.groups, replace(_rule(request, options, plan.groups), draws=draws)
    if keys.has_margins:
        highest = np.r_[COST_SHARE_EDGES, HIGHEST_COST_SHARE][codes % _RANGES]
        rule = replace(rule, margins=_margins(options, highest))
    if rule.split and draws.ids:
        code = codes[rule.split.group]
        by_lot = rows.summed(replace(keys, by_lot=code), draws.ids)
        by_lot = replace(by_lot, table=by_lot.table.filter(by_lot[_CODE] == code))
        baseline, _ = completed(by_lot.values, np.zeros(len(by_lot.table), int))
        plan, split = plan.cut_by_lot(rule.split, baseline, by_lot[_LOT], ~by_lot[_CONTROL])
        rule = replace(rule, split=split)
    notes = _notes_on(rows, summed)
    notes += on_draws(rule, request.budget, plan.valued.total(plan.shares), plan.control_rows)
    return _allocation(request, options, plan, groups, notes), rule


def price_list(request: PolicyRequest, data: Data, grouping: str | Sequence[str]) -> PriceList:
    """Give each value of `by` the depth at which the whole list gains most within the budget."""
    if not request.model.effect.dose:
        raise InputError(
            "A price list needs a slope or an elasticity, and this model compares arms. Its policy "
            "can mark each row with its offer."
        )
    if not (by := tuple(dict.fromkeys(FitOptions.parse({"market": grouping}).market))):
        raise InputError("A price list needs by: the columns that name a product.")
    options = _options(request)
    with open_depth_rows(request.model, data, options, (), by) as rows, step("Valuing discounts"):
        summed = rows.summed(partial(_values_of, by), by)
        draws, notes = draws_for(request.draws, (by,), rows.source.schema), _notes_on(rows, summed)
    keys = column_keys(summed.table, by)
    is_first = np.r_[True, keys[1:] != keys[:-1]]
    listed, group = summed.table.select(by).filter(is_first), is_first.cumsum() - 1
    is_control = draws(listed)[1] if draws.ids else np.zeros(len(listed), bool)
    groups = _groups(request, options, summed.values, group, summed[SEGMENT])
    is_unnamed = np.all([lacks_id(listed[name]) for name in by], axis=0)
    groups = replace(groups, gaps=np.where(is_unnamed, NO_NAME, groups.gaps))
    plan = DepthPlan.within(request.budget, groups, ~is_control[group])
    plan = plan.in_whole_groups(request.budget, is_control)
    columns = price_columns(
        replace(groups, taken=plan.valued.taken, crowding=plan.valued.crowding),
        plan.shares * ~is_control[:, None],
        is_control & plan.shares.any(axis=1),
    )
    if not has_cost(vars(options)):
        del columns["unit_cost"]
    if request.currency:
        columns["currency"] = np.full(len(listed), request.currency)
    listed = listed.rename_columns([f"by_{name}" if name in columns else name for name in by])
    for name, values in columns.items():
        listed = listed.append_column(name, pa.array(values))
    return PriceList(listed, _allocation(request, options, plan, plan.groups, notes))


def _values_of(by: tuple[str, ...], chunk: pa.Table, *_: Array) -> dict[str, pa.Array]:
    return {name: plain(chunk[name]) for name in by}


def _options(request: PolicyRequest) -> FitOptions:
    """Return the fit's options with the request's. Raise `InputError` if they give no money."""
    fitted, given = request.model.options, FitOptions.parse(request.given)
    if refused := given.stated_among(["contact_cost", "quantity"]):
        raise InputError(f"{refused[0]} needs arms, and this treatment is a number.")
    if refused := given.stated_among(["market", "within", "confounders", "strata", "cluster"]):
        raise InputError(f"Depths are valued by the fit's curves, so {refused[0]} needs a new fit.")
    if given.margin is not None and given.unit_cost is not None:
        raise InputError("margin stands in for unit_cost. Give one of them.")
    replaced = COSTS if has_cost(vars(given)) else ()
    kept = {k: v for k, v in fitted.items() if k in FitOptions.names() and k not in replaced}
    options, scale = FitOptions.parse(kept | request.given), request.model.effect.dose
    if options.price is None and (options.unbought or not (scale and scale.of_price)):
        raise InputError(
            "A policy of depths needs price, the regular one. A slope's treatment is then the "
            "share off."
        )
    response = request.model.nodes[0].effects[0].response
    if response and any(abs(band.depth) > 1 for band in response.bands):
        raise InputError(
            f"A policy needs depths as shares, and {options.treatment!r} goes above 1."
        )
    return options


def _has_margins(options: FitOptions) -> bool:
    """Return whether rows can differ in their cost's share of the price."""
    return options.unit_cost is not None and not (
        isinstance(options.price, float) and isinstance(options.unit_cost, float)
    )


def _margins(options: FitOptions, highest: Array) -> Margins:
    assert options.unit_cost is not None
    return Margins(options.unit_cost, highest)


def _groups(
    request: PolicyRequest, options: FitOptions, sums: Array, group: Array, segment: Array
) -> DepthGroups:
    baseline, gaps = completed(sums, group)
    model = at_margin_of(request.model, vars(options), baseline)
    return DepthGroups.of(model, request.max_discount, baseline, group, segment, gaps)


def _rule(request: PolicyRequest, options: FitOptions, groups: DepthGroups) -> OfferRule:
    """Return the rule for groups that each lie in one segment. The deepest discounts rank first."""
    action, split = whole_actions(groups.path, groups.in_knapsack(request.budget))
    priority = 2 * (len(groups.table.depths) - action)
    if split:
        priority[split.group] -= 1
    segment = np.zeros(groups.size, int)
    segment[groups.group] = groups.segment
    return OfferRule(
        actions=tuple(f"{100 * depth:.4g}% off" for depth in groups.table.depths),
        segment=segment,
        action=action,
        priority=priority,
        split=split,
        draws=request.draws,
        id_choices=request.id_choices,
        depths=groups.table.depths,
        price=options.price,
    )


def _allocation(
    request: PolicyRequest,
    options: FitOptions,
    plan: DepthPlan,
    groups: DepthGroups,
    notes: list[Diagnostic],
) -> Allocation:
    """Return the policy's record. `groups` are those that the knapsack chose among."""
    model, reasons = request.model, groups.table.reasons[:-1]
    withheld = {node.withheld for node in model.nodes}
    notes = [
        Diagnostic("no_depths", {"reason": r}) for r in reasons if r and r not in withheld
    ] + notes
    notes += [Diagnostic("depths_add_up")] * bool(model.reports.market and plan.shares.any())
    notes += [Diagnostic("in_sample")] * (model.interval_kind == "in-sample" and len(reasons) > 1)
    return Allocation(
        model_id=request.model_id,
        basis=PROFIT if has_cost(vars(options)) else REVENUE,
        outcome=model.options["outcome"],
        goal=model.options["goal"],
        budget=request.budget,
        rows=round(plan.rows[plan.groups.segment < len(reasons)].sum()),
        in_sample=True,
        selection_adjusted=model.is_selection_adjusted,
        segments=tuple(plan.entries(model)),
        total=plan.valued.total(plan.shares),
        unsure_gain=plan.unsure_gain,
        curve=groups.curve(request.budget),
        notes=tuple(dict.fromkeys([*doubts(model.diagnostics), *all_notes(notes)])),
        control_rows=plan.control_rows if request.draws.control_share else None,
        currency=request.currency,
        units=vocabulary_of(model).units,
    )


def _notes_on(rows: DepthRows, summed: Summed) -> list[Diagnostic]:
    reader, is_outside = rows.reader, summed[SEGMENT] == len(rows.reader.curves) - 1
    notes = out_of_scope({"unseen_value": round(summed.values[0, is_outside].sum())})
    if not reader.has_sales:
        notes.append(Diagnostic("sales_of_the_fit", {"outcome": reader.options.outcome}))
    if reader.highest:
        notes.append(Diagnostic("highest_prices"))
    if reader.has_sales and reader.options.confounders:
        notes.append(
            Diagnostic("confounders_as_they_were", {"columns": reader.options.confounders})
        )
    if with_gaps := rows_with_gaps(summed.values):
        notes.append(Diagnostic("gaps_in_amounts", {"rows": with_gaps}))
    return notes
