"""The records that hold a fitted node's estimates for each treated arm."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hor_spark.model.records import optional
from hor_spark.stats.cells import Array, finite
from hor_spark.stats.equation import Estimate
from hor_spark.stats.pricing import OF_SIBLINGS, on_sides

# Bands have different margins if their costs, as shares of the regular price, differ by more.
_MIXED_MARGINS = 0.03


@dataclass(frozen=True)
class Interval:
    """An effect on its natural scale, with its 95% interval. None is "not estimable"."""

    estimate: float | None = None
    ci_low: float | None = None
    ci_high: float | None = None

    @property
    def values(self) -> Array:
        """The array [estimate, ci_low, ci_high], with NaN for None."""
        return np.array([self.estimate, self.ci_low, self.ci_high], dtype=float)

    def mapped(self, rising: Callable[[float], float]) -> "Interval":
        """Apply the increasing function `rising` to all three values. 0 and None stay unchanged."""
        return Interval(*(value and rising(value) for value in vars(self).values()))

    def scaled(self, factor: float) -> "Interval":
        """Return the interval times a factor. A negative factor swaps the two ends."""
        estimate, low, high = vars(self.mapped(lambda value: value * factor)).values()
        return Interval(estimate, low, high) if factor >= 0 else Interval(estimate, high, low)


@dataclass(frozen=True)
class Range:
    """Bounds on an effect, given in place of an estimate when unbought rows' treatment is unknown.

    `sampled_low` and `sampled_high` enclose the intervals of the sampled scenarios, and
    `worst_case` is the estimate under the adversary's scenario.
    """

    range_low: float | None
    range_high: float | None  # None: no upper bound
    sampled_low: float | None
    sampled_high: float | None
    worst_case: Interval


@dataclass(frozen=True)
class MeanPrices:
    """The mean regular price, price paid and unit cost over one treated arm's purchases."""

    regular: float
    paid: float
    cost: float | None = None
    untreated: float | None = None  # the control purchases' regular price, where it differs
    # With ranges: what an untreated purchase earns per treated unit, where that is clearly more.
    untreated_margin: float | None = optional()
    contact: float | None = optional()  # ... and the most that contacts can add to that


@dataclass(frozen=True)
class OutcomeMeans:
    """A node's potential-outcome means: per row, if no row were treated and if all had one arm.

    There is a pair of means for each of `kinds`, such as the units sold and the amount paid.
    `covariance` is the covariance matrix of `arm_means`.
    """

    kinds: tuple[str, ...]  # see `stats.pricing`
    arm_means: tuple[float, ...]  # each kind untreated, and then each treated
    covariance: tuple[tuple[float, ...], ...]
    df: float | None  # where a few clusters call for Student's t
    row_variance: float  # of one row's money at the fit's prices, treated plus untreated
    # With witnesses, the gain's interval also covers treated means this many times as high.
    low_factor: float | None = optional()
    # With few or skewed outcomes, the middle of the gain's interval lies this many half widths
    # above the gain. It is as far below at prices at which sales lose money.
    lean: float | None = optional()
    # With siblings and clusters, the covariance has the design effect of the net gain. A figure of
    # the rows' own amounts alone takes this factor on top.
    gross_factor: float | None = optional()

    def variance(self, coefficients: Array, arm: int) -> Array:
        """Return the variance of the treated arm's contrast under `coefficients` [arm, kind]."""
        return self.variance_along(on_sides(coefficients, self.kinds)[arm].ravel())

    def variance_along(self, gradient: Array) -> Array:
        """Return the variance of a figure that has this gradient in `arm_means`."""
        is_gross = self.gross_factor and not gradient[np.isin(self.kinds * 2, OF_SIBLINGS)].any()
        factor = self.gross_factor if is_gross else 1.0
        return np.maximum(gradient @ np.array(self.covariance) @ gradient, 0) * factor


