"""Whether propensity weights could work, and whether they did."""

from hor_spark.report.formatting import range_text
from hor_spark.report.sections.section import Section
from hor_spark.report.summary import Summary


def overlap(summary: Summary) -> Section | None:
    """Return the table of each arm's propensities and effective rows, if weights were learned."""
    if not (weights := summary.reports.weights):
        return None
    return Section(
        "Overlap",
        ["arm", ">rows", ">effective rows", ">propensity (98% of rows)", ">almost no chance"],
        [
            [
                arm.arm,
                f"{arm.rows:,}",
                f"{arm.effective_rows:,}",
                range_text(arm.propensity_low, arm.propensity_high),
                f"{arm.without_overlap:.1%}",
            ]
            for arm in weights.overlap
        ],
    )


def balance(summary: Summary) -> Section | None:
    """Return the table of each confounder's imbalance before and after propensity weighting."""
    if not (weights := summary.reports.weights):
        return None
    return Section(
        "Balance",
        ["confounder", ">before", ">after"],
        [[row.confounder, f"{row.before:.3f}", f"{row.after:.3f}"] for row in weights.balance],
        "The arms' largest standardized difference, before and after weighting. Under 0.1 is "
        "good. Confounders that were not named remain.",
    )
