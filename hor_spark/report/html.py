"""The report as one HTML file that needs nothing else, and the short form that notebooks show."""

from functools import cache
from importlib.resources import files

from jinja2 import Environment, StrictUndefined, Template

from hor_spark.model.conditions import with_short_cuts
from hor_spark.model.tree import FittedModel
from hor_spark.report import findings
from hor_spark.report.brief import brief
from hor_spark.report.headline import is_all_withheld
from hor_spark.report.outline import on_rounding, outline
from hor_spark.report.sections import order
from hor_spark.report.sections.responses import response_scale
from hor_spark.report.sections.section import Part, Section
from hor_spark.report.summarizing import summarize
from hor_spark.report.summary import Summary

MOST_BYTES = 2_000_000  # a larger page is rendered again with fewer rows
_MOST_ROWS = 400  # of each table, at the first attempt
_MOST_ABREAST = 8  # segments that fit side by side. A larger tree grows sideways instead.
_MOST_LETTERS = 600  # of one cell or sentence, since users' names and values can be of any length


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
    """Return the section's plot as SVG, or None if it has no plot."""
    from hor_spark.report.plots import drawn

    return drawn(section.plot)._repr_svg_() if section.plot else None


def _tree_caption(summary: Summary) -> str:
    if is_all_withheld(summary):
        return "Ignore these groups until the problem above is fixed."
    meaning = f"the {response_scale(summary)[0]}"
    if summary.scale.is_ratio and not (summary.scale.dose or summary.scale.of_odds):
        what = "people buy" if summary.words.is_shelf else f"“{summary.outcome}” occurs"
        meaning = f"how much more often {what} with {summary.words.treatment}"
    brackets = "" if summary.ranges else " The likely range is in brackets."
    return f"These groups respond differently. Each box shows {meaning}.{brackets}"


def render_html(model: FittedModel, model_id: str, whole: bool = True) -> str:
    """Return the report as an HTML page.

    If `whole` is false, return a notebook's fragment: the answer, the tree and the main tables,
    without plots.
    """
    model, exact = with_short_cuts(model), model
    summary = summarize(model, model_id)
    shown = [section for section in order.sections(summary) if whole or section.in_notebook]
    pictured = [(section, _picture(section) if whole else None) for section in shown]
    root = outline(model, summary) if summary.splits else None
    # Past discounts are best shown by the steps from their lift to their gain.
    charts = {section.name for section in shown if section.part is Part.ANSWER}
    if summary.stakes.lead.gain.ci_low is None and summary.ranges:
        charts.clear()  # a range without an end looks like good news
    if summary.stakes.of_past_discounts and not summary.decision.reason:
        charts.add("net")
        if len(summary.stakes.groups) == 1 and any(section.name == "net" for section in shown):
            charts.discard("advice")  # it would repeat the last step
    # A huge tree shows its first rows and its upper levels, as many as fit.
    most = _MOST_ROWS
    while True:
        page = _template().render(
            whole=whole,
            title=findings.title(summary),
            model_id=model_id,
            brief=brief(summary),
            findings=findings.findings(summary),
            verdicts={label: action for action, label in summary.words.actions.items()},
            tree_caption=_tree_caption(summary),
            charts=[pair for pair in pictured if pair[1] and pair[0].name in charts],
            root=root,
            deepest=most.bit_length() if len(summary.segments) > most else 99,
            parts={
                part.value: [pair for pair in pictured if pair[0].part is part] for part in Part
            },
            most=most,
            is_wide=len(summary.segments) > _MOST_ABREAST,
            notes=findings.notes(summary) + on_rounding(model, exact),
        )
        if len(page.encode()) < MOST_BYTES or most == 1:
            return page
        most //= 2
