"""A policy's groups in new rows: their sizes, and with outcomes their gains."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from hor_spark.apply.new_data import NewRows, NewTable
from hor_spark.engine.profile import amount_values
from hor_spark.errors import InputError
from hor_spark.estimation.money.valuation import ALL_ROWS
from hor_spark.model.amounts import Single, by_arm, columns_of, pricing_under
from hor_spark.model.diagnostics import WITHHELD, Diagnostic
from hor_spark.model.values import floats
from hor_spark.policy.budget import PolicyGroups
from hor_spark.policy.grouping import Segments
from hor_spark.policy.offer_rule import LOTS, Draws
from hor_spark.policy.offers import Offers
from hor_spark.policy.repricing import Repriced
from hor_spark.progress import step
from hor_spark.report.wording import all_notes, finding, out_of_scope
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array

# The fit's costs are scaled to the new rows' only if the two differ by both of these.
_STANDARD_ERRORS = 4.0  # so that the difference is not noise
_MIN_COST_CHANGE = 0.1  # as a share of the fit's cost, so that the difference matters


class InNewRows(NamedTuple):
    """A policy's groups as measured in new rows, with the notes for its report."""

    groups: PolicyGroups
    in_sample: bool  # the gains are still from the rows of the fit
    notes: Sequence[str]


def in_new_rows(
    new_table: NewTable, grouping: Segments, fitted: PolicyGroups, amounts: Repriced, sizes: "Sizes"
) -> InNewRows:
    """Return the `fitted` groups with their `sizes` in the new table, and if possible their gains.

    A table with neither a treatment nor an outcome column gives only the sizes.
    """
    rows, has_outcomes = sizes.rows.sum(axis=0), new_table.has_outcomes
    treatment, outcome = map(new_table.new_options.column, ("treatment", "outcome"))
    if has_outcomes and not grouping.model.is_netted_by_returns:
        value_groups = partial(_value_groups, grouping, fitted, rows)
        return new_table.on_rows(value_groups, amounts.valuing, adjusts=True)
    note_values = {
        "treatment": treatment,
        "outcome": outcome,
        "is_priced": bool(amounts.valuing) and not sizes.contacts.size,
    }
    note = (
        Diagnostic("returns_of_the_fit") if has_outcomes else Diagnostic("rows_only", note_values)
    )
    notes = [note, *out_of_scope(sizes.out_of_scope)]
    return InNewRows(fitted._replace(rows=rows), True, all_notes(notes))


def _value_groups(
    grouping: Segments,
    fitted: PolicyGroups,
    rows: Array,
    new_rows: NewRows,
) -> InNewRows:
    """Estimate each group's gains and costs in the new rows. The fit still chooses the offers.

    If the counts match the fit's, the table is taken to be the fit's own, and so in-sample.
    """
    estimator, diagnostics = new_rows.estimator, new_rows.estimator.diagnostics
    if not estimator.can_value:
        raise InputError(
            "These rows cannot value a policy: they lack the prices, or the treatment of unbought "
            f"rows and any evidence of it. {' '.join(all_notes(diagnostics.noted))}".strip()
        )
    if new_rows.are_doubted:
        doubts = " ".join(finding(own) for own in diagnostics.noted if own.outcome == WITHHELD)
        notes = all_notes([Diagnostic("doubted_rows", {"doubts": doubts})])
        return InNewRows(fitted._replace(rows=rows), True, notes)
    with step("Valuing the plan"):
        valued, leaves = grouping.value(estimator)
    pricing = pricing_under(vars(estimator.options), estimator.rows.arms)
    offers = {node: Offers.of(means, pricing) for node, means in valued.means.items()}
    sizes = np.array([tables.rows(valued.cells[leaf]) for leaf in leaves])
    overall = offers[ALL_ROWS] if estimator.options.cluster else None
    by_group = Offers.stacked([offers[leaf] for leaf in leaves])
    # A row that cannot show its gain can still get an offer, so all `rows` count.
    groups = PolicyGroups.of(rows, fitted.planned, by_group, overall)
    groups = groups._replace(withheld=fitted.withheld)
    all_diagnostics = list(diagnostics.noted)
    if (factor := _cost_factor(groups)) is not None:
        groups = groups._replace(planned=groups.planned._replace(cost=groups.planned.cost * factor))
        all_diagnostics.append(Diagnostic("costs_scaled", {"factor": factor}))
    root, total_counts = grouping.model.nodes[0], tables.counts(valued.cells[ALL_ROWS])
    is_same_table = (root.rows, root.bought) == (
        round(total_counts.sum()),
        round(total_counts[:, 1].sum()),
    )
    if not (grouping.model.options["holdout"] or grouping.model.options["unbought"]):
        is_same_table = is_same_table and np.allclose(root.counts, total_counts)
    is_same_table = is_same_table and (
        not grouping.has_exact_sizes or np.allclose(sizes, fitted.rows)
    )
    all_diagnostics += [Diagnostic("same_table")] * is_same_table
    if is_same_table and grouping.model.is_selection_adjusted:  # these rows flatter the segments
        groups = groups.adjusted_like(fitted)
    return InNewRows(groups, is_same_table, all_notes(all_diagnostics))


