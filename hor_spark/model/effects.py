"""The effects that users can name under `effect`: what each one is, apart from its arithmetic."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from hor_spark.stats.cells import Array


@dataclass(frozen=True)
class DoseScale:
    """How a numeric treatment x, for which the rate is proportional to exp(θx), is shown."""

    of_price: bool  # x is log(price offered/regular price), and not the treatment itself

    def depth(self, x: Array) -> Array:
        """Return the dose as people say it: for a price, the share off the regular one."""
        return -np.expm1(x) if self.of_price else x

    def level(self, depth: Array) -> Array:
        """Return the x of that depth."""
        return np.log1p(-np.minimum(depth, 0.999)) if self.of_price else depth


@dataclass(frozen=True, kw_only=True)
class Effect:
    """One effect. It must rise with the outcome, since rankings and best arms take the largest."""

    name: str  # as the option spells it
    label: str  # as a sentence does
    equation: str  # the class that estimates it from known treatments, within `estimation`
    is_ratio: bool = False  # it is compared on the log scale
    numeric_outcome: bool = False  # it reads any number, and not only yes or no
    is_money: bool = False  # a row's value is what it brought, and not its outcome
    fits_rates: bool = False  # it comes from a Poisson model of each row's rate
    dose: DoseScale | None = None  # the treatment is a number, and has no arms
    takes_prices: bool = False  # it uses the prices that a visit table supplies
    of_odds: bool = False  # it compares odds, for which the paper bounds a leaf's error
    defaults: Mapping[str, object] = field(default_factory=dict)  # the options that it changes

    @property
    def neutral(self) -> int:
        """Its value where the treatment does nothing."""
        return 1 if self.is_ratio else 0

    @property
    def measures(self) -> Literal["dose", "money", "outcome"]:
        """What it tells, from which follows how its actions are valued."""
        return "dose" if self.dose else "money" if self.is_money else "outcome"

    def natural(self, theta: Array) -> Array:
        """Return values as users see them, from the scale on which they are compared."""
        return np.exp(np.minimum(theta, 700)) if self.is_ratio else theta

    def compared(self, natural: Any) -> Array:
        """Return values on the scale on which they are compared. None becomes NaN."""
        values = np.array(natural, dtype=float)
        return np.log(np.maximum(values, 1e-300)) if self.is_ratio else values

    def at_break_even(self, needed: float, control_rate: float) -> float:
        """Return its value at the risk ratio, or the difference, that just pays."""
        if not self.of_odds:
            return needed
        treated_rate = needed * control_rate
        return needed * (1 - control_rate) / (1 - treated_rate) if treated_rate < 1 else math.inf


ODDS_RATIO = Effect(
    name="odds-ratio",
    label="odds ratio",
    equation="tables.ratios.OddsRatio",
    is_ratio=True,
    takes_prices=True,
    of_odds=True,
)
RISK_RATIO = Effect(
    name="risk-ratio",
    label="risk ratio",
    equation="tables.ratios.RiskRatio",
    is_ratio=True,
    takes_prices=True,
)
DIFFERENCE = Effect(
    name="difference",
    label="difference",
    equation="tables.differences.Difference",
    numeric_outcome=True,
)
PROFIT_PER_ROW = Effect(
    name="profit",
    label="gain per row",
    equation="tables.differences.Profit",
    numeric_outcome=True,
    is_money=True,
    takes_prices=True,
    defaults={"arms": "any"},
)
SLOPE = Effect(
    name="slope",
    label="slope",
    equation="score.poisson.KnownDose",
    is_ratio=True,
    numeric_outcome=True,
    fits_rates=True,
    dose=DoseScale(of_price=False),
    defaults={"continuity": 0.0, "min_ratio": 1.0},  # any other ratio would depend on the unit
)
ELASTICITY = Effect(
    name="elasticity",
    label="elasticity",
    equation="score.poisson.KnownDose",
    numeric_outcome=True,
    fits_rates=True,
    dose=DoseScale(of_price=True),
    takes_prices=True,
    defaults={"continuity": 0.0},
)
# What the risk ratio becomes where known arms are compared `within` groups, or per `exposure`.
RATE_RATIO = replace(
    RISK_RATIO,
    equation="score.poisson.KnownArms",
    numeric_outcome=True,
    fits_rates=True,
    defaults={"continuity": 0.0},
)
# The option `effect` offers these, and the first is its default.
_OFFERED = (ODDS_RATIO, RISK_RATIO, DIFFERENCE, PROFIT_PER_ROW, SLOPE, ELASTICITY)
EFFECTS = {effect.name: effect for effect in _OFFERED}


def effect_under(options: Mapping[str, object]) -> Effect:
    """Return the effect that a fit's options call for, as they are stated or stored."""
    named = EFFECTS[str(options["effect"])]
    if named is RISK_RATIO and options.get("exposure"):
        return replace(RATE_RATIO, label="rate ratio")
    # An instrument has a `within` of its own.
    is_within = options.get("within") and not options.get("unbought")
    return RATE_RATIO if named is RISK_RATIO and is_within else named
