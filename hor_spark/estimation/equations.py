"""Build the `Equation` for an effect, and convert it to the other scales that decisions use."""

from dataclasses import replace
from pkgutil import resolve_name

import numpy as np

from hor_spark.estimation.tables.completed import Completed
from hor_spark.estimation.tables.differences import Difference
from hor_spark.estimation.tables.ratios import Ratio, RiskRatio
from hor_spark.model.effects import Effect
from hor_spark.stats.cells import Cells
from hor_spark.stats.equation import Equation, Settings


def equation_of(effect: Effect, settings: Settings) -> Equation:
    """Return the equation that estimates the effect from rows whose treatments are known."""
    equation: Equation = resolve_name(f"{__package__}.{effect.equation}").of(settings)
    return equation


def as_risk_ratio(ratio: Equation) -> Equation:
    """Return the risk-ratio equation that works on the same tables as the equation `ratio`."""
    if isinstance(ratio, Completed):
        return replace(ratio, base=as_risk_ratio(ratio.base))
    assert isinstance(ratio, Ratio)
    return RiskRatio(ratio.continuity, weighted=ratio.weighted)


def as_difference(ratio: Equation, cells: Cells) -> tuple[Equation, Cells]:
    """Return a difference-in-means equation, and the ratio's `cells` converted to its layout.

    The outcome is 0 or 1, so the sums of the outcome and of its square follow from the counts.
    """
    difference: Equation = Difference(weighted=ratio.weighted)
    moments = [ratio.moment(cells, a, 0) * np.array([b == 0, 1]) for a, b in difference.moments]
    if isinstance(ratio, Completed):
        difference = replace(ratio, base=difference)
    return difference, np.stack(moments, axis=-1)


def as_means(equation: Equation) -> Equation:
    """Return an equation for the difference in weighted means, under the same design.

    If `equation` infers the treatments of unbought rows (it is `Completed`), so does the result.
    """
    difference = Difference(weighted=True)
    if isinstance(equation, Completed):
        return replace(equation, base=difference, weighted=True)
    return difference
