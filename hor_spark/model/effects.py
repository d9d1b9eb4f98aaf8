"""The estimands that the option `effect` offers. `hor_spark.estimation` has their equations."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from hor_spark.stats.cells import Array


@dataclass(frozen=True)
class DoseScale:
    """Converts between a numeric treatment x and the "depth" that reports show for it.

    The model is rate ∝ exp(θx). For a price, the depth is the discount: x = log(0.8) is a depth of
    0.2. For any other treatment, the depth is x itself.
    """

    of_price: bool  # x is log(price offered/regular price), and not the treatment itself

    def depth(self, x: Array) -> Array:
        """Return the depth for each x: for a price, the share off the regular price."""
        return -np.expm1(x) if self.of_price else x

    def level(self, depth: Array) -> Array:
        """Return the x for each depth. This inverts `depth`, with discounts capped at 99.9%."""
        return np.log1p(-np.minimum(depth, 0.999)) if self.of_price else depth


@dataclass(frozen=True, kw_only=True)
class Effect:
    """An estimand, such as the odds ratio, and the properties that other code branches on.

    Its value must rise with the treated outcome, since rankings and best arms take the largest.
    """

    name: str  # as the option spells it
    label: str  # as reports spell it
    equation: str  # the class that estimates it from known treatments, within `estimation`
    is_ratio: bool = False  # it is compared on the log scale
    numeric_outcome: bool = False  # the outcome may be any number, and not only yes or no
    is_money: bool = False  # it compares the money that rows bring, and not their outcomes
    fits_rates: bool = False  # it comes from a Poisson model of each row's rate
    dose: DoseScale | None = None  # the treatment is a number, and has no arms
    takes_prices: bool = False  # it uses the prices that a visit table supplies
    of_odds: bool = False  # it compares odds, for which the paper bounds a leaf's error
    defaults: Mapping[str, object] = field(default_factory=dict)  # the options that it changes

    @property
    def neutral(self) -> int:
        """The value that means no effect: 1 for a ratio, and otherwise 0."""
        return 1 if self.is_ratio else 0

    @property
    def measures(self) -> Literal["dose", "money", "outcome"]:
        """What the effect measures, which decides how a policy values its actions."""
        return "dose" if self.dose else "money" if self.is_money else "outcome"

    @property
    def is_amount_per_row(self) -> bool:
        """Whether it is a difference or a profit: what an arm adds to a row."""
        return not (self.is_ratio or self.dose)

    def natural(self, theta: Array) -> Array:
        """Return estimates on the scale that users see: exp(theta) for a ratio, else theta."""
        return np.exp(np.minimum(theta, 700)) if self.is_ratio else theta

    def compared(self, natural: Any) -> Array:
        """Return estimates on the scale of the tests: the log for a ratio. None becomes NaN."""
        values = np.array(natural, dtype=float)
        return np.log(np.maximum(values, 1e-300)) if self.is_ratio else values

    def at_break_even(self, needed: float, control_rate: float) -> float:
        """Convert a break-even risk ratio or difference, `needed`, to this effect's scale.

        Only an odds ratio needs converting, which takes the untreated rate. It is infinite if the
        treated rate would have to reach 1.
        """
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
    label="average gain",
    equation="tables.differences.Profit",
    numeric_outcome=True,
    is_money=True,
    takes_prices=True,
    defaults={"arms": "any"},  # under the paper's preset too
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
# A difference and a profit `within` groups follow from the same model.
RATE_RATIO, *_AMOUNTS_WITHIN = (
    replace(
        effect,
        equation="score.poisson.KnownArms",
        numeric_outcome=True,
        fits_rates=True,
        defaults={**effect.defaults, "continuity": 0.0},
    )
    for effect in (RISK_RATIO, DIFFERENCE, PROFIT_PER_ROW)
)
_WITHIN = {effect.name: effect for effect in (RATE_RATIO, *_AMOUNTS_WITHIN)}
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
    return _WITHIN.get(named.name, named) if is_within else named
