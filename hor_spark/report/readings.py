"""The warnings and caveats that a report gives for an estimate from an instrument."""

from hor_spark.model.reports import InstrumentReport
from hor_spark.report.formatting import interval_text


def alarms(report: InstrumentReport | None) -> list[str]:
    """Return the warnings for the instrument's failed checks. A report prints them first."""
    warnings: list[str] = []
    if report and "traffic" in report.alarms:
        more_visits = (report.traffic_z or 0) > 0
        if report.per_day and report.per_day.estimate:
            factor = interval_text(report.per_day)
            warnings.append(f"Discounts change purchases per day by a factor of {factor}.")
        warnings.append(
            f"Warning: products have {'more' if more_visits else 'fewer'} visits while they are "
            "discounted. Those may be other shoppers, so the figures per visit below, and the "
            "advice from them, can mislead."
        )
    if report and "lead" in report.alarms:
        warnings.append(
            "Warning: purchases already rise in the week before a discount. The store may promote "
            "into peaks of demand, and then the effects below are too large."
        )
    return warnings


def whom_it_describes(report: InstrumentReport | None) -> list[str]:
    """Return a sentence on which rows the instrument's estimate rests on; none without a report."""
    if not report:
        return []
    if report.leading_share is None:
        return [
            f"It rests on the {report.coverage:.0%} of rows that have the instrument, and "
            "describes those whose discount it moves."
        ]
    return [
        f"It rests on the {report.coverage:.0%} of visits that have a reading, and leans on the "
        f"best-sellers whose discounts come and go: ten products hold {report.leading_share:.0%} "
        "of the evidence."
    ]
