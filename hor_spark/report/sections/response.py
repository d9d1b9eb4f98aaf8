"""The response by depth: each segment's bands beside its fitted curve."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from hor_spark.model.effects import DoseScale
from hor_spark.model.estimates import Band
from hor_spark.report.doses import depth_text
from hor_spark.report.drawing import GREY, INK
from hor_spark.report.formatting import interval_text, number
from hor_spark.report.sections.section import Section
from hor_spark.report.summary import Group, Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DRAWN = 8
_MARKERS = "os^vDP<>"


def by_depth(summary: Summary) -> Section | None:
    if not (scale := summary.scale.dose):
        return None
    rows = []
    for group in summary.groups:
        shown, lead = group.effects[0].response, group.id
        for band in shown.bands if shown and len(shown.bands) > 1 else ():
            own = "1" if band.is_reference else interval_text(band.ratio)
            verdict = "disagree" if shown and shown.disagrees and band is shown.bands[0] else ""
            figures = f"{band.purchases:,}", own, number(band.curve)
            rows.append([lead, _span(band, scale), *figures, verdict])
            lead = ""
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
    ends = (depth_text(end, scale.of_price) for end in (band.depth_low, band.depth_high))
    return " to ".join(dict.fromkeys(ends))


def _draw(groups: list[Group], scale: DoseScale, label: str, axes: "Axes") -> None:
    from matplotlib import colormaps

    axes.figure.set_size_inches(7, 3.8)  # type: ignore[union-attr]
    for place, group in enumerate(groups):
        shown = group.effects[0].response
        bands = [band for band in (shown.bands if shown else ()) if band.curve]
        if len(bands) < 2:
            continue
        colour = colormaps["Dark2"](place) if len(groups) > 1 else INK
        depths = np.array([band.depth for band in bands])
        line = np.linspace(depths[0], depths[-1], 50)
        logs = np.log([band.curve or 1 for band in bands])
        # The curve is a straight line in x, through the bands' own points on it.
        x, on_line = scale.level(depths), scale.level(line)
        slope = (logs[-1] - logs[0]) / (x[-1] - x[0])
        axes.plot(line, np.exp(logs[0] + slope * (on_line - x[0])), color=colour, linewidth=1)
        own, low, high = np.array([list(vars(b.ratio).values()) for b in bands], dtype=float).T
        name = f"segment {group.id}" if len(groups) > 1 else "bands"
        marks = _MARKERS[place]
        axes.errorbar(depths, own, [own - low, high - own], fmt=marks, color=colour, label=name)
    axes.axhline(1, color=GREY, linestyle="--", linewidth=1)
    if scale.of_price:
        axes.xaxis.set_major_formatter("{x:.0%}")
    axes.set(xlabel=label, ylabel="factor on the rate")
    axes.set_title("marks: the bands; lines: the fitted curves", loc="left", fontsize=9)
    if len(groups) > 1 and axes.containers:
        axes.legend()
