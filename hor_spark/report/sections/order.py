"""The report's sections, in order. The terminal, the page, notebooks and `plot` all read this."""

from collections.abc import Callable
from pkgutil import resolve_name

from hor_spark.report.sections.section import Section
from hor_spark.report.summary import Summary

# Functions of this package. Each gives None, or a section without rows, if it has nothing to say.
_REGISTERED = (
    "advice.whom_to_treat",
    "advice.budget",
    "segments.estimates",
    "returns.returns",
    "segments.ranges",
    "forest.ranking_check",
    "decisions.decisions",
    "response.by_depth",
    "forest.importances",
    "readings.checks",
    "readings.example_product",
    "readings.around_start",
    "splits.standing",
    "splits.undone",
    "audit_plans.audit_plans",
    "splits.bound",
    "splits.gamma_curve",
    "scenarios.sampled",
    "score_model.score_models",
    "scenarios.imputations",
    "scenarios.plain_tree",
    "splits.stability",
    "weights.overlap",
    "weights.balance",
    "funnel.funnel",
)
_MAKERS: list[Callable[[Summary], Section | None]] = [
    resolve_name(f"{__package__}.{name}") for name in _REGISTERED
]


def sections(summary: Summary) -> list[Section]:
    """Return the sections that this model has."""
    made = (make(summary) for make in _MAKERS)
    return [section for section in made if section and section.rows]
