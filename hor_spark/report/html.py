"""The report as one HTML file that needs nothing else, and the short form that notebooks show."""

from functools import cache
from importlib.resources import files

from jinja2 import Environment, StrictUndefined, Template

from hor_spark.model.tree import Tree
from hor_spark.report import answer, bars
from hor_spark.report.outline import outline
from hor_spark.report.sections import order
from hor_spark.report.sections.section import Section
from hor_spark.report.summarizing import summarize

MOST_BYTES = 2_000_000
_MOST_ROWS, _MOST_LETTERS = 400, 600


@cache
def _template() -> Template:
    def read(name: str) -> str:
        return (files(__package__) / name).read_text("utf-8")

    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.filters["short"] = lambda text: (
        text if len(text) <= _MOST_LETTERS else text[:_MOST_LETTERS] + "…"
    )
    return environment.from_string(read("report.html"), {"style": read("report.css")})


def _picture(section: Section) -> str | None:
    """Return the section's plot as SVG, if the page shows one."""
    if not section.plot or section.bars:
        return None
    from hor_spark.report.plots import drawn

    return drawn(section.plot)._repr_svg_()


def render_html(tree: Tree, model_id: str, whole: bool = True) -> str:
    """Return a page; or, unless `whole`, a fragment with the answer, the tree and the segments."""
    summary = summarize(tree, model_id)
    shown = [section for section in order.sections(summary) if whole or section.in_notebook]
    sections = [(section, _picture(section)) for section in shown]
    *findings, assumption = answer.answer(summary)
    root = outline(tree, summary) if summary.splits else None
    # A huge tree shows its first rows and its upper levels, as many as fit.
    most = _MOST_ROWS
    while True:
        page = _template().render(
            whole=whole,
            title=answer.title(summary),
            model_id=model_id,
            findings=findings,
            assumption=assumption,
            root=root,
            deepest=most.bit_length() if len(summary.segments) > most else 99,
            forest_plot=bars.forest_plot(summary, most) if whole else None,
            effect=summary.scale.label,
            is_range=summary.ranges is not None,
            sections=sections,
            most=most,
            remarks=answer.remarks(summary),
        )
        if len(page.encode()) < MOST_BYTES or most == 1:
            return page
        most //= 2
