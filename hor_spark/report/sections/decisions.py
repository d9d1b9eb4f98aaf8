"""Each segment's decision, with the figures behind it."""

from collections.abc import Callable

from hor_spark.decisions.actions import Decision
from hor_spark.report.formatting import number, spanned
from hor_spark.report.sections.section import Section
from hor_spark.report.summary import Summary


def decisions(summary: Summary) -> Section:
    columns: dict[str, Callable[[Decision], str]] = {"decision": lambda d: d.action}
    if summary.several_arms:
        columns["arm"] = lambda d: d.arm
    what = "range" if summary.ranges else "interval"
    caption = (
        f"Treat where the whole {what} is above break-even. Extras are for treating all of a "
        "segment's rows instead of none"
    )
    if summary.scale.is_ratio:
        columns |= {
            ">risk ratio": lambda d: spanned(d.risk_ratio),
            ">break-even": lambda d: number(d.break_even),
            ">discount that pays": lambda d: spanned(d.largest_discount, "{:.0%}".format),
            f">extra {summary.outcome}": lambda d: spanned(d.extra_purchases, "{:,.0f}".format),
            ">E-value": lambda d: number(d.e_value.limit),
        }
        caption += (
            "; purchases may be earlier ones rather than new. The largest discount that pays "
            "assumes that the response stays as it was. A confounder would need the E-value's "
            f"strength to move the {what} to no effect"
        )
    else:
        columns[f">extra {summary.outcome}"] = lambda d: spanned(d.extra_purchases)
    rows = [
        [group.id, *(text(group.decision) for text in columns.values())] for group in summary.groups
    ]
    headers = [">id", *columns]
    return Section("Decisions", headers, rows, f"{caption}.", name="decisions", action_column=1)
