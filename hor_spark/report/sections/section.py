"""The seam for the report: a titled table of text, with its own picture."""

from collections.abc import Sequence
from dataclasses import dataclass

from hor_spark.report.bars import Line
from hor_spark.report.drawing import Drawing


@dataclass(frozen=True)
class Section:
    """What one part of a report says. The terminal and the page lay it out."""

    title: str
    headers: list[str]  # a header that starts with ">" has its column aligned right
    rows: list[list[str]]
    caption: str = ""
    name: str = ""  # its anchor on the page, and the kind of its plot
    plot: Drawing | None = None  # `Model.plot` gives it, and the page shows it unless it has bars
    bars: Sequence[Line] = ()  # a chart that the page draws itself
    action_column: int | None = None  # the page marks its cells as decisions
    table_on_page: bool = True  # False where the bars hold all of it
    in_terminal: bool = True
    in_notebook: bool = False
