"""The splits: those that stand, those that were undone, and how firm they are."""

from functools import partial
from typing import TYPE_CHECKING

from hor_spark.model.tree import Verdict
from hor_spark.report.drawing import GREY, INK, legend_below
from hor_spark.report.formatting import number, p_text, plural
from hor_spark.report.sections.section import Part, Section
from hor_spark.report.summary import SplitSummary, Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SMALLEST_P = 1e-12  # smaller p-values are drawn at this one, to keep the log axis readable


def _headers(summary: Summary) -> list[str]:
    headers = ["split", "within", ">Q", ">adjusted p"]
    return [*headers, ">breaks at"] if summary.ranges else headers


def _row(split: SplitSummary) -> list[str]:
    row = [split.left, split.within, number(split.q), p_text(split.p_adjusted)]
    return [*row, f"{split.robust.breakdown_gamma:.3f}"] if split.robust else row


def standing(summary: Summary) -> Section:
    """Return the table of the tree's splits, with their tests and any adversary's verdicts."""
    if summary.ranges:
        return Section(
            "Splits",
            [*_headers(summary), "verdict"],
            [[*_row(split), split.robust.verdict] for split in summary.splits if split.robust],
            "A split breaks at this distance from the reference scenario. It is certified if that "
            f"exceeds gamma ({summary.ranges.gamma:g}); 'sampled' means not established.",
            part=Part.METHOD,
        )
    rows = [_row(split) for split in summary.splits]
    return Section("Splits", _headers(summary), rows, part=Part.METHOD)


def bound(summary: Summary) -> Section | None:
    """Return the table of the paper's bound on a leaf's error, or None if the tree has none."""
    if not (summary.bound and (error_bound := summary.bound.error_bound)):
        return None
    return Section(
        "The paper's bound",
        [">on a log odds ratio's error", ">smallest segment", ">smallest share of a parent"],
        [[number(error_bound.log_odds_ratio), f"{error_bound.k:,}", f"{error_bound.alpha:.1%}"]],
        part=Part.METHOD,
    )


def undone(summary: Summary) -> Section:
    """Return the table of the splits that were pruned, each with the reason."""
    rows = [[*_row(split), split.reason or ""] for split in summary.undone]
    headers = [*_headers(summary), "undone because"]
    return Section("Undone splits", headers, rows, part=Part.METHOD)


def gamma_curve(summary: Summary) -> Section | None:
    """Return how one split's worst p-value rises with the adversary's budget, gamma.

    The split is the first that has such a curve: standing splits come before undone ones, and each
    kind starts at the root. The table lists a few points, and the plot has them all.
    """
    verdicts = [(s.left, s.robust) for s in (*summary.splits, *summary.undone) if s.robust]
    curves = [(rule, verdict) for rule, verdict in verdicts if verdict.gamma_curve]
    if not (summary.ranges and curves):
        return None
    (rule, verdict), budget = curves[0], summary.ranges.gamma
    marks = {budget: "the budget", verdict.breakdown_gamma: "breaks here"}
    shown = {0, *marks, *(factor * verdict.breakdown_gamma for factor in (0.5, 2))}
    return Section(
        f"Worst adjusted p of {rule}, as gamma grows",
        [">gamma", ">sampled scenarios", ">any assignment", ""],
        [
            [f"{p.gamma:.3g}", p_text(p.p_sampled), p_text(p.p_any), marks.get(p.gamma, "")]
            for p in verdict.gamma_curve
            if p.gamma in shown
        ],
        "How far the true discounts may lie from the reference before the split fails its test.",
        name="gamma",
        plot=partial(_draw_gamma_curve, verdict, budget),
        part=Part.METHOD,
    )


def _draw_gamma_curve(verdict: Verdict, budget: float, axes: "Axes") -> None:
    from matplotlib.ticker import NullFormatter

    assert verdict.level is not None
    points, breaks = verdict.gamma_curve, verdict.breakdown_gamma
    for p_values, label, line in (
        ([point.p_any for point in points], "any assignment", "-"),
        ([point.p_sampled for point in points], "sampled scenarios", "--"),
    ):
        shown = [max(p, _SMALLEST_P) for p in p_values]
        axes.semilogy([point.gamma for point in points], shown, line, color=INK, label=label)
    axes.axhline(verdict.level, color=GREY, linewidth=1, label="fails above this")
    axes.axvline(budget, color=GREY, linestyle=":", label="the budget")
    axes.plot(breaks, verdict.level, "o", color=INK, label=f"breaks at {breaks:.3g}")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.set(xlabel="gamma: distance from the reference", ylabel="worst adjusted p")
    legend_below(axes)


def stability(summary: Summary) -> Section:
    """Return the table of how often each split came back in refits on bootstrap resamples."""
    rows, resamples = [], 0
    for split in summary.splits:
        if refits := split.stability:
            resamples = refits.resamples
            cuts = "{1} ({0} to {2})".format(*refits.cuts) if refits.cuts else ""
            shares = refits.same_place, refits.anywhere, refits.agreement
            rows.append([split.left, *("n/a" if s is None else f"{s:.0%}" for s in shares), cuts])
    return Section(
        "Stability",
        ["split", ">same place", ">anywhere", ">same side", ">cut (90%)"],
        rows,
        f"In {plural(resamples, 'refit')} on bootstraps: how often the feature comes back, and, "
        "where it does so in the same place, the share of rows that keep their side.",
        part=Part.METHOD,
    )
