"""Checks on witnesses: promotions that sit in peaks of demand, or that draw visits."""

from dataclasses import replace

from hor_spark.checks.facts import Finding, RowFacts, corrected, corrected_or_withheld, withheld
from hor_spark.model.reports import InstrumentReport, Reports

_Z_PEAKS = 2.576  # the two estimates differ so much in one sound store of a hundred
_Z_LEAD = 2.326  # likewise, and one-sided


def _report(facts: RowFacts) -> InstrumentReport | None:
    """Return the report on the witnesses, if the gains are from those.

    Receipts have checks of their own, and the dip after a promotion would mislead these.
    """
    report = facts.diagnostics.reports.instrument
    return report if report and report.lead_z is not None and not facts.encoding.receipts else None


def demand_peaks(facts: RowFacts) -> Finding | None:
    """Estimate from the days around the changes alone, if those clearly give another ratio."""
    report, attempt = _report(facts), facts.attempt
    if not (report and report.per_day and report.near_changes) or attempt.has("demand_peaks"):
        return None
    if abs(report.peak_z or 0) < _Z_PEAKS:
        return None
    values = {"all_days": report.per_day.estimate, "near": report.near_changes.estimate}
    retry = attempt.changed(
        near_changes=True,
        reports=Reports(instrument=replace(report, is_near_changes=True)),
    )
    return corrected_or_withheld("demand_peaks", attempt, retry, **values)


def lead(facts: RowFacts) -> Finding | None:
    """Withhold if purchases rise before discounts do, and too few changes allow for that."""
    if not (report := _report(facts)) or report.near_changes or (report.lead_z or 0) < _Z_LEAD:
        return None
    return withheld("purchases_lead")


def traffic(facts: RowFacts) -> Finding | None:
    """Say so if discounts clearly change the number of visits. The ratio is per day anyway."""
    report = _report(facts)
    if not (report and report.per_day and report.per_visit and report.draws_visits):
        return None
    values = {"per_day": report.per_day.estimate, "per_visit": report.per_visit.estimate}
    return corrected("traffic", None, **values)
