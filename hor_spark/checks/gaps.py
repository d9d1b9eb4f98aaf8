"""Checks on what is missing: gaps that follow the arm or the outcome bias an estimate."""

import numpy as np

from hor_spark.checks.balance import LEVEL
from hor_spark.checks.facts import Finding, ModelFacts, ProfileFacts, SampleFacts, noted, withheld
from hor_spark.checks.withholding import at_risk
from hor_spark.errors import InputError
from hor_spark.estimation.score.rate_estimator import shows_on_purchases_only
from hor_spark.stats.cells import Array, divide
from hor_spark.stats.pvalues import log_chi2_tail

_NEGLIGIBLE = 0.02  # a gap that could move a ratio by less than this share changes nothing
_ODDS_RATIO = 3.0  # of having the instrument, between bought and unbought rows
_FILLED_AUDIT = 0.1  # unbought rows' discounted share, over that of the purchases


def _differ(counts: Array) -> bool:
    """Return whether the rows of a table [group, 2] clearly differ in their shares."""
    expected = divide(np.outer(counts.sum(axis=1), counts.sum(axis=0)), counts.sum(), 0.0)
    q = divide((counts - expected) ** 2, expected, 0.0).sum()
    # Where few are expected, Pearson's statistic overstates the evidence, and the deviance not.
    deviance = 2 * (counts * np.log(np.where(counts > 0, divide(counts, expected, 1.0), 1))).sum()
    return bool(log_chi2_tail(max(min(q, deviance), 0), len(counts) - 1) < np.log(LEVEL))


def missing_outcomes(facts: SampleFacts) -> Finding | None:
    """Withhold if outcomes are null more often in one arm, by enough to matter."""
    encoding = facts.encoding
    if encoding.design.hides_treatments:
        return None
    counts = np.zeros((len(encoding.arms), 2))
    for (label, outcome), rows in facts.profile.pairs.items():
        if (arm := encoding.coding.arms.of_bought.get(label)) is not None:
            counts[arm, int(outcome is None)] += rows
    shares = divide(counts[:, 1], counts.sum(axis=1))
    low, high = float(np.nanmin(shares)), float(np.nanmax(shares))
    if high - low <= _NEGLIGIBLE * encoding.purchases / encoding.rows or not _differ(counts):
        return None
    arms = {
        "low_arm": encoding.arms[np.nanargmin(shares)],
        "high_arm": encoding.arms[np.nanargmax(shares)],
    }
    return withheld(
        "missing_outcomes", outcome_column=facts.options.outcome, low=low, high=high, **arms
    )


def instrument_follows_outcome(facts: ProfileFacts) -> None:
    """Refuse an instrument that is recorded mostly on purchases, or mostly off them."""
    counts = facts.profile.by_instrument.T  # [bought, lacks it]
    unbought, bought = divide(counts[:, 0], counts.sum(axis=1), 0.0)
    fewer, more = sorted([unbought, bought])
    is_far = more - fewer > 0.1 and more * (1 - fewer) > _ODDS_RATIO * fewer * (1 - more)
    if is_far and _differ(counts):
        raise InputError(
            f"instrument {facts.options.instrument!r} is known on {bought:.0%} of the bought rows "
            f"and on {unbought:.0%} of the unbought ones. It must be recorded whether or not a row "
            "is bought. If only some rows were in the test, fit those alone."
        )


def filled_in_treatments(facts: SampleFacts) -> Finding | None:
    """Withhold if nearly all unbought rows have one treatment, which may stand for unknown."""
    encoding, options = facts.encoding, facts.options
    by_label = {label: np.zeros(2) for label, _ in encoding.pairs if label}
    for (label, outcome), rows in encoding.pairs.items():
        if label:
            by_label[label][outcome] += rows
    counts = np.array(list(by_label.values()))
    if audit := facts.diagnostics.reports.audited:
        if audit.audited_rows < audit.unbought_rows:
            return None
        arm_of = encoding.coding.arms.of_bought
        share = np.average([arm_of[label] for label in by_label], weights=counts[:, 1])
        is_filled = audit.discounted_share < _FILLED_AUDIT * share
        return (withheld if is_filled else noted)("audit_of_every_row")
    # A numeric outcome that is 0 in one arm only was checked when the design was chosen.
    was_checked = np.count_nonzero(counts[:, 0]) == 1 and options.estimand.numeric_outcome
    if encoding.design.hides_treatments or options.estimand.dose or was_checked:
        return None
    if encoding.coding.fractional or not shows_on_purchases_only(counts):
        return None
    label = list(by_label)[counts[:, 0].argmax()]
    return withheld("one_unbought_label", treatment=options.treatment, label=label)


def uneven_matches(facts: ModelFacts) -> Finding | None:
    """Withhold where lost order lines, if discounted ones are lost more often, could matter."""
    funnel = facts.model.reports.funnel
    if not (funnel and funnel.matched_lines):
        return None
    matched, lines = np.array(funnel.matched_lines).T
    full_price, discounted = divide(matched, lines, 0.0).tolist()
    if not (lines.all() and _differ(np.c_[matched, lines - matched])):
        return None
    shift = float(np.log(max(full_price, 1e-9) / max(discounted, 1e-9)))
    values = {"full_price": full_price, "discounted": discounted}
    is_on_ratios = facts.model.effect.is_ratio and not facts.model.effect.dose
    if abs(shift) > _NEGLIGIBLE and (
        where := at_risk(facts.model, shift if is_on_ratios else None)
    ):
        return withheld("uneven_matches", **values, **where)
    return noted("uneven_matches", **values)
