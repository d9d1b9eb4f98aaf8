"""The paper's figures that rest on guessed discounts. They describe, and are no evidence."""

from hor_spark.model.estimates import Interval
from hor_spark.report.formatting import interval_text, number, range_text
from hor_spark.report.sections.section import Part, Section
from hor_spark.report.summary import Summary

_METHODS = {
    "score": "the score (missing at random)",
    "draws": "draws from the score",
    "mice": "MICE",
    "scenarios": "sampled scenarios",
}


def sampled(summary: Summary) -> Section:
    """Return the table of each segment's effect in the adversary's and in all sampled scenarios."""
    return Section(
        "Sampled scenarios (a description, not evidence)",
        [">id", ">adversary's scenario", ">all scenarios"],
        [
            [
                str(segment.id),
                interval_text(effect_range.worst_case),
                range_text(effect_range.sampled_low, effect_range.sampled_high),
            ]
            for segment in summary.segments
            if (effect_range := segment.effects[0].range)
        ],
        "The sampler builds an effect into every scenario, so these figures show one even "
        "where discounts do nothing. Base no decision on them.",
        part=Part.METHOD,
    )


def imputations(summary: Summary) -> Section:
    """Return the table of the discounted share and the overall effect, by imputation method."""
    return Section(
        "Imputations (a description, not evidence)",
        ["method", ">data sets", ">discounted (sd)", f">{summary.scale.label} (sd)"],
        [
            [
                _METHODS[row.method],
                f"{row.data_sets:,}",
                f"{row.share:.1%} ({row.share_sd:.1%})",
                f"{number(row.effect)} ({number(row.effect_sd)})",
            ]
            for row in summary.reports.imputations or ()
        ],
        "The imputations assume that unbought visits were discounted like similar purchases, which "
        "is to assume that discounts do nothing.",
        part=Part.METHOD,
    )


def plain_tree(summary: Summary) -> Section:
    """Return the table of the segments that the reference scenario gives with no adversary."""
    return Section(
        "Without the adversary (a description, not evidence)",
        ["rule", ">rows", f">{summary.scale.label}"],
        [
            [s.rule, f"{s.rows:,}", interval_text(Interval(s.estimate, s.ci_low, s.ci_high))]
            for s in summary.reports.plain_tree or ()
        ],
        "The tree that grows if the reference scenario is taken for the truth, and rows for "
        "independent.",
        part=Part.METHOD,
    )
