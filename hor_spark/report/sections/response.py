"""The response by depth: each segment's bands beside its fitted curve."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from hor_spark.model.effects import DoseScale
from hor_spark.model.estimates import Band
from hor_spark.report.doses import depth_text
from hor_spark.report.drawing import GREY, INK, legend_below
from hor_spark.report.formatting import interval_text, number
from hor_spark.report.sections.section import Section
from hor_spark.report.summary import Group, Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DRAWN = 8  # segments in the plot, each with a colour and a marker of its own
_MARKERS = "os^vDP<>"


def by_depth(summary: Summary) -> Section | None:
    """Return the table of each band's rate ratio beside the fitted curve's, if there is a dose."""
    if not (scale := summary.scale.dose):
        return None
    rows = []
    for group in summary.groups:
        response, id_cell = group.effects[0].response, group.id
        for band in response.bands if response and len(response.bands) > 1 else ():
            ratio = "1" if band.is_reference else interval_text(band.ratio)
            verdict = (
                "disagree" if response and response.disagrees and band is response.bands[0] else ""
            )
            figures = f"{band.purchases:,}", ratio, number(band.curve)
            rows.append([id_cell, _span(band, scale), *figures, verdict])
            id_cell = ""
    caption = (
        "Each band's rate over that of the band marked 1, beside what the one fitted curve says."
    )
    if summary.unbought or summary.within:
        caption += (
            " Bands may hold different products: if the deep discounts went to those that respond "
            "less, the deep bands read too low."
        )
    if summary.unbought and not (summary.readings and summary.readings.example):
        caption += " One instrument tells one slope, so the bands have no ratios of their own."
    return Section(
        "The response by depth",
        [
            ">id",
            _axis(summary, scale),
            f">rows with {summary.outcome}",
            ">in the band (95%)",
            ">on the curve",
            "",
        ],
        rows,
        caption,
        name="response",
        plot=partial(_draw, summary.groups[:_MOST_DRAWN], scale, _axis(summary, scale)),
    )


def _axis(summary: Summary, scale: DoseScale) -> str:
    return "off the regular price" if scale.of_price else summary.treatment


def _span(band: Band, scale: DoseScale) -> str:
    """Return a band's range of depths, such as "10% to 20%", or one depth if both are the same."""
    ends = (depth_text(end, scale.of_price) for end in (band.depth_low, band.depth_high))
    return " to ".join(dict.fromkeys(ends))


def _draw(groups: list[Group], scale: DoseScale, label: str, axes: "Axes") -> None:
    """Draw each group's bands as points with intervals, and its fitted curve as a line."""
    from matplotlib import colormaps

    axes.figure.set_size_inches(7, 3.8)  # type: ignore[union-attr]
    for index, group in enumerate(groups):
        response = group.effects[0].response
        bands = [band for band in (response.bands if response else ()) if band.curve]
        if len(bands) < 2:
            continue
        colour = colormaps["Dark2"](index) if len(groups) > 1 else INK
        depths = np.array([band.depth for band in bands])
        line = np.linspace(depths[0], depths[-1], 50)
        logs = np.log([band.curve or 1 for band in bands])
        # The curve is a straight line in x, through the bands' own points on it.
        x, on_line = scale.level(depths), scale.level(line)
        slope = (logs[-1] - logs[0]) / (x[-1] - x[0])
        axes.plot(line, np.exp(logs[0] + slope * (on_line - x[0])), color=colour, linewidth=1)
        ratios, low, high = np.array([list(vars(b.ratio).values()) for b in bands], dtype=float).T
        name = f"segment {group.id}" if len(groups) > 1 else "bands"
        marker = _MARKERS[index]
        axes.errorbar(
            depths, ratios, [ratios - low, high - ratios], fmt=marker, color=colour, label=name
        )
    axes.axhline(1, color=GREY, linestyle="--", linewidth=1)
    if scale.of_price:
        axes.xaxis.set_major_formatter("{x:.0%}")
    axes.set(xlabel=label, ylabel="factor on the rate")
    axes.set_title("marks: the bands; lines: the fitted curves", loc="left", fontsize=9)
    if len(groups) > 1 and axes.containers:
        legend_below(axes)
