"""What a reader must be told of an estimate from an instrument."""

from hor_spark.model.reports import InstrumentReport
from hor_spark.report.formatting import interval_text


def alarms(report: InstrumentReport | None) -> list[str]:
    """Return a warning for each check that failed. They come before any figure."""
    said: list[str] = []
    if report and "traffic" in report.alarms:
        more = (report.traffic_z or 0) > 0
        if report.per_day and report.per_day.estimate:
            factor = interval_text(report.per_day)
            said.append(f"Discounts change purchases per day by a factor of {factor}.")
        said.append(
            f"Warning: products have {'more' if more else 'fewer'} visits while they are "
            "discounted. Those may be other shoppers, so the figures per visit below, and the "
            "advice from them, can mislead."
        )
    if report and "lead" in report.alarms:
        said.append(
            "Warning: purchases already rise in the week before a discount. The store may promote "
            "into peaks of demand, and then the effects below are too large."
        )
    return said


def whom_it_describes(report: InstrumentReport | None) -> list[str]:
    """Return the sentence that says which rows the figures lean on."""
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
