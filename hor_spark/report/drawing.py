"""What the plots share. They read without colour. Matplotlib is imported only to draw one."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from hor_spark.model.effects import Effect
from hor_spark.model.estimates import Interval
from hor_spark.report.summary import EffectSummary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Drawing = Callable[["Axes"], None]

INK, GREY, GREEN, RED = "#1d2733", "#7b8591", "#0b7a43", "#a32424"
WIDTH = 4.6  # inches, at which a phone can still read the text
_MOST_LINES = 40


class PlottedEffect(NamedTuple):
    """One line of a plot of effects."""

    name: str
    effect: EffectSummary
    fitted: float | None = None  # an earlier estimate to show beside it


class Span(NamedTuple):
    """One line of a plot of intervals."""

    name: str
    figure: Interval
    colour: str = INK
    marker: str = "s"


def label(text: str, most: int = 48) -> str:
    """Return a user's text on one line, cut to `most` letters."""
    text = "".join(c if c.isprintable() else " " for c in text)
    return text if len(text) <= most else text[: most - 1] + "…"


def _list_down(axes: "Axes", labels: Sequence[str], most: int = _MOST_LINES) -> None:
    """Give the plot a line for each of the first labels, which stands above it."""
    shown = labels[:most]
    axes.figure.set_size_inches(WIDTH, 0.7 + 0.36 * len(shown))  # type: ignore[union-attr]
    ground = {"facecolor": "white", "edgecolor": "none", "pad": 0.5, "alpha": 0.85}
    for place, text in enumerate(shown):
        own = axes.text(
            0, place - 0.25, label(text, 64), transform=axes.get_yaxis_transform(), bbox=ground
        )
        own.set_in_layout(False)
    axes.set(yticks=[], ylim=(len(shown) - 0.6, -0.7))
    axes.spines["left"].set_visible(False)
    if len(labels) > len(shown):
        axes.set_title(f"the first {len(shown)} of {len(labels):,}", loc="right", fontsize=9)


def draw_bars(sizes: Mapping[str, float], axes: "Axes") -> None:
    """Draw a bar under each name."""
    _list_down(axes, list(sizes))
    axes.barh(range(len(sizes)), list(sizes.values()), height=0.3, color=INK)


def draw_spans(
    spans: Sequence[Span],
    mark: float,
    axes: "Axes",
    is_ratio: bool = False,
    most: int = _MOST_LINES,
) -> None:
    """Draw each figure with its interval or range, beside a dashed line at `mark`."""
    from matplotlib.ticker import NullFormatter

    _list_down(axes, [span.name for span in spans], most)
    spans = spans[:most]
    # A range without an upper bound runs past all other figures, and past the mark.
    ends = [mark, *(end for span in spans for end in vars(span.figure).values() if end is not None)]
    beyond = 3 * max(ends) if is_ratio else max(ends) + (max(ends) - min(ends) or 1)
    for place, (_, figure, colour, marker) in enumerate(spans):
        estimate, low, high = vars(figure).values()
        if low is not None and high is not None:
            axes.plot([low, high], [place] * 2, color=colour, marker="|")
        elif low is not None:
            axes.plot([low, beyond], [place] * 2, color=colour, marker="|", markevery=[0])
            axes.plot(beyond, place, ">", color=colour)
            axes.set_title("arrow: no upper bound", loc="left", fontsize=9)
        if estimate is not None:
            axes.plot(estimate, place, marker, color=colour, markersize=6)
    axes.axvline(mark, color=GREY, linestyle="--", linewidth=1)
    if is_ratio:
        axes.set_xscale("log")
        lowest, highest = axes.get_xlim()
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("{x:g}" if highest < 10 * lowest else NullFormatter())
    else:
        axes.locator_params(axis="x", nbins=6)


def draw_effects(lines: Sequence[PlottedEffect], scale: Effect, axes: "Axes") -> None:
    """Draw each effect with its interval or range, beside a line for no effect."""
    spans = [Span(name, Interval(own.interval.estimate, *own.ends)) for name, own, _ in lines]
    for place, line in enumerate(lines[:_MOST_LINES]):
        if line.fitted is not None:
            axes.plot(line.fitted, place, "o", color=GREY, fillstyle="none")
            axes.set_title("squares: now; circles: fitted", loc="right", fontsize=9)
    draw_spans(spans, scale.neutral, axes, scale.is_ratio)
    axes.set_xlabel(scale.label)
