"""One policy, from top to bottom: a model, a budget and maybe new rows to an allocation.

Offers are always chosen by what the fit saw. New rows give the groups' sizes, and
with their outcomes the gains, which are then free of the luck that chose the offers.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Self

import numpy as np
import pyarrow as pa

from hor_spark.apply.meeting import Meeting, meet
from hor_spark.decisions import actions
from hor_spark.decisions.offers import Offers
from hor_spark.decisions.policy import Allocation, Groups, fitted_groups, offered, targets_rows
from hor_spark.decisions.repricing import Repriced, repriced
from hor_spark.engine.bands import Banding
from hor_spark.errors import InputError, raise_all, suggestion
from hor_spark.fit.balance import check_balance
from hor_spark.fit.forest_money import count_bands
from hor_spark.fit.ledgers import Bookkeeper
from hor_spark.fit.method import money_ensemble_of
from hor_spark.fit.rows import Prepared
from hor_spark.model.amounts import AMOUNTS
from hor_spark.model.forest import Forest
from hor_spark.model.tariffs import tariff_under
from hor_spark.model.tree import Tree
from hor_spark.model.values import floats
from hor_spark.options import FitOptions
from hor_spark.progress import step
from hor_spark.report.readings import alarms
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array
from hor_spark.tables.opening import Data
from hor_spark.tree.grove import Grove

_STANDARD_ERRORS, _OTHER_COST = 4.0, 0.1  # from which new rows' costs replace the fit's
_IN_SAMPLE = (
    "These gains are in-sample: the rows that chose the offers also value them, which flatters "
    "them. New data with treatments and outcomes gives an honest figure."
)


def allocate(
    tree: Tree, model_id: str, data: Data | None, budget: float | None, given: Mapping[str, object]
) -> tuple[Allocation, Array]:
    """Return the policy, and its shares [group, treated arm].

    `given` holds new prices, and with `data` the options that describe that table.
    """
    given = {name: value for name, value in given.items() if value is not None}
    _check(tree, data, budget, given)
    prices = {name: value for name, value in given.items() if name in AMOUNTS}
    if isinstance(tree, Forest):
        tree.row_money()
    amounts = repriced(tree, prices, has_rows=data is not None)
    tariff = tariff_under({"goal": tree.options.get("goal")} | amounts.choosing, tree.arms)
    groups, in_sample = fitted_groups(tree, tariff), True
    notes = [*alarms(tree.diagnostics.instrument), *(tree.diagnostics.doubts or ()), *amounts.notes]
    notes += tree.diagnostics.hints or ()
    if data is not None:
        changes = {name: value for name, value in given.items() if name not in prices}
        with meet(tree, data, changes, amounts.valuing) as meeting:
            groups, in_sample, on_rows = _in_new_rows(meeting, groups, amounts)
        notes += on_rows
    budget = None if budget is None or budget == math.inf else float(budget)
    shares = groups.path().shares(budget)
    notes += _notes(groups, shares, budget is not None and not tariff.has_costs)
    allocation = Allocation(
        model_id=model_id,
        basis=_basis(tree, amounts),
        outcome=tree.options["outcome"],
        goal=tree.options.get("goal", "higher"),
        budget=budget,
        rows=round(groups.rows.sum()),
        in_sample=in_sample,
        segments=offered(tree, groups, shares),
        total=groups.total(shares),
        curve=groups.curve(budget),
        notes=tuple(dict.fromkeys([*notes, *[_IN_SAMPLE] * in_sample])),
    )
    return allocation, shares


def _check(tree: Tree, data: Data | None, budget: object, given: Mapping[str, object]) -> None:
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
    if tree.effect.is_dosed:
        problems.append(
            "A policy chooses among arms, and this treatment is a number. Store its values as text "
            "to make them arms. With unit_cost, each segment's decision has its best depth."
        )
    elif tree.gives_ranges:
        problems.append(
            "A policy needs estimates, and this model has ranges. Fit with witnesses, an "
            "instrument or an audit."
        )
    raise_all(problems)


def _basis(tree: Tree, amounts: Repriced) -> str:
    own = actions.basis(tree)
    if "price" not in amounts.choosing or own == actions.PROFIT:
        return own
    is_new = amounts.choosing.get("unit_cost") != tree.options["unit_cost"]
    return actions.PROFIT if is_new else actions.REVENUE


def _notes(groups: Groups, shares: Array, is_free: bool) -> list[str]:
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


def _in_new_rows(
    meeting: Meeting, fitted: Groups, amounts: Repriced
) -> tuple[Groups, bool, list[str]]:
    """Return the groups in this table, whether their gains are still the fit's, and notes."""
    tree, names = meeting.tree, meeting.source.schema.names
    treatment, outcome, count = map(meeting.new_data.column, ("treatment", "outcome", "count"))
    if treatment in names or outcome in names:
        return meeting.on_rows(partial(_valued, tree, fitted), amounts.valuing)
    sizer = _Sizer(tree, _banding(tree), count if count in names else None, len(fitted.rows))
    if not (sizes := meeting.source.summarize(sizer.columns(names), sizer)):
        raise InputError("The table has no rows.")
    note = f"Without {treatment!r} and {outcome!r}, the table only gives the rows to choose among."
    note += " Their prices and costs are taken to be those of the fit's rows." * bool(
        amounts.valuing
    )
    return fitted._replace(rows=sizes.rows), True, [note]