def _cost_factor(groups: PolicyGroups) -> float | None:
    """Return the gainful offers' cost in the new rows, over their cost by the fit's estimates.

    Returns None unless the two clearly differ.
    """
    rows, planned, valued = groups.rows, groups.planned, groups.valued
    weights = rows[:, None] * (planned.gain > 0) * ~np.isnan(valued.cost)
    fitted_cost, new_cost = (np.nansum(weights * offers.cost) for offers in (planned, valued))
    standard_error = (
        np.nansum((weights * np.hypot(planned.cost_error, valued.cost_error)) ** 2) ** 0.5
    )
    if not fitted_cost or abs(new_cost - fitted_cost) < max(
        _STANDARD_ERRORS * standard_error, _MIN_COST_CHANGE * fitted_cost
    ):
        return None
    return float(new_cost / fitted_cost)


@dataclass
class Sizes:
    """The numbers of rows [2, group or lot] outside the control group, and in it."""

    rows: Array
    out_of_scope: Counter[str]  # the rows that are in no group, by reason
    # If the table has costs of contact: their sums and their numbers [2, treated arm, group].
    contacts: Array

    def merge(self, other: Self) -> Self:
        return type(self)(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )


class SizeCounter:
    """Counts a new table's rows, in one pass for each call."""

    def __init__(
        self, table: NewTable, grouping: Segments, draws: Draws, groups: int, amounts: Repriced
    ) -> None:
        names, count = table.source.schema.names, table.new_options.column("count")
        count = count if count in names else None
        contacts = by_arm(amounts.valuing, "contact_cost", grouping.model.arms)[1:]
        costs = columns_of(amounts.valuing.get("contact_cost"))
        if not (costs and set(costs) <= set(names)):
            contacts, costs = [], []
        used = [feature.name for feature in grouping.model.action_features()]
        columns = (
            list(dict.fromkeys([*used, *draws.ids, *costs, *filter(None, [count])])) or names[:1]
        )
        self._summarize = partial(table.source.summarize, columns)
        self._sizes = partial(_sizes, grouping, draws, count, contacts)
        self._groups = groups

    def by_group(self) -> Sizes:
        if not (sizes := self._summarize(partial(self._sizes, self._groups, None))):
            raise InputError("The table has no rows.")
        return sizes

    def by_lot(self, group: int) -> Array:
        """Return the rows [2, lot] of one group."""
        sizes = self._summarize(partial(self._sizes, LOTS, group))
        assert sizes
        return sizes.rows


def _sizes(
    grouping: Segments,
    draws: Draws,
    count: str | None,
    contacts: Sequence[Single | None],
    size: int,
    only: int | None,
    chunk: pa.Table,
) -> Sizes:
    """Count a chunk's rows by their group, or those of the group `only` by their lot."""
    group, model = grouping.assign(chunk), grouping.model
    counts = floats(chunk[count]) if count else np.ones(len(group))
    if not (counts >= 0).all():
        raise InputError(f"count column {count!r} must hold whole numbers from 0 up.")
    outside = model.scope.outside(model.used_features(), chunk)
    left_out = Counter({reason: int(counts[rows].sum()) for reason, rows in outside.items()})
    counts = counts * ~np.any(list(outside.values()), axis=0)
    costs = [amount_values(chunk, own or 0.0) for own in contacts if only is None]
    by_cost = [
        [np.bincount(group, counts * np.where(own >= 0, own**power, 0), size) for own in costs]
        for power in (1, 0)
    ]
    is_control = np.zeros(len(group), bool)
    if only is not None:
        counts, (group, is_control) = counts[group == only], draws(chunk.filter(group == only))
    elif draws.ids and draws.control_share:
        is_control = draws(chunk)[1]
    rows = np.bincount(is_control * size + group, counts, 2 * size).reshape(2, size)
    return Sizes(rows, left_out, np.array(by_cost))
