"""Drawing code that the plots share. Every plot can be read without colour.

Matplotlib is imported only when something is drawn.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from hor_spark.model.effects import Effect
from hor_spark.model.estimates import Interval
from hor_spark.report.summary import EffectSummary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Drawing = Callable[["Axes"], None]

INK = "#1d2733"  # the data
GREY = "#7b8591"  # reference lines, backgrounds and "cannot tell"
GREEN = "#0b7a43"  # "treat", and the chosen policy
RED = "#a32424"  # "do not treat"
WIDTH = 4.6  # inches, at which a phone can still read the text
_MOST_LINES = 40  # a plot grows with each line, so a longer list is cut off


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


def label_lines(axes: "Axes", labels: Sequence[str], most: int = _MOST_LINES) -> None:
    """Size the plot for one line per label, up to `most`, and write each label above its line."""
    shown = labels[:most]
    axes.figure.set_size_inches(WIDTH, 0.7 + 0.38 * len(shown))  # type: ignore[union-attr]
    for position, text in enumerate(shown):
        annotation = axes.text(
            0, position - 0.27, label(text, 64), transform=axes.get_yaxis_transform()
        )
        annotation.set_in_layout(False)
    axes.set(yticks=[], ylim=(len(shown) - 0.6, -0.7))
    axes.spines["left"].set_visible(False)
    if len(labels) > len(shown):
        axes.set_title(f"the first {len(shown)} of {len(labels):,}", loc="right", fontsize=9)


def mark_lines(axes: "Axes", mark: float, lines: int) -> None:
    """Draw a reference line at `mark` in pieces, one for each line, so that it meets no label."""
    for position in range(lines):
        axes.plot([mark] * 2, [position - 0.14, position + 0.24], ":", color=INK, linewidth=1)


def legend_below(axes: "Axes") -> None:
    """Put the legend under the plot, where it covers no line."""
    axes.figure.legend(loc="outside lower center", ncols=2, fontsize=8)


def draw_bars(sizes: Mapping[str, float], axes: "Axes") -> None:
    """Draw a horizontal bar for each entry of `sizes`, with its name above it."""
    label_lines(axes, list(sizes))
    axes.barh(range(len(sizes)), list(sizes.values()), height=0.3, color=INK)


def draw_spans(
    spans: Sequence[Span],
    mark: float,
    axes: "Axes",
    is_ratio: bool = False,
    most: int = _MOST_LINES,
) -> None:
    """Draw each span's estimate and interval on a line of its own, and a dotted line at `mark`.

    With `is_ratio` the axis is logarithmic. Only the first `most` spans are drawn.
    """
    from matplotlib.ticker import NullFormatter

    label_lines(axes, [span.name for span in spans], most)
    spans = spans[:most]
    # A range without an upper bound runs past all other figures, and past the mark.
    ends = [mark, *(end for span in spans for end in vars(span.figure).values() if end is not None)]
    open_end = 3 * max(ends) if is_ratio else max(ends) + (max(ends) - min(ends) or 1)
    for position, (_, figure, colour, marker) in enumerate(spans):
        estimate, low, high = vars(figure).values()
        if low is not None and high is not None:
            axes.plot([low, high], [position] * 2, color=colour, marker="|")
        elif low is not None:
            axes.plot([low, open_end], [position] * 2, color=colour, marker="|", markevery=[0])
            axes.plot(open_end, position, ">", color=colour)
            axes.set_title("an arrow means no upper limit", loc="left", fontsize=9)
        if estimate is not None:
            axes.plot(estimate, position, marker, color=colour, markersize=6)
    mark_lines(axes, mark, len(spans))
    if is_ratio:
        axes.set_xscale("log")
        lowest, highest = axes.get_xlim()
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("{x:g}" if highest < 10 * lowest else NullFormatter())
    else:
        axes.locator_params(axis="x", nbins=6)


def draw_effects(lines: Sequence[PlottedEffect], scale: Effect, axes: "Axes") -> None:
    """Draw each effect with its interval or range, beside a line for no effect."""
    spans = [
        Span(name, Interval(effect.interval.estimate, *effect.ends)) for name, effect, _ in lines
    ]
    for position, line in enumerate(lines[:_MOST_LINES]):
        if line.fitted is not None:
            axes.plot(line.fitted, position, "o", color=GREY, fillstyle="none")
            axes.set_title("squares: now; circles: fitted", loc="right", fontsize=9)
    draw_spans(spans, scale.neutral, axes, scale.is_ratio)
    axes.set_xlabel(scale.label)
