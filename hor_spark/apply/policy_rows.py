"""A policy's groups in new rows: their sizes, and with outcomes their gains."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from hor_spark.apply.new_data import NewRows, NewTable
from hor_spark.designs.balance import check_balance
from hor_spark.errors import InputError
from hor_spark.estimation.money.valuation import ALL_ROWS
from hor_spark.model.amounts import pricing_under
from hor_spark.model.diagnostics import Diagnostic
from hor_spark.model.values import floats
from hor_spark.policy.budget import PolicyGroups
from hor_spark.policy.grouping import Segments
from hor_spark.policy.offers import Offers
from hor_spark.policy.repricing import Repriced
from hor_spark.progress import step
from hor_spark.report.readings import alarms
from hor_spark.report.wording import all_notes, sentence
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array

# New rows' costs replace the fit's where they differ by this many standard errors, and this share.
_STANDARD_ERRORS, _OTHER_COST = 4.0, 0.1


class InNewRows(NamedTuple):
    groups: PolicyGroups
    in_sample: bool  # their gains are still the fit's
    notes: Sequence[str]


def in_new_rows(
    new_table: NewTable, grouping: Segments, fitted: PolicyGroups, amounts: Repriced
) -> InNewRows:
    """Return the groups as this table has them."""
    names = new_table.source.schema.names
    treatment, outcome, count = map(new_table.new_options.column, ("treatment", "outcome", "count"))
    if treatment in names or outcome in names:
        return new_table.on_rows(partial(_valued, grouping, fitted), amounts.valuing)
    sizer = _Sizer(grouping, count if count in names else None, len(fitted.rows))
    if not (sizes := new_table.source.summarize(sizer.columns(names), sizer)):
        raise InputError("The table has no rows.")
    lacking = {"treatment": treatment, "outcome": outcome, "is_priced": bool(amounts.valuing)}
    return InNewRows(
        fitted._replace(rows=sizes.rows), True, [sentence(Diagnostic("rows_only", lacking))]
    )


def _valued(grouping: Segments, fitted: PolicyGroups, new: NewRows) -> InNewRows:
    estimator, diagnostics = new.estimator, new.estimator.diagnostics
    if not estimator.can_value:
        raise InputError(
            "These rows cannot value a policy: they lack the prices, or the treatment of unbought "
            f"rows and any evidence of it. {' '.join(all_notes(diagnostics.noted))}".strip()
        )
    with step("Valuing the policy"):
        valued, leaves = grouping.value(estimator)
    pricing = pricing_under(vars(estimator.options), estimator.rows.arms)
    offers = {node: Offers.of(means, pricing) for node, means in valued.means.items()}
    sizes = np.array([tables.rows(valued.cells[leaf]) for leaf in leaves])
    overall = offers[ALL_ROWS] if estimator.options.cluster else None
    by_group = Offers.stacked([offers[leaf] for leaf in leaves])
    groups = PolicyGroups.of(sizes, fitted.planned, by_group, overall)
    check_balance(new.encoding.design, estimator)
    noted = list(diagnostics.noted)
    if (factor := _cost_factor(groups)) is not None:
        groups = groups._replace(planned=groups.planned._replace(cost=groups.planned.cost * factor))
        noted.append(Diagnostic("costs_scaled", {"factor": factor}))
    root, everybody = grouping.model.nodes[0], tables.counts(valued.cells[ALL_ROWS])
    is_same = (root.rows, root.bought) == (round(everybody.sum()), round(everybody[:, 1].sum()))
    is_same = is_same and (not grouping.has_exact_sizes or np.allclose(sizes, fitted.rows))
    noted += [Diagnostic("same_table")] * is_same
    return InNewRows(groups, is_same, [*alarms(diagnostics.reports.instrument), *all_notes(noted)])


def _cost_factor(groups: PolicyGroups) -> float | None:
    """Return by what factor the offers cost more in the new rows, if they clearly differ."""
    rows, planned, valued, _ = groups
    weights = rows[:, None] * (planned.gain > 0) * ~np.isnan(valued.cost)
    before, now = (np.nansum(weights * offers.cost) for offers in (planned, valued))
    error = np.nansum((weights * np.hypot(planned.cost_error, valued.cost_error)) ** 2) ** 0.5
    if not before or abs(now - before) < max(_STANDARD_ERRORS * error, _OTHER_COST * before):
        return None
    return float(now / before)


@dataclass
class _Sizes:
    rows: Array

    def merge(self, other: Self) -> Self:
        return replace(self, rows=self.rows + other.rows)


@dataclass(frozen=True)
class _Sizer:
    """Counts a chunk's rows by group."""

    grouping: Segments
    count: str | None
    groups: int

    def columns(self, names: list[str]) -> list[str]:
        used = [feature.name for feature in self.grouping.model.used_features()]
        return [*used, *filter(None, [self.count])] or names[:1]

    def __call__(self, chunk: pa.Table) -> _Sizes:
        places = self.grouping.assign(chunk)
        counts = floats(chunk[self.count]) if self.count else np.ones(len(places))
        if not (counts >= 0).all():
            raise InputError(f"count column {self.count!r} must hold whole numbers from 0 up.")
        return _Sizes(np.bincount(places, counts, self.groups))
