"""The geometry of the page's own charts, in percent of their width, so that they fit any screen."""

import math
from dataclasses import dataclass

from hor_spark.report.formatting import effect_text
from hor_spark.report.summary import EffectSummary, Summary


@dataclass(frozen=True)
class Line:
    """One line of a chart: a span from `start` to `end`, and a dot on it."""

    label: str
    text: str
    start: float | None = None
    end: float | None = None
    dot: float | None = None
    unbounded: bool = False


@dataclass(frozen=True)
class ForestPlot:
    """Effects with their intervals, one to a line, and the place of "no effect"."""

    lines: list[Line]
    neutral: float
    ticks: list[tuple[float, str]]


def _labelled_effects(summary: Summary) -> list[tuple[str, EffectSummary]]:
    groups = [("everybody", summary.overall)]
    if len(summary.segments) > 1:
        groups = [(f"{s.id}. {s.rule}", s.effects) for s in summary.segments] + groups
    rows = []
    for name, effects in groups:
        for place, effect in enumerate(effects):
            arm = f" · {effect.arm}" if summary.several_arms else ""
            rows.append((arm if place else name + arm, effect))
    return rows


def forest_plot(summary: Summary, most: int) -> ForestPlot:
    """Return the chart of the first `most` effects: the segments', and then everybody's."""
    rows, neutral = _labelled_effects(summary)[:most], summary.scale.neutral
    is_ratio = summary.scale.is_ratio

    def scaled(value: float) -> float:
        return math.log(max(value, 1e-9)) if is_ratio else value

    figures = [v for _, e in rows for v in (*e.ends, e.interval.estimate) if v is not None] + [
        neutral
    ]
    low, high = scaled(min(figures)), scaled(max(figures))
    if any(effect.ends[1] is None for _, effect in rows):
        high += max(high - low, 1.0 if is_ratio else 0.0) / 2
    margin = (high - low) / 12 or 1.0

    def place(value: float | None) -> float | None:
        return (
            None
            if value is None
            else 100 * (scaled(value) - low + margin) / (high - low + 2 * margin)
        )

    lines = []
    for label, effect in rows:
        start, end = map(place, effect.ends)
        unbounded = start is not None and end is None
        dot = place(effect.interval.estimate)
        lines.append(
            Line(label, effect_text(effect), start, 98 if unbounded else end, dot, unbounded)
        )
    ticks = [(place(neutral) or 0.0, str(neutral))]
    for step in range(5):
        at = low + (high - low) * step / 4
        text = f"{float(f'{math.exp(at) if is_ratio else at:.2g}'):g}"
        where = place(float(text)) or 0.0
        if 2 < where < 98 and all(abs(where - other) > 14 for other, _ in ticks):
            ticks.append((where, text))
    return ForestPlot(lines, ticks[0][0], ticks)
