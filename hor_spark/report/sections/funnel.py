"""What each sessionizing rule removed."""

from hor_spark.model.funnel import Funnel
from hor_spark.report.bars import Line
from hor_spark.report.formatting import plural
from hor_spark.report.sections.section import Section
from hor_spark.report.summary import Summary


def funnel(summary: Summary) -> Section | None:
    return funnel_section(summary.diagnostics.funnel) if summary.diagnostics.funnel else None


def funnel_section(counts: Funnel) -> Section:
    """Return the rows that went into each table, those that each rule removed, and the rest."""
    rows = []
    for table, flow in (
        ("views", counts.views),
        ("lines", counts.lines),
        ("visits", counts.visits),
    ):
        rows.append([table, "in", f"{flow.rows_in:,}"])
        rows += [
            ["", f"− {why.replace('_', ' ')}", f"{n:,}"] for why, n in flow.removed.items() if n
        ]
        rows.append(["", "out", f"{flow.rows_out:,}"])
    return Section(
        "From clicks to visits",
        ["table", "step", ">rows"],
        rows,
        f"{plural(counts.sessions, 'session')}; {counts.bought:,} visits bought, "
        f"{counts.bought_discounted:,} of them at a discount.",
        name="funnel",
        bars=_bars(counts),
        in_terminal=False,
    )


def _bars(counts: Funnel) -> list[Line]:
    views = counts.views
    steps = {
        "clicks": views.rows_in,
        "with a user, a product and a time": views.rows_out + views.removed["repeat_view"],
        "product visits": counts.visits.rows_in,
        "visits kept": counts.visits.rows_out,
        "bought": counts.bought,
        "bought at a discount": counts.bought_discounted,
    }
    return [Line(name, f"{n:,}", 0, 100 * n / (views.rows_in or 1)) for name, n in steps.items()]
