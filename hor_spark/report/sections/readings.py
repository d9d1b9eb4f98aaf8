"""The evidence behind an estimate from an instrument: its checks, and what the readings show."""

from datetime import date
from functools import partial
from typing import TYPE_CHECKING

from hor_spark.model.reports import AroundStart, ExampleProduct
from hor_spark.report.drawing import GREY, INK, legend_below
from hor_spark.report.formatting import interval_text, percent
from hor_spark.report.sections.section import Section
from hor_spark.report.summary import Summary
from hor_spark.stats.fieller import STRONG

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_CODES = {"traffic": "traffic", "peaks": "demand_peaks", "lead": "purchases_lead"}


def checks(summary: Summary) -> Section | None:
    """Return the table of the instrument's checks: its strength, and those of witnesses."""
    if not (report := summary.reports.instrument):
        return None
    verdict = "passes" if report.usable else "too weak"
    rows = [
        ["strength", "Do the readings tell discounts apart?", f"{report.strength:.1f}", verdict]
    ]
    for name, question, z in (
        ("traffic", "Do discounts change the number of visits?", report.traffic_z),
        ("peaks", "Is the ratio lower near the changes?", report.peak_z),
        ("lead", "Do purchases rise before a discount does?", report.lead_z),
    ):
        if z is not None and not (name == "lead" and report.near_changes):
            found = (d.outcome for d in summary.diagnostics if d.code == _CODES[name])
            rows.append([name, question, f"{z:.1f}", next(found, "passes")])
    caption = f"The strength must reach {STRONG:g}."
    if report.near_changes:
        caption += (
            f" Within three days of a change in a product's discount, the risk ratio is "
            f"{interval_text(report.near_changes)}, and intervals reach as low as that one does."
        )
    return Section("Checks of the readings", ["check", "asks", ">z", ""], rows, caption, "checks")


def example_product(summary: Summary) -> Section | None:
    """Return the daily readings and purchases of the product that weighs most in the estimate."""
    if not (summary.readings and (product := summary.readings.example)):
        return None
    return Section(
        f"The readings of product {product.item}",
        ["date", ">visits", ">read as discounted", ">bought"],
        [[d.date, f"{d.visits:,}", f"{d.reading:.0%}", f"{d.bought:,}"] for d in product.days],
        "The product that weighs most in the estimate. A shelf discount shows as a stretch of days "
        "on which nearly all other customers paid less.",
        name="readings",
        plot=partial(_draw_product, product),
        table_on_page=False,
        in_terminal=False,
    )


def _draw_product(product: ExampleProduct, axes: "Axes") -> None:
    from matplotlib.dates import ConciseDateFormatter, date2num

    days = date2num([date.fromisoformat(day.date) for day in product.days])
    readings = [day.reading for day in product.days]
    axes.figure.set_size_inches(7, 3)  # type: ignore[union-attr]
    axes.bar(days, readings, width=1, color=GREY, alpha=0.45, label="visits read as discounted")
    axes.plot(
        days, [d.bought / d.visits for d in product.days], ".", color=INK, label="visits bought"
    )
    axes.xaxis_date()
    axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
    axes.yaxis.set_major_formatter("{x:.0%}")
    legend_below(axes)


def around_start(summary: Summary) -> Section | None:
    """Return the witnesses' readings and the purchase rate, by day from the start of a discount."""
    if not (summary.readings and (days := summary.readings.around_start)):
        return None
    return Section(
        "Purchases around the start of a discount",
        [">day", ">visits", ">read as discounted", ">bought"],
        [[str(d.day), f"{d.visits:,}", f"{d.reading:.0%}", percent(d.rate)] for d in days],
        "Over all products, by days from a first discounted reading. The purchase rate should "
        "follow the readings. A rise well before them is demand that the discount did not cause.",
        name="start",
        plot=partial(_draw_start, days),
        table_on_page=False,
        in_terminal=False,
    )


def _draw_start(days: tuple[AroundStart, ...], axes: "Axes") -> None:
    offsets, highest = [day.day for day in days], 1.15 * max(day.rate for day in days) or 1
    axes.figure.set_size_inches(7, 3)  # type: ignore[union-attr]
    # The bars fill the plot's height at 100%, which the axis on the right says.
    heights = [day.reading * highest for day in days]
    axes.bar(
        offsets, heights, width=0.9, color=GREY, alpha=0.45, label="read as discounted (right)"
    )
    axes.plot(offsets, [day.rate for day in days], "o-", color=INK, label="visits bought (left)")
    axes.secondary_yaxis("right").set_yticks([0, highest / 2, highest], ["0%", "50%", "100%"])
    axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
    axes.set(xlabel="days from the start", ylim=(0, highest), xticks=offsets)
    legend_below(axes)
