"""A policy's groups in new rows: their sizes, and with outcomes their gains."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pyarrow as pa

from hor_spark.apply.new_data import NewRows, NewTable
from hor_spark.designs.balance import check_balance
from hor_spark.designs.stored import money_ensemble_of
from hor_spark.errors import InputError
from hor_spark.estimation.money.bands import Banding, count_bands
from hor_spark.model.forest import Forest
from hor_spark.model.tree import FittedModel
from hor_spark.model.values import floats
from hor_spark.policy.budget import PolicyGroups, targets_rows
from hor_spark.policy.repricing import Repriced
from hor_spark.policy.values import Offers
from hor_spark.progress import step
from hor_spark.report.diagnostics import all_notes
from hor_spark.report.readings import alarms
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array
from hor_spark.tree.growing import GrowingTrees

_STANDARD_ERRORS, _OTHER_COST = 4.0, 0.1  # from which new rows' costs replace the fit's


def in_new_rows(
    new_table: NewTable, fitted: PolicyGroups, amounts: Repriced
) -> tuple[PolicyGroups, bool, list[str]]:
    """Return the groups in this table, whether their gains are still the fit's, and notes."""
    model, names = new_table.model, new_table.source.schema.names
    treatment, outcome, count = map(new_table.new_options.column, ("treatment", "outcome", "count"))
    if treatment in names or outcome in names:
        return new_table.on_rows(partial(_valued, model, fitted), amounts.valuing)
    sizer = _Sizer(model, _banding(model), count if count in names else None, len(fitted.rows))
    if not (sizes := new_table.source.summarize(sizer.columns(names), sizer)):
        raise InputError("The table has no rows.")
    note = f"Without {treatment!r} and {outcome!r}, the table only gives the rows to choose among."
    note += " Their prices and costs are taken to be those of the fit's rows." * bool(
        amounts.valuing
    )
    return fitted._replace(rows=sizes.rows), True, [note]


def _valued(
    model: FittedModel, fitted: PolicyGroups, new: NewRows
) -> tuple[PolicyGroups, bool, list[str]]:
    estimator = new.estimator
    rows, diagnostics = estimator.rows, estimator.diagnostics
    if estimator.gives_ranges or not rows.money:
        raise InputError(
            "These rows cannot value a policy: they lack the prices, or the treatment of unbought "
            f"rows and any evidence of it. {' '.join(all_notes(diagnostics.noted))}".strip()
        )
    with step("Valuing the policy"):
        if banding := _banding(model):
            keeper = estimator.valuation(rows.all)
            counted, leaves = count_bands(keeper, banding)
        else:
            growing = GrowingTrees.of(model, rows.features)
            nodes, router = growing.nodes(0), growing.router()
            keeper, leaves = (
                estimator.valuation(rows.all, router),
                [nodes[i].id for i in model.segment_ids()],
            )
            counted = keeper.value(router, leaves)
    valued = {node: Offers.of(own, keeper.equation.pricing) for node, own in counted.means.items()}
    sizes = np.array([tables.rows(counted.cells[leaf]) for leaf in leaves])
    overall = valued[0] if estimator.variance.units else None
    groups = PolicyGroups.of(
        sizes, fitted.planned, Offers.stacked([valued[i] for i in leaves]), overall
    )
    check_balance(new.encoding.design, estimator)
    notes = [
        *alarms(diagnostics.reports.instrument),
        *all_notes(diagnostics.noted),
    ]
    groups, on_costs = _at_new_costs(groups)
    notes += on_costs
    root, everybody = model.nodes[0], tables.counts(counted.cells[0])
    is_same = (root.rows, root.bought) == (round(everybody.sum()), round(everybody[:, 1].sum()))
    is_same = is_same and (isinstance(model, Forest) or np.allclose(sizes, fitted.rows))
    return groups, is_same, notes + ["This table seems to be the fit's own."] * is_same


def _at_new_costs(groups: PolicyGroups) -> tuple[PolicyGroups, list[str]]:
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


def _banding(model: FittedModel) -> Banding | None:
    if not (isinstance(model, Forest) and targets_rows(model)):
        return None
    return Banding(money_ensemble_of(model), model.row_money().edges)


@dataclass
class _Sizes:
    rows: Array

    def merge(self, other: Self) -> Self:
        return replace(self, rows=self.rows + other.rows)


@dataclass(frozen=True)
class _Sizer:
    """Counts a chunk's rows by group."""

    model: FittedModel
    banding: Banding | None
    count: str | None
    groups: int

    def columns(self, names: list[str]) -> list[str]:
        used = [feature.name for feature in self.model.used_features()]
        return [*used, *filter(None, [self.count])] or names[:1]

    def __call__(self, chunk: pa.Table) -> _Sizes:
        if self.banding:
            places = self.banding.assign(self.banding.arm_means(self.banding.ensemble.bins(chunk)))
        else:
            places = self.model.assign(chunk)
        counts = floats(chunk[self.count]) if self.count else np.ones(len(places))
        if not (counts >= 0).all():
            raise InputError(f"count column {self.count!r} must hold whole numbers from 0 up.")
        return _Sizes(np.bincount(places, counts, self.groups))
