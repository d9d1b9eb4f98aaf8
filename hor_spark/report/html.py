"""The report as one HTML file that needs nothing else."""

from importlib.resources import files

from jinja2 import Environment, StrictUndefined

from hor_spark.model.tree import Tree
from hor_spark.report import answer, content
from hor_spark.report.summary import summarize


def render_html(tree: Tree, model_id: str) -> str:
    summary = summarize(tree, model_id)
    sections = content.sections(summary)
    if "audit" in summary:
        sections.append(content.funnel(summary["audit"]))
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    page = environment.from_string((files(__package__) / "report.html").read_text("utf-8"))
    return page.render(
        title=answer.title(summary),
        model_id=model_id,
        answer=answer.answer(summary),
        root=content.branches(tree, summary) if summary["segments"] else None,
        sections=sections,
        remarks=answer.remarks(summary),
    )
