"""How well the score model tells which purchases were discounted."""

from functools import partial
from typing import TYPE_CHECKING

from hor_spark.model.reports import LearnedScore
from hor_spark.report.drawing import GREY, INK, legend_below
from hor_spark.report.sections.section import Part, Section
from hor_spark.report.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def score_models(summary: Summary) -> Section | None:
    """Return the table of the score models' held-out accuracy, or None if no model was learned."""
    used = summary.reports.score_model
    if not isinstance(used, LearnedScore):
        return None
    models, rows = summary.reports.score_models or (used,), []
    for model in models:
        is_marked = len(models) > 1 and model.model == used.model
        figures = model.auc, model.brier, model.calibration_error
        main_features = list(model.importances.items())[:3]
        rows.append(
            [
                f"{model.model} (used)" if is_marked else model.model,
                *(f"{figure:.3f}" for figure in figures),
                ", ".join(f"{name} {share:.0%}" for name, share in main_features),
            ]
        )
    return Section(
        "The score model, on held-out purchases",
        ["model", ">AUC", ">Brier", ">calibration error", "main features"],
        rows,
        "It predicts which purchases were discounted. Scenarios rest on it; certificates do not.",
        name="calibration",
        plot=partial(_draw_calibration, used),
        part=Part.METHOD,
        in_terminal=len(models) > 1,
    )


def _draw_calibration(model: LearnedScore, axes: "Axes") -> None:
    predicted = [group.predicted for group in model.calibration]
    observed = [group.observed for group in model.calibration]
    axes.axline((predicted[0], predicted[0]), slope=1, color=GREY, linestyle="--", label="perfect")
    axes.plot(predicted, observed, "o", color=INK, label="purchases with similar scores")
    axes.set(xlabel="predicted to be discounted", ylabel="were discounted")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")
    legend_below(axes)
