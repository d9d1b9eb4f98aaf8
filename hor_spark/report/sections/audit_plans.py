"""The audits that would settle the splits that unknown discounts leave open."""

from collections.abc import Sequence

from hor_spark.policy.audit_plan import AuditPlan
from hor_spark.report.sections.section import Section
from hor_spark.report.summary import Summary


def audit_plans(summary: Summary) -> Section | None:
    return plans_section(summary.ranges.audit_plans) if summary.ranges else None


def plans_section(plans: Sequence[AuditPlan]) -> Section:
    """Return the table of audit sizes: a row for each split, and a column for each ratio."""
    ratios = dict.fromkeys(plan.ratio for plan in plans)
    rows: dict[tuple[str, str], list[str]] = {}
    for plan in plans:
        size = f"{plan.rows:,}" if plan.rows else "none suffices"
        rows.setdefault((plan.split, plan.within), []).append(size)
    return Section(
        "Visits without a purchase whose discount to look up",
        ["split", "within", *(f">factor {ratio:g}" for ratio in ratios)],
        [[*names, *sizes] for names, sizes in rows.items()],
        "If two segments' responses differ by that factor, a random sample of this size shows it "
        "80% of the time. That assumes unrelated visits. plan-audit --output draws the sample."
        if plans
        else "Every split is established, so there is nothing to settle.",
    )
