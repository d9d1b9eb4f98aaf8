"""What each sessionizing rule removed."""

from functools import partial
from typing import TYPE_CHECKING

from hor_spark.model.funnel import Funnel
from hor_spark.report.drawing import draw_bars
from hor_spark.report.formatting import plural
from hor_spark.report.sections.section import Part, Section
from hor_spark.report.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def funnel(summary: Summary) -> Section | None:
    return funnel_section(summary.reports.funnel) if summary.reports.funnel else None


def funnel_section(counts: Funnel) -> Section:
    """Return the table of views, order lines and visits: rows in, removed by each rule, and out."""
    rows, unit = [], "trip" if counts.receipts else "session"
    for table, flow in (
        ("views", counts.views),
        ("lines", counts.lines),
        ("visits", counts.visits),
    ):
        if flow is None:
            continue
        rows.append([table, "in", f"{flow.rows_in:,}"])
        rows += [
            ["", f"− {why.replace('_', ' ')}", f"{n:,}"] for why, n in flow.removed.items() if n
        ]
        rows.append(["", "out", f"{flow.rows_out:,}"])
    return Section(
        f"From {'receipts' if counts.receipts else 'clicks'} to visits",
        ["table", "step", ">count"],
        rows,
        f"{plural(counts.sessions, unit)}; {counts.bought:,} visits bought, "
        f"{counts.bought_discounted:,} of them at a discount.",
        name="funnel",
        plot=partial(_draw, counts),
        part=Part.METHOD,
    )


def _draw(counts: Funnel, axes: "Axes") -> None:
    steps = {"order lines": counts.lines.rows_in, "purchases": counts.lines.rows_out}
    if views := counts.views:
        incomplete = sum(views.removed[why] for why in ("no_user", "no_time", "no_product"))
        steps = {
            "clicks": views.rows_in,
            "with a user, a product and a time": views.rows_in - incomplete,
            "product visits": counts.visits.rows_in,
        }
    steps |= {
        "visits kept": counts.visits.rows_out,
        "bought": counts.bought,
        "bought at a discount": counts.bought_discounted,
    }
    draw_bars({f"{name}: {rows:,}": rows for name, rows in steps.items()}, axes)
    axes.set_axis_off()
