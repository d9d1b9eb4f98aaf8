"""The geometry of the page's own charts, in percent of their width, so that they fit any screen."""

import math
from dataclasses import dataclass

from hor_spark.report.formatting import effect_text, ends, no_effect
from hor_spark.report.summary import Record


@dataclass(frozen=True)
class Line:
    label: str
    text: str
    start: float | None = None
    end: float | None = None
    dot: float | None = None
    unbounded: bool = False


@dataclass(frozen=True)
class ForestPlot:
    lines: list[Line]
    neutral: float
    ticks: list[tuple[float, str]]


def forest_plot(summary: Record, most: int) -> ForestPlot:
    several, neutral = len(summary["overall"]) > 1, no_effect(summary)
    groups = [(f"{s['id']}. {s['rule']}", s["effects"]) for s in summary["segments"]]
    groups = [*groups * (len(groups) > 1), ("everybody", summary["overall"])]
    rows = [
        ((name if effect is effects[0] else "") + f" · {effect['arm']}" * several, effect)
        for name, effects in groups
        for effect in effects
    ][:most]

    def scaled(value: float) -> float:
        return math.log(max(value, 1e-9)) if neutral else value

    figures = [v for _, e in rows for v in (*ends(e), e["estimate"]) if v is not None] + [neutral]
    low, high = scaled(min(figures)), scaled(max(figures))
    if any(ends(effect)[1] is None for _, effect in rows):
        high += max(high - low, 1.0 if neutral else 0.0) / 2
    margin = (high - low) / 12 or 1.0

    def place(value: float | None) -> float | None:
        return (
            None
            if value is None
            else 100 * (scaled(value) - low + margin) / (high - low + 2 * margin)
        )

    lines = []
    for label, effect in rows:
        start, end = map(place, ends(effect))
        unbounded = start is not None and end is None
        dot = place(effect["estimate"])
        lines.append(
            Line(label, effect_text(effect), start, 98 if unbounded else end, dot, unbounded)
        )
    ticks = [(place(neutral) or 0.0, str(neutral))]
    for step in range(5):
        at = low + (high - low) * step / 4
        text = f"{float(f'{math.exp(at) if neutral else at:.2g}'):g}"
        where = place(float(text)) or 0.0
        if 2 < where < 98 and all(abs(where - other) > 14 for other, _ in ticks):
            ticks.append((where, text))
    return ForestPlot(lines, ticks[0][0], ticks)


def funnel_bars(audit: Record) -> list[Line]:
    views, visits = audit["views"], audit["visits"]
    steps = {
        "clicks": views["in"],
        "with a user, a product and a time": views["out"] + views["removed"]["repeat_view"],
        "product visits": visits["in"],
        "visits kept": visits["out"],
        "bought": audit["bought"],
        "bought at a discount": audit["bought_discounted"],
    }
    return [Line(name, f"{n:,}", 0, 100 * n / views["in"]) for name, n in steps.items()]


def importance_bars(importances: dict[str, float]) -> list[Line]:
    largest = max(importances.values(), default=0) or 1
    return [
        Line(name, f"{v:.1%}", 0, 100 * v / largest) for name, v in list(importances.items())[:20]
    ]
