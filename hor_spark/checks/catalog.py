"""Every check, in the order in which a fit runs them. docs/checks.md says what each one does.

A check takes the facts of its stage. It returns a `Finding` or None, or raises an `InputError`.
Steps that count something anyway, such as rows without an outcome, add their own diagnostics.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

from hor_spark.checks import (
    assignment,
    dates,
    doses,
    gaps,
    prices,
    scarcity,
    switching,
    units,
    wild_values,
    witnesses,
)
from hor_spark.checks.facts import (
    Finding,
    ModelFacts,
    ProfileFacts,
    RowFacts,
    SampleFacts,
    TableFacts,
)
from hor_spark.designs.attempt import Attempt
from hor_spark.model.diagnostics import WITHHELD

Facts = TypeVar("Facts", bound=TableFacts)
Checks = Sequence[Callable[[Facts], Finding | None]]

ON_TABLE: Checks[TableFacts] = (prices.depth_from_prices,)
ON_PROFILE: Checks[ProfileFacts] = (
    wild_values.wild_values,
    prices.empty_amounts,
    gaps.instrument_follows_outcome,
)
ON_SAMPLE: Checks[SampleFacts] = (
    gaps.missing_outcomes,
    gaps.filled_in_treatments,
    prices.depth_disagrees,
    prices.negative_quantities,
    units.shared_ids,
    doses.outcome_is_revenue,
    doses.pooled_products,
    units.repeated_units,
    dates.treatment_follows_date,
)
ON_ROWS: Checks[RowFacts] = (
    doses.stray_prices,
    doses.depths_on_purchases_only,
    doses.far_doses,
    doses.wide_prices,
    witnesses.demand_peaks,
    witnesses.lead,
    witnesses.traffic,
)
ON_MODEL: Checks[ModelFacts] = (
    prices.swapped_prices,
    prices.no_discount,
    assignment.one_arm_for_each_value,
    assignment.not_random,
    assignment.no_overlap,
    assignment.poor_balance,
    assignment.remaining_imbalance,
    assignment.estimates_disagree,
    dates.date_bias,
    doses.dearer_sells_more,
    gaps.uneven_matches,
    scarcity.few_outcomes,
    switching.no_market,
    switching.traffic_in_markets,
    switching.cards_follow_discounts,
    *switching.ON_RETURNS,
)
# `evaluate` and `policy` have rows and no new model, so these take the place of `ON_MODEL`.
ON_NEW_ROWS: Checks[RowFacts] = (
    assignment.one_arm_for_each_value,
    assignment.not_random,
    assignment.no_overlap,
    assignment.poor_balance,
    switching.traffic_in_new_rows,
)


class Retry(Exception):
    """Raised to start the fit again, with a check's correction."""

    def __init__(self, attempt: Attempt) -> None:
        self.attempt = attempt


def run_checks(checks: Checks[Facts], facts: Facts) -> None:
    """Record what the checks find. Raise `Retry` at the first one that corrects by a new try."""
    given_up = {d.code for d in facts.attempt.diagnostics if d.outcome == WITHHELD}
    for check in checks:
        if not (finding := check(facts)) or finding.diagnostic.code in given_up:
            continue
        if retry := finding.retry:
            if check is not prices.depth_from_prices:  # no fit can do without that one
                retry = retry.changed(as_given=facts.attempt.as_given or facts.attempt)
            raise Retry(retry.changed(diagnostics=(*retry.diagnostics, finding.diagnostic)))
        facts.diagnostics.record(finding.diagnostic)
