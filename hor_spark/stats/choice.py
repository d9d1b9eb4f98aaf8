"""An effect by its name."""

from hor_spark.stats.difference import Difference
from hor_spark.stats.effects import Effect
from hor_spark.stats.ratios import OddsRatio, RiskRatio


def effect_named(
    name: str, continuity: float = 0.0, weighted: bool = False, origin: float = 0.0
) -> Effect:
    if name == "difference":
        return Difference(origin, weighted=weighted)
    return {"odds-ratio": OddsRatio, "risk-ratio": RiskRatio}[name](continuity, weighted=weighted)
