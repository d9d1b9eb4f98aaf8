"""What the plots share. They read without colour. Matplotlib is imported only to draw one."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from hor_spark.report.summary import EffectSummary
from hor_spark.stats.effects.named import NamedEffect

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Drawing = Callable[["Axes"], None]

INK, GREY = "#1d2733", "#8a939e"


class PlottedEffect(NamedTuple):
    """One line of a plot of effects."""

    name: str
    effect: EffectSummary
    fitted: float | None = None  # an earlier estimate to show beside it


def label(text: str, most: int = 48) -> str:
    """Return a user's text on one line, cut to `most` letters."""
    text = "".join(c if c.isprintable() else " " for c in text)
    return text if len(text) <= most else text[: most - 1] + "…"


def list_down(axes: "Axes", labels: Sequence[str]) -> None:
    """Give the plot a line for each label, from the top down."""
    axes.figure.set_size_inches(7, 0.9 + 0.25 * len(labels))  # type: ignore[union-attr]
    axes.set_yticks(range(len(labels)), [label(text) for text in labels])
    axes.set_ylim(len(labels) - 0.4, -0.6)


def draw_effects(lines: Sequence[PlottedEffect], scale: NamedEffect, axes: "Axes") -> None:
    """Draw each effect with its interval or range, beside a line for no effect."""
    from matplotlib.ticker import NullFormatter

    list_down(axes, [line.name for line in lines])
    # A range without an upper bound runs past all other figures, and past "no effect".
    ends = [scale.neutral, *(end for line in lines for end in line.effect.ends if end is not None)]
    beyond = 3 * max(ends) if scale.is_ratio else max(ends) + (max(ends) - min(ends) or 1)
    for place, (_, effect, fitted) in enumerate(lines):
        low, high = effect.ends
        if low is not None and high is not None:
            axes.plot([low, high], [place] * 2, color=INK, marker="|")
        elif low is not None:
            axes.plot([low, beyond], [place] * 2, color=INK, marker="|", markevery=[0])
            axes.plot(beyond, place, ">", color=INK)
            axes.set_title("arrow: no upper bound", loc="left", fontsize=9)
        if fitted is not None:
            axes.plot(fitted, place, "o", color=GREY, fillstyle="none")
            axes.set_title("squares: now; circles: fitted", loc="right", fontsize=9)
        if effect.interval.estimate is not None:
            axes.plot(effect.interval.estimate, place, "s", color=INK, markersize=5)
    axes.axvline(scale.neutral, color=GREY, linestyle="--", linewidth=1)
    if scale.is_ratio:
        axes.set_xscale("log")
        low, high = axes.get_xlim()
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("{x:g}" if high < 10 * low else NullFormatter())
    axes.set_xlabel(scale.label)
