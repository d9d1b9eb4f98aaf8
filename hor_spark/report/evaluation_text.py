"""An evaluation in words, tables and plots."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from hor_spark.report.advice import measure_of
from hor_spark.report.drawing import GREY, INK, Drawing, PlottedEffect, draw_effects, label
from hor_spark.report.evaluation import Evaluated, QiniCurve
from hor_spark.report.formatting import effect_text, p_text, spanned
from hor_spark.report.readings import alarms
from hor_spark.report.sections.section import Section

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PARTS = {"drift": "The drift test", "qini": "The Qini curve", "policy": "The policy's value"}
_LINES = ("-", "--", ":", "-.")


def title(found: Evaluated) -> str:
    return f"Model {found.model_id} on {found.rows:,} new rows"


def answer(found: Evaluated) -> list[str]:
    """Return the result in plain words, then its assumption and notes."""
    said, policy = alarms(found.instrument), found.policy
    if policy and (policy.against_nobody.ci_high or 0) < 0:
        said.append("The policy now does worse than treating nobody. Fit the model again.")
    if any((curve.area.ci_high or 0) < 0 for curve in found.qini or ()):
        said.append("The model now ranks rows worse than chance.")
    if found.drift is not None:
        said.append(_drift(found))
    if policy:
        measure = measure_of(policy.basis, found.outcome or "outcomes", found.goal or "higher")
        said.append(
            f"The policy treats {policy.treated_share:.0%} of rows. Per row, that is "
            f"{spanned(policy.against_nobody)} {measure} against treating nobody, "
            f"and {spanned(policy.against_everybody)} against treating everybody."
        )
    said += [f"{_PARTS[part]} is left out: {why}." for part, why in found.left_out.items()]
    return [*said, found.assumption, *found.notes]


def _drift(found: Evaluated) -> str:
    def segments(verdict: bool | None) -> str:
        listed = (s for s in found.segments if any(e.drift is verdict for e in s.effects))
        return ", ".join(str(segment.id) for segment in listed)

    if found.forest:
        verdict = "has drifted" if found.drift else "has not drifted beyond chance"
        ranking = "The Qini area tells" if found.qini else "That does not tell"
        return f"The overall effect {verdict}. {ranking} whether the ranking holds."
    if found.drift:
        return f"The effect has drifted in segment {segments(True)}. Fit the model again."
    if untested := segments(None):
        return f"Segment {untested} could not be tested. No other effect has drifted."
    return "No segment's effect has drifted beyond chance."


def sections(found: Evaluated) -> list[Section]:
    """Return its tables, each with its plot."""
    return [_then_and_now(found), *([_qini(found.qini)] if found.qini else [])]


def _then_and_now(found: Evaluated) -> Section:
    rows, plotted = [], []
    for segment in found.segments:
        for effect in segment.effects:
            arm = [effect.now.arm] if found.several_arms else []
            figures = effect_text(effect.fitted), effect_text(effect.now), p_text(effect.p_adjusted)
            verdict = "drift" if effect.drift else ""
            rows.append(
                [str(segment.id), segment.rule, f"{segment.rows:,}", *arm, *figures, verdict]
            )
            name = f"{', '.join([str(segment.id), *arm])}: {segment.rule}"
            plotted.append(PlottedEffect(name, effect.now, effect.fitted.interval.estimate))
    arm = ["arm"] if found.several_arms else []
    plot: Drawing = partial(draw_effects, plotted, found.scale)
    return Section(
        f"The {found.scale.label}, then and now",
        [">id", "rule", ">rows", *arm, ">fitted", ">now", ">adjusted p", ""],
        rows,
        name="segments",
        plot=plot,
    )


def _qini(curves: tuple[QiniCurve, ...]) -> Section:
    return Section(
        "Qini",
        ["arm", ">area over random targeting", ">gain from treating all"],
        [[own.arm, spanned(own.area), f"{own.curve[-1].gain:,.1f}"] for own in curves],
        "The area is per treated row. Above 0, the model ranks better than chance.",
        name="qini",
        plot=partial(_draw_qini, curves),
    )


def _draw_qini(curves: tuple[QiniCurve, ...], axes: "Axes") -> None:
    from matplotlib.ticker import PercentFormatter

    for place, own in enumerate(curves):
        share, gain = np.array([(point.share, point.gain) for point in own.curve], dtype=float).T
        axes.plot(share, gain, _LINES[place % 4], color=INK, label=f"arm {label(own.arm)}")
        axes.plot(
            [0, 1], [0, gain[-1]], color=GREY, linewidth=1, label="" if place else "at random"
        )
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xlabel="rows targeted", ylabel="gain among the treated")
    axes.legend()
