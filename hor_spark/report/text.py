"""The report for a terminal."""

import io

import pyarrow as pa
from rich import box
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text
from rich.tree import Tree as Outline

from hor_spark.model.conditions import with_short_cuts
from hor_spark.model.tree import FittedModel
from hor_spark.policy.budget import Allocation
from hor_spark.report import evaluation_text, findings, policy_text
from hor_spark.report.brief import Brief, brief
from hor_spark.report.evaluation import Evaluated
from hor_spark.report.headline import is_all_withheld
from hor_spark.report.outline import Branch, on_rounding, outline
from hor_spark.report.sections import order
from hor_spark.report.sections.responses import responses
from hor_spark.report.sections.section import Part, Section
from hor_spark.report.summarizing import summarize

PIPED_WIDTH = 100  # columns of text, where there is no terminal to give a width


def _text(words: str, style: str = "") -> Text:
    """Return the words as rich `Text`, with markup ignored and control characters escaped."""
    return Text("".join(c if c.isprintable() else repr(c)[1:-1] for c in words), style=style)


def _outline(branch: Branch) -> Outline:
    number = "" if branch.segment is None else f"segment {branch.segment}"
    figures = ", ".join(filter(None, (number, branch.size, branch.response)))
    drawn = Outline(Text.assemble(_text(branch.label, "bold"), "  ", _text(f"[{figures}]")))
    drawn.children = [_outline(child) for child in branch.children]
    return drawn


def section_parts(section: Section) -> list[RenderableType]:
    """Return a section's title, table and caption, for rich to print."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for header in section.headers:
        is_numeric = header.startswith(">")
        table.add_column(
            header.lstrip(">"), justify="right" if is_numeric else "left", overflow="fold"
        )
    for row in section.rows:
        table.add_row(*map(_text, row))
    caption = [_text(section.caption, "dim")] if section.caption else []
    return ["", _text(section.title, "bold"), table, *caption]


def report_parts(model: FittedModel, model_id: str, details: bool = False) -> list[RenderableType]:
    """Return a model's first screen and segments, for rich to print. `details` adds the rest."""
    model, exact = with_short_cuts(model), model
    summary = summarize(model, model_id)
    sections = [section for section in order.sections(summary) if section.in_terminal]
    parts = _brief_parts(brief(summary))
    opening = [*(s for s in sections if s.part is Part.ANSWER), responses(summary)]
    for section in () if is_all_withheld(summary) else opening:  # figures would tempt to act
        parts += section_parts(section)
    if not details:
        return [*parts, "", _text(f"This is model {model_id}. --details shows more.", "dim")]
    parts += ["", _text(f"{findings.title(summary)} (model {model_id})", "bold")]
    parts += map(_text, findings.findings(summary))
    if summary.splits:
        parts += ["", _outline(outline(model, summary))]
    for part in (Part.FINDINGS, Part.METHOD):
        parts += [line for s in sections if s.part is part for line in section_parts(s)]
    if notes := findings.notes(summary) + on_rounding(model, exact):
        parts += ["", _text("Notes", "bold"), *(_text(f"- {note}") for note in notes)]
    return parts


def _brief_parts(screen: Brief) -> list[RenderableType]:
    def labelled(label: str, sentence: str) -> list[RenderableType]:
        return [Text.assemble((f"{label}: ", "bold"), _text(sentence))] if sentence else []

    return [
        _text(f"{screen.title} {screen.source}", "dim"),
        "",
        _text(screen.headline, "bold"),
        *(_text(warning, "yellow") for warning in screen.warnings),
        *map(_text, screen.earnings + screen.reasons),
        *[""] * bool(screen.sureness),
        *labelled("How sure", screen.sureness),
        *labelled("Next step", screen.next_step),
        *(line for sentence in screen.corrections for line in labelled("Corrected", sentence)),
        *labelled("Keep in mind", screen.assumption),
    ]


def policy_parts(allocation: Allocation, prices: pa.Table | None = None) -> list[RenderableType]:
    """Return a policy's title, sentences and tables, for rich to print. It may be a price list."""
    parts: list[RenderableType] = [_text(policy_text.title(allocation), "bold"), ""]
    parts += map(_text, policy_text.answer(allocation, prices))
    sections = policy_text.sections(allocation, prices)
    return parts + [part for section in sections for part in section_parts(section)]


def evaluation_parts(evaluation: Evaluated) -> list[RenderableType]:
    """Return an evaluation's title, sentences and tables, for rich to print."""
    parts: list[RenderableType] = [_text(evaluation_text.title(evaluation), "bold"), ""]
    parts += map(_text, evaluation_text.answer(evaluation))
    return parts + [part for s in evaluation_text.sections(evaluation) for part in section_parts(s)]


def as_plain_text(parts: list[RenderableType]) -> str:
    """Render the parts as one string without colour, `PIPED_WIDTH` columns wide."""
    buffer = io.StringIO()
    console = Console(file=buffer, width=PIPED_WIDTH, color_system=None, force_jupyter=False)
    console.print(Group(*parts))
    return "\n".join(line.rstrip() for line in buffer.getvalue().splitlines())


def render_text(model: FittedModel, model_id: str, details: bool = False) -> str:
    return as_plain_text(report_parts(model, model_id, details))