@dataclass(frozen=True)
class MarketReturns:
    """What one unit of markdown adds to each of `stats.pricing.SOLD`, at up to three stages.

    The stages are the discounted product's own gain, that less what its siblings lose, and that
    less what later weeks lose. The last one that was measured counts.
    """

    values: tuple[tuple[float, ...], ...]  # [stage][kind]
    covariance: tuple[tuple[float, ...], ...]  # of the flattened values
    df: float | None
    # The markdown that was given, in all. It is None if the treatment is not known to be a
    # discount: the figures are then for each treated unit, and only their ratios mean anything.
    markdown: float | None
    doubt: str | None = optional()  # the code of a check by which the last stage is an upper bound

    @classmethod
    def of(
        cls, values: Array, covariance: Array, df: float, markdown: float | None
    ) -> "MarketReturns":
        nested = (tuple(map(tuple, array.tolist())) for array in (values, covariance))
        return cls(next(nested), next(nested), finite(df), markdown)

    @property
    def stages(self) -> int:
        return len(self.values)

    def figure(self, weights: Array) -> Estimate:
        """Return the sum of the values under `weights` [stage, kind], with its variance."""
        flat = weights.ravel()
        variance = np.maximum(flat @ np.array(self.covariance) @ flat, 0)
        return Estimate(flat @ np.ravel(self.values), variance)


@dataclass(frozen=True)
class Implied:
    """The odds ratio that follows from an instrument's risk ratio and the rate at full price."""

    odds_ratio: float | None  # None where the discounted rate would reach 1


@dataclass(frozen=True, kw_only=True)
class Band:
    """A node's rows within one range of the dose, and their rate relative to a reference band.

    For a price, a depth is the discount as a share of the regular price.
    """

    depth: float  # the mean in the band
    depth_low: float
    depth_high: float
    purchases: int
    is_reference: bool  # the others are compared with this one
    ratio: Interval  # this band's rate over the reference band's
    curve: float | None  # the same ratio, as the node's fitted curve predicts it
    cost_share: float | None = optional()  # cost over regular price, for the band's sales
    # The units that it sold, their mean regular price and unit cost, and its `exposure` or 0.
    sold: tuple[float, ...] | None = optional()


@dataclass(frozen=True)
class Margin:
    """The mean regular price and unit cost of what a node sells."""

    regular: float
    cost: float

    def at(self, depth: Any) -> Any:
        """Return the profit on one unit at a discount of `depth`, such as 0.2 for 20% off."""
        return self.regular * (1 - depth) - self.cost


@dataclass(frozen=True)
class Response:
    """A node's dose-response by band of the dose, and a test of the fitted curve against it."""

    bands: tuple[Band, ...]
    p_value: float | None  # for the hypothesis that one curve fits all the bands
    disagrees: bool
    margin: Margin | None

    @property
    def mixes_margins(self) -> bool:
        """Whether the products that sell in different bands have clearly different margins."""
        shares = [band.cost_share for band in self.bands if band.cost_share is not None]
        return len(shares) == len(self.bands) > 1 and max(shares) - min(shares) > _MIXED_MARGINS


@dataclass(frozen=True)
class ArmEffect:
    """One treated arm against the control, in one node."""

    arm: str
    interval: Interval
    range: Range | None = None
    treated_rate: float | None = None  # the mean outcome
    control_rate: float | None = None
    few_clusters: bool = False  # a few clusters dominate, so the interval was widened
    # For decisions, where the outcome is yes or no. A range has ends and no estimate.
    risk_ratio: Interval | None = None
    risk_difference: Interval | None = None
    prices: MeanPrices | None = None
    df: float | None = optional()  # of Student's t, where its tails are heavier than normal
    difference_variance: float | None = optional()  # of what the arm adds to a row's outcome
    difference_lean: float | None = optional()  # of its interval: see `OutcomeMeans.lean`
    implied: Implied | None = optional()
    response: Response | None = optional()  # where the treatment is a number
    outcome_means: OutcomeMeans | None = optional()  # where money is counted from rows
    returns: MarketReturns | None = optional()  # where they do not follow from `outcome_means`
    plain: Interval | None = optional()  # before any correction, if there was one

    @property
    def ends(self) -> tuple[float | None, float | None]:
        """The low and high end of the range if there is one, and otherwise of the interval."""
        return ends_of(self.interval, self.range)

    @property
    def extra_outcomes(self) -> Interval:
        """What the arm adds to a row's outcome. A range has ends and no estimate."""
        if self.risk_ratio:
            return self.risk_difference or Interval()
        return Interval(None, *self.ends) if self.range else self.interval


def ends_of(interval: Interval, range_: Range | None) -> tuple[float | None, float | None]:
    """Return the ends of the range if there is one, and else of the interval."""
    return (range_.range_low, range_.range_high) if range_ else (interval.ci_low, interval.ci_high)
