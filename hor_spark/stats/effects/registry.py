"""An effect by its name, and the same table on other scales."""

from dataclasses import replace

import numpy as np

from hor_spark.stats.cells import Cells
from hor_spark.stats.completed import Completed
from hor_spark.stats.effects.base import Effect
from hor_spark.stats.effects.difference import Difference
from hor_spark.stats.effects.ratio import OddsRatio, Ratio, RiskRatio


def effect_named(
    name: str, continuity: float = 0.0, weighted: bool = False, origin: float = 0.0
) -> Effect:
    if name == "difference":
        return Difference(origin, weighted=weighted)
    return {"odds-ratio": OddsRatio, "risk-ratio": RiskRatio}[name](continuity, weighted=weighted)


def as_risk_ratio(effect: Effect) -> Effect:
    """For a ratio's own tables."""
    if isinstance(effect, Completed):
        return replace(effect, base=as_risk_ratio(effect.base))
    assert isinstance(effect, Ratio)
    return RiskRatio(effect.continuity, weighted=effect.weighted)


def as_difference(effect: Effect, cells: Cells) -> tuple[Effect, Cells]:
    """A ratio's tables as those of a difference, whose outcome is 0 or 1."""
    difference: Effect = Difference(weighted=effect.weighted)
    moments = [effect.moment(cells, a, 0) * np.array([b == 0, 1]) for a, b in difference.moments]
    if isinstance(effect, Completed):
        difference = replace(effect, base=difference)
    return difference, np.stack(moments, axis=-1)
