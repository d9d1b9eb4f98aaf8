"""The report as one HTML file that needs nothing else, and the short form that notebooks show."""

from functools import cache
from importlib.resources import files
from typing import Any

from jinja2 import Environment, StrictUndefined, Template

from hor_spark.model.tree import Tree
from hor_spark.report import answer, bars, content
from hor_spark.report.summary import summarize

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


def render_html(tree: Tree, model_id: str, whole: bool = True) -> str:
    """A page; or, unless `whole`, a fragment with the answer, the tree and the segments."""
    summary = summarize(tree, model_id)
    sections = [
        s for s in content.sections(summary) if whole or s.kind in ("segments", "importances")
    ]
    charts: dict[str, Any] = {}
    if whole and "audit" in summary:
        sections.append(content.funnel(summary["audit"]))
        charts["funnel"] = bars.funnel_bars(summary["audit"])
    if "importances" in summary:
        charts["importances"] = bars.importance_bars(summary["importances"])
    pictures = {}
    for kind in {section.kind for section in sections} & {"gamma", "calibration"}:
        from hor_spark.report.plots import plot

        pictures[kind] = plot(summary, kind)._repr_svg_()
    *findings, assumption = answer.answer(summary)
    root = content.branches(tree, summary) if summary["splits"] else None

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
            deepest=most.bit_length() if len(summary["segments"]) > most else 99,
            forest_plot=bars.forest_plot(summary, most) if whole else None,
            effect=summary["effect"].replace("-", " "),
            is_range=summary["unbought"] == "ambiguous",
            sections=sections,
            charts=charts,
            pictures=pictures,
            most=most,
            remarks=answer.remarks(summary),
        )
        if len(page.encode()) < MOST_BYTES or most == 1:
            return page
        most //= 2