def _valued(tree: Tree, fitted: Groups, prepared: Prepared) -> tuple[Groups, bool, list[str]]:
    method, rows = prepared.method, prepared.rows
    if method.knowledge.gives_ranges or not rows.money:
        raise InputError(
            "These rows cannot value a policy: they lack the prices, or the treatment of unbought "
            f"rows and any evidence of it. {' '.join(prepared.remarks.notes)}".strip()
        )
    with step("Valuing the policy"):
        if banding := _banding(tree):
            keeper = Bookkeeper.of(prepared, rows.all)
            counted, leaves = count_bands(keeper, banding)
        else:
            grove = Grove.of(tree, rows.features)
            nodes, router = grove.nodes(0), grove.router()
            keeper, leaves = (
                Bookkeeper.of(prepared, rows.all, router),
                [nodes[i].id for i in tree.segment_ids()],
            )
            counted = keeper.count(router, leaves)
    valued = {node: Offers.of(own, keeper.book.tariff) for node, own in counted.ledgers.items()}
    sizes = np.array([tables.rows(counted.cells[leaf]) for leaf in leaves])
    overall = valued[0] if method.variance.units else None
    groups = Groups.of(sizes, fitted.planned, Offers.stacked([valued[i] for i in leaves]), overall)
    notes = [
        *alarms(prepared.remarks.diagnostics.instrument),
        *(prepared.remarks + check_balance(prepared)).notes,
    ]
    groups, on_costs = _at_new_costs(groups)
    notes += on_costs
    root, everybody = tree.nodes[0], tables.counts(counted.cells[0])
    is_same = (root.rows, root.bought) == (round(everybody.sum()), round(everybody[:, 1].sum()))
    is_same = is_same and (isinstance(tree, Forest) or np.allclose(sizes, fitted.rows))
    return groups, is_same, notes + ["This table seems to be the fit's own."] * is_same


def _at_new_costs(groups: Groups) -> tuple[Groups, list[str]]:
    """Return the groups with their costs scaled, if the new rows clearly cost more or less."""
    rows, planned, valued, _ = groups
    weights = rows[:, None] * (planned.gain > 0) * ~np.isnan(valued.cost)
    before, now = (np.nansum(weights * own.cost) for own in (planned, valued))
    error = np.nansum((weights * np.hypot(planned.cost_error, valued.cost_error)) ** 2) ** 0.5
    if not before or abs(now - before) < max(_STANDARD_ERRORS * error, _OTHER_COST * before):
        return groups, []
    note = (
        f"Offers cost {now / before:.2f} times as much in these rows as in the fit's. Costs are "
        "scaled to that, but the choice of offers is still the fit's."
    )
    return groups._replace(planned=planned._replace(cost=planned.cost * now / before)), [note]


def _banding(tree: Tree) -> Banding | None:
    if not (isinstance(tree, Forest) and targets_rows(tree)):
        return None
    return Banding(money_ensemble_of(tree), tree.row_money().edges)


@dataclass
class _Sizes:
    rows: Array

    def merge(self, other: Self) -> Self:
        return replace(self, rows=self.rows + other.rows)


@dataclass(frozen=True)
class _Sizer:
    """Counts a chunk's rows by group."""

    tree: Tree
    banding: Banding | None
    count: str | None
    groups: int

    def columns(self, names: list[str]) -> list[str]:
        used = [feature.name for feature in self.tree.used_features()]
        return [*used, *filter(None, [self.count])] or names[:1]

    def __call__(self, chunk: pa.Table) -> _Sizes:
        if self.banding:
            places = self.banding.of_levels(self.banding.levels(self.banding.ensemble.bins(chunk)))
        else:
            places = self.tree.assign(chunk)
        counts = floats(chunk[self.count]) if self.count else np.ones(len(places))
        if not (counts >= 0).all():
            raise InputError(f"count column {self.count!r} must hold whole numbers from 0 up.")
        return _Sizes(np.bincount(places, counts, self.groups))
