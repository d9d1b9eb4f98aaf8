"""The effects that users can name, and one table read on the scales that decisions use."""

from collections.abc import Mapping
from dataclasses import replace
from pkgutil import resolve_name

import numpy as np

from hor_spark.stats.cells import Cells
from hor_spark.stats.effects import difference, risk_ratio
from hor_spark.stats.effects.base import Effect
from hor_spark.stats.effects.completed import Completed
from hor_spark.stats.effects.named import NamedEffect
from hor_spark.stats.effects.rate_ratio import RateRatio
from hor_spark.stats.effects.ratio import Ratio

# Classes of this package. The option `effect` offers them, and the first is its default.
_REGISTERED = (
    "odds_ratio.OddsRatio",
    "risk_ratio.RiskRatio",
    "difference.Difference",
    "profit.Profit",
    "doses.Slope",
    "doses.Elasticity",
)
_CLASSES = [resolve_name(f"{__package__}.{name}") for name in _REGISTERED]

EFFECTS: dict[str, NamedEffect] = {kind.name: kind() for kind in _CLASSES}
OF_RATES = risk_ratio.RiskRatio.name  # what an instrument measures
OF_ANY_OUTCOME = difference.Difference.name  # for work that needs only the arms' means
OF_MONEY = next(name for name, effect in EFFECTS.items() if effect.is_money)


def effect_under(options: Mapping[str, object]) -> NamedEffect:
    """Return the effect that a fit's options call for, as they are stated or stored."""
    named, exposure = EFFECTS[str(options["effect"])], options.get("exposure")
    within = options.get("within") and not options.get("unbought")  # an instrument has its own
    if named.name == OF_RATES and (exposure or within):
        return RateRatio(has_exposure=bool(exposure))
    return named


def as_risk_ratio(effect: Effect) -> Effect:
    """Return the risk ratio that reads the same tables as this ratio."""
    if isinstance(effect, Completed):
        return replace(effect, base=as_risk_ratio(effect.base))
    assert isinstance(effect, Ratio)
    return risk_ratio.RiskRatio(effect.continuity, weighted=effect.weighted)


def as_difference(effect: Effect, cells: Cells) -> tuple[Effect, Cells]:
    """Return a difference in means, and this ratio's tables as its own, of an outcome 0 or 1."""
    of_means: Effect = difference.Difference(weighted=effect.weighted)
    moments = [effect.moment(cells, a, 0) * np.array([b == 0, 1]) for a, b in of_means.moments]
    if isinstance(effect, Completed):
        of_means = replace(effect, base=of_means)
    return of_means, np.stack(moments, axis=-1)
