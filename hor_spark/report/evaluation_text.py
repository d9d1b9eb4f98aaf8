"""An evaluation in words, tables and plots."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from hor_spark.report.drawing import (
    GREY,
    INK,
    Drawing,
    PlottedEffect,
    draw_effects,
    label,
    legend_below,
)
from hor_spark.report.evaluation import Evaluated, QiniCurve
from hor_spark.report.formatting import effect_text, p_text, spanned
from hor_spark.report.sections.section import Section
from hor_spark.report.vocabulary import measure_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PARTS = {"drift": "The test for a change", "qini": "The ranking", "policy": "The advice's gain"}
_LINES = ("-", "--", ":", "-.")


def title(evaluation: Evaluated) -> str:
    return f"Model {evaluation.model_id} on {evaluation.rows:,} new records"


def answer(evaluation: Evaluated) -> list[str]:
    """Return the sentences on drift and the policy's value, then the assumption and the notes."""
    sentences: list[str] = []
    policy = evaluation.policy
    if policy and (policy.against_nobody.ci_high or 0) < 0:
        sentences.append("The advice now does worse than treating nobody. Fit the model again.")
    if any((curve.area.ci_high or 0) < 0 for curve in evaluation.qini or ()):
        sentences.append("The model now ranks worse than chance.")
    if evaluation.drift is not None:
        sentences.append(_drift(evaluation))
    if policy:
        measure = measure_of(
            policy.basis, evaluation.outcome or "outcomes", evaluation.goal or "higher"
        )
        sentences.append(
            f"The advice treats {policy.treated_share:.0%} of the records. The {measure} per "
            f"record is {spanned(policy.against_nobody)} against treating nobody, "
            f"and {spanned(policy.against_everybody)} against treating everybody."
        )
    sentences += [
        f"{_PARTS[part]} is left out: {why}." for part, why in evaluation.left_out.items()
    ]
    return [*sentences, evaluation.assumption, *evaluation.notes]


def _drift(evaluation: Evaluated) -> str:
    """Return the sentences that say whether, and in which segments, the effect has drifted."""

    def segments(verdict: bool | None) -> str:
        matching = (s for s in evaluation.segments if any(e.drift is verdict for e in s.effects))
        return ", ".join(str(segment.id) for segment in matching)

    if evaluation.forest:
        verdict = "has changed" if evaluation.drift else "has not changed beyond chance"
        ranking = "The last table tells" if evaluation.qini else "That does not tell"
        return f"The overall effect {verdict}. {ranking} whether the ranking holds."
    if evaluation.drift:
        return f"The effect has changed in segment {segments(True)}. Fit the model again."
    if untested := segments(None):
        return f"Segment {untested} could not be tested. No other effect has changed."
    return "No segment's effect has changed beyond chance."


def sections(evaluation: Evaluated) -> list[Section]:
    """Return the evaluation's tables with their plots: the effects, and any Qini curves."""
    return [_then_and_now(evaluation), *([_qini(evaluation.qini)] if evaluation.qini else [])]


def _then_and_now(evaluation: Evaluated) -> Section:
    """Return the table of each segment's fitted and new effect, with its test of drift."""
    rows, plotted = [], []
    for segment in evaluation.segments:
        for effect in segment.effects:
            arm = [effect.now.arm] if evaluation.several_arms else []
            figures = effect_text(effect.fitted), effect_text(effect.now), p_text(effect.p_adjusted)
            verdict = "changed" if effect.drift else ""
            rows.append(
                [str(segment.id), segment.rule, f"{segment.rows:,}", *arm, *figures, verdict]
            )
            name = f"{', '.join([str(segment.id), *arm])}: {segment.rule}"
            plotted.append(PlottedEffect(name, effect.now, effect.fitted.interval.estimate))
    arm = ["treatment"] if evaluation.several_arms else []
    plot: Drawing = partial(draw_effects, plotted, evaluation.scale)
    return Section(
        f"The {evaluation.scale.label}, then and now",
        [">id", "segment", ">records", *arm, ">fitted", ">now", ">adjusted p", ""],
        rows,
        name="segments",
        plot=plot,
    )


def _qini(curves: tuple[QiniCurve, ...]) -> Section:
    return Section(
        "How well the model ranks",
        ["treatment", ">lead over random targeting", ">gain from treating all"],
        [[qini.arm, spanned(qini.area), f"{qini.curve[-1].gain:,.1f}"] for qini in curves],
        "The lead is for each treated record. Above 0, the model ranks better than chance.",
        name="qini",
        plot=partial(_draw_qini, curves),
    )


def _draw_qini(curves: tuple[QiniCurve, ...], axes: "Axes") -> None:
    from matplotlib.ticker import PercentFormatter

    for index, qini in enumerate(curves):
        share, gain = np.array([(point.share, point.gain) for point in qini.curve], dtype=float).T
        axes.plot(share, gain, _LINES[index % 4], color=INK, label=f"treatment {label(qini.arm)}")
        axes.plot(
            [0, 1], [0, gain[-1]], color=GREY, linewidth=1, label="" if index else "at random"
        )
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xlabel="share targeted", ylabel="gain among the treated")
    legend_below(axes)
