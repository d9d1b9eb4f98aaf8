"""The segments: with their estimates, or with their ranges."""

from functools import partial

from hor_spark.report.drawing import Drawing, PlottedEffect, draw_effects
from hor_spark.report.formatting import (
    effect_text,
    estimate_text,
    few_clusters_mark,
    number,
    percent,
)
from hor_spark.report.sections.section import Section
from hor_spark.report.summary import Summary


def estimates(summary: Summary) -> Section | None:
    """Return the table of each segment's rates and effects, or None if the model gives ranges."""
    if summary.ranges:
        return None
    format_rate, rows = number if summary.scale.numeric_outcome else percent, []
    rate_columns = 0 if summary.scale.dose else 2  # a dose's rates are in its bands
    for segment in summary.segments:
        leading_cells = [str(segment.id), segment.rule, f"{segment.rows:,}"]
        for effect in segment.effects:
            marked = f"{effect.arm} *" if effect.arm == segment.decision.arm else effect.arm
            arm = [marked] if summary.several_arms else []
            rates = format_rate(effect.control_rate), format_rate(effect.treated_rate)
            rows.append([*leading_cells, *arm, *rates[:rate_columns], estimate_text(effect)])
            leading_cells = ["", "", ""]
    caption, arm = _source_of_intervals(summary), []
    if summary.several_arms:
        caption, arm = f"{caption} * marks the arm that the decision is about.", ["arm"]
    headers = [">id", "rule", ">rows", *arm, *(">untreated", ">treated")[:rate_columns]]
    headers.append(f">{summary.scale.label} (95%)")
    return _section(summary, headers, rows, caption)


def ranges(summary: Summary) -> Section | None:
    """Return the table of each segment's purchases and range, or None if there are no ranges."""
    if not summary.ranges:
        return None
    rows = []
    for segment in summary.segments:
        (effect,) = segment.effects
        discounted = segment.bought_discounted or 0
        rows.append(
            [
                str(segment.id),
                segment.rule,
                f"{segment.rows:,}",
                f"{segment.bought:,}",
                f"{discounted / segment.bought:.0%}" if segment.bought else "n/a",
                effect_text(effect) + few_clusters_mark(effect),
            ]
        )
    headers = [">id", "rule", ">rows", ">bought", ">of those discounted"]
    headers.append(f">{summary.scale.label}'s range")
    caption = _source_of_intervals(summary) if summary.reports.holdout else ""
    return _section(summary, headers, rows, caption)


def effects_drawing(summary: Summary) -> Drawing:
    """Return the plot of each segment's effects, or of a forest's overall ones."""
    lines = []
    for group in summary.groups:
        for effect in group.effects:
            arm = f", {effect.arm}" if summary.several_arms else ""
            lines.append(PlottedEffect(f"{group.id}{arm}: {group.rule}".lstrip(",: "), effect))
    return partial(draw_effects, lines, summary.scale)


def _section(summary: Summary, headers: list[str], rows: list[list[str]], caption: str) -> Section:
    plot = effects_drawing(summary)
    return Section(
        "Estimates by segment", headers, rows, caption, "segments", plot, in_notebook=True
    )


def _source_of_intervals(summary: Summary) -> str:
    """Return the caption that says how the intervals allow for the choice of the segments."""
    # The overall figure of an instrument or a rate is from all rows, as is that of a lone segment.
    from_all = summary.readings or summary.scale.fits_rates
    if (holdout := summary.reports.holdout) and (summary.splits or not from_all):
        return (
            f"Rates and intervals are from a holdout: {holdout.held_rows:,} rows that had no say "
            "in the splits."
        )
    if not summary.splits:
        return "Intervals are from all rows."
    if summary.interval_kind == "selection-adjusted":
        return (
            "Estimates and intervals allow for the search that chose the segments, so they can "
            "differ from what the observed rates give."
        )
    return "Intervals are in-sample: the same rows chose the splits, so differences look larger."
