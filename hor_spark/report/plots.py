"""The plots of a summary or an evaluation, as Matplotlib figures."""

import io
import warnings
from collections.abc import Sequence
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from hor_spark.errors import InputError, suggestion
from hor_spark.report.drawing import WIDTH, Drawing
from hor_spark.report.sections import order
from hor_spark.report.sections.section import Section
from hor_spark.report.sections.segments import effects_drawing
from hor_spark.report.summary import Summary

_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "text.parse_math": False,  # users' text stays text
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "hor-spark",
}


class Plot(Figure):
    """A figure that shows itself in a notebook. `savefig(path)` stores it."""

    def _repr_svg_(self) -> str:
        text = io.StringIO()
        with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # the viewer's fonts draw the text
            no_metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
            self.savefig(text, format="svg", metadata=no_metadata)
        return text.getvalue()[text.getvalue().index("<svg") :]


def drawn(drawing: Drawing) -> Plot:
    """Return a new figure in the report's style, with `drawing` applied to its axes."""
    with matplotlib.rc_context(_STYLE):
        figure = Plot(figsize=(WIDTH, 3.3), layout="constrained")
        drawing(figure.add_subplot())
    return figure


def plot_of_sections(sections: Sequence[Section], kind: str, **others: Drawing) -> Plot:
    """Return the plot of the section named `kind`, or the one of `others` with that name."""
    available = others | {section.name: section.plot for section in sections if section.plot}
    if kind not in available:
        raise InputError(f"This result has no plot {kind!r}. {suggestion(kind, available)}")
    return drawn(available[kind])


def plot_of_model(summary: Summary, kind: str) -> Plot:
    """Return one of a model's plots: that of its effects, or a section's."""
    return plot_of_sections(order.sections(summary), kind, segments=effects_drawing(summary))
