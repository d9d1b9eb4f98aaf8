"""The interface between a report's content and its layouts: a titled table with any plot."""

from dataclasses import dataclass
from enum import Enum

from hor_spark.report.drawing import Drawing


class Part(Enum):
    """The part of a report in which a section appears."""

    ANSWER = "answer"  # on the first screen
    FINDINGS = "findings"
    METHOD = "method"


@dataclass(frozen=True)
class Section:
    """One titled table of a report, with any plot. `text.py` and `html.py` each lay it out."""

    title: str
    headers: list[str]  # a header that starts with ">" has its column aligned right
    rows: list[list[str]]
    caption: str = ""
    name: str = ""  # its anchor on the page, and the kind of its plot
    plot: Drawing | None = None  # the page shows it, and `Model.plot` gives it
    part: Part = Part.FINDINGS
    action_column: int | None = None  # the page marks its cells as decisions
    table_on_page: bool = True  # False where the plot holds all of it
    in_terminal: bool = True  # False where its table would add nothing there
    in_notebook: bool = False
