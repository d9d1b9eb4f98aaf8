"""The curve of a policy's gain against its budget."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from hor_spark.policy.budget import BudgetPoint, Total
from hor_spark.report.drawing import GREEN, GREY, INK, WIDTH, label, legend_below
from hor_spark.report.formatting import rounded

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_budget(
    curve: Sequence[BudgetPoint],
    measure: str,
    chosen: Total,
    name: str,
    currency: str | None,
    axes: "Axes",
) -> None:
    """Draw gain against budget with its 95% band, and mark the policy `chosen` as `name`."""
    axes.figure.set_size_inches(WIDTH, 2.7)  # type: ignore[union-attr]
    budgets = [point.budget for point in curve]
    gain, low, high = np.array([list(vars(point.gain).values()) for point in curve], dtype=float).T
    axes.fill_between(budgets, low, high, color=GREY, alpha=0.25, linewidth=0, label="likely range")
    axes.plot(budgets, gain, color=INK, label="expected result for each budget")
    if chosen.rows and chosen.gain.estimate is not None:
        axes.plot(chosen.cost, chosen.gain.estimate, "s", color=GREEN, label=name, clip_on=False)
    axes.axhline(0, color=GREY, linestyle="--", linewidth=1)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(lambda value, _: rounded(value, currency))
    axes.locator_params(nbins=4)
    axes.set(xlabel="your budget for offers", ylabel=label(measure, 30))
    legend_below(axes)
