"""What a fit records beside its nodes. A field's name is its key in the model and summary."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from hor_spark.model.estimates import Interval
from hor_spark.model.funnel import FUNNEL_KEY, Funnel
from hor_spark.model.records import optional
from hor_spark.stats.cells import Array

_Z_TRAFFIC = 3.291  # one sound store of a thousand reaches this


@dataclass(frozen=True)
class AuditSample:
    """The unbought rows whose discounts were looked up."""

    audited_rows: int
    unbought_rows: int
    discounted_share: float


@dataclass(frozen=True)
class Overlap:
    """The distribution of one arm's propensity over all rows, and the arm's effective size."""

    arm: str
    rows: int
    effective_rows: int
    propensity_low: float  # the 1% point
    propensity_median: float
    propensity_high: float  # the 99% point
    without_overlap: float  # the share of rows that had almost no chance of this arm


@dataclass(frozen=True)
class Balance:
    """The arms' largest standardized difference in one confounder, before and after weighting."""

    confounder: str
    before: float
    after: float


@dataclass(frozen=True)
class Weights:
    """How the propensity weights were learned, and how well they work."""

    folds: int
    largest_weight: float
    overlap: tuple[Overlap, ...]
    balance: tuple[Balance, ...]


@dataclass(frozen=True)
class Adjustment:
    """The outcome model by which the estimates are adjusted."""

    features: tuple[str, ...]  # the most useful first
    r_squared: float  # within arms, allowing for what the model gains by fitting the same rows
    is_doubly_robust: bool  # propensity weights work beside it
    narrower: float = 0.0  # the share that it takes off the intervals of all rows


@dataclass(frozen=True)
class Holdout:
    """The numbers of rows that chose the splits, and that were held out for the intervals."""

    search_rows: int
    held_rows: int


@dataclass(frozen=True)
class ScoreGroup:
    """Held-out purchases with similar scores, and their discounted share."""

    purchases: int
    predicted: float
    observed: float


@dataclass(frozen=True)
class LearnedScore:
    """A model of which purchases were discounted, with its accuracy on held-out purchases."""

    model: str
    purchases: int
    auc: float
    brier: float
    calibration_error: float
    calibration: tuple[ScoreGroup, ...]
    importances: dict[str, float]  # the largest first


@dataclass(frozen=True, kw_only=True)
class ConstantScore:
    """Records that all rows got one discount score, because there was too little to learn from."""

    model: Literal["constant"] = "constant"
    purchases: int
    auc: None = None


@dataclass(frozen=True, kw_only=True)
class ScoreColumn:
    """Records that the discount scores came from a column of the user's, and not from a model."""

    model: Literal["column"] = "column"
    column: str


@dataclass(frozen=True)
class Imputation:
    """One imputation method's results: the mean and standard deviation over its data sets.

    `share` is the discounted share of unbought rows, and `effect` is the overall effect.
    """

    method: str
    data_sets: int
    share: float | None
    share_sd: float | None
    effect: float | None
    effect_sd: float | None


@dataclass(frozen=True)
class Reference:
    """The scenario that the adversary's budget is measured from."""

    kind: str  # "paper", "flat" or "column"
    share: float  # of unbought rows, discounted
    score: list[float] | None = optional()  # the paper's is a curve: each score bin's mean,
    discounted: list[float] | None = optional()  # and its discounted share


@dataclass(frozen=True)
class PlainSegment:
    """A segment of the tree that grew without an adversary."""

    rule: str
    rows: int
    estimate: float | None
    ci_low: float | None
    ci_high: float | None


@dataclass(frozen=True)
class SampledScenarios:
    """A summary of the sampled scenarios, by the share of unbought rows that each discounts."""

    count: int
    within_budget: int
    score_bins: int
    treated_share_mean: float
    treated_share_sd: float
    reference_share: float
    worst_case_share: float


@dataclass(frozen=True)
class RankingCheck:
    """One arm's observed effect in the two halves of a forest's out-of-bag ranking."""

    arm: str
    rows: int
    upper_half: Interval
    lower_half: Interval
    p_value: float | None
    better_than_chance: bool


@dataclass(frozen=True)
class ProductDay:
    """One product on one day, counting only the visits that have a witness's reading."""

    date: str
    visits: int
    reading: float  # the mean: 1 is discounted, and 0 is full price
    bought: int


@dataclass(frozen=True)
class ExampleProduct:
    """The product that weighs most in an estimate from witnesses."""

    item: str
    days: tuple[ProductDay, ...]


@dataclass(frozen=True)
class AroundStart:
    """Visits to all products, `day` days after the witnesses' readings show a discount start."""

    day: int
    visits: int
    reading: float
    rate: float  # of purchases, on one mix of the products


@dataclass(frozen=True, kw_only=True)
class InstrumentReport:
    """The strength and the checks of an instrument, or of witnesses.

    `reason` is set only if the instrument is too weak. The fields after it are set only for usable
    witnesses.
    """

    usable: bool
    strength: float  # the least of the signed ratios that must reach 4
    coverage: float  # the share of rows that have a value of the instrument
    reason: str | None = optional()  # why the instrument is not usable
    lead_z: float | None = optional()
    traffic_z: float | None = optional()
    # Three risk ratios of all rows: per day, per visit, and per day near the changes of a reading.
    # The last is None where too few changes are seen.
    per_day: Interval | None = optional()
    per_visit: Interval | None = optional()
    near_changes: Interval | None = optional()
    peak_z: float | None = optional()  # how far `per_day` lies above `near_changes`
    is_near_changes: bool | None = optional()  # all estimates are from those days alone
    leading_share: float | None = optional()  # of the evidence, in the ten leading products
    example: ExampleProduct | None = optional()
    around_start: tuple[AroundStart, ...] | None = optional()

    @property
    def draws_visits(self) -> bool:
        """Whether discounts clearly change the number of visits."""
        return abs(self.traffic_z or 0) >= _Z_TRAFFIC

    @property
    def lowers_intervals(self) -> bool:
        """Whether the estimates are from all days, and must also hold near the changes."""
        return bool(self.near_changes) and not self.is_near_changes

    def low_factor(self, half_width: Any) -> Array:
        """Return the factor that takes a ratio's low end down to that of the days near changes.

        `half_width` is the ratio's log over that of its low end. One segment's days near changes
        are too few, so it takes the gap between the two estimates of all rows, and the gap's error.
        """
        assert self.per_day and self.near_changes
        (usual, usual_low, _), (near, near_low, _) = (
            np.log(interval.values) for interval in (self.per_day, self.near_changes)
        )
        extra = max((near - near_low) ** 2 - (usual - usual_low) ** 2, 0)
        shift = near - usual + half_width - np.sqrt(half_width**2 + extra)
        return np.exp(np.minimum(np.nan_to_num(shift), 0))


@dataclass(frozen=True)
class ValueLayout:
    """What a forest stores to rebuild its value equation: the kinds of sums that it counted."""

    kinds: tuple[str, ...]
    ratios: tuple[float, ...] | None = optional()  # the provisional ratios of `CentredValues`
    weighs_paid: bool | None = optional()  # as in `CentredValues`
    # Those of `AdjustedValues`, by arm. They are empty where amounts are taken in proportion.
    slopes: tuple[tuple[float, ...], ...] | None = optional()


@dataclass(frozen=True)
class Money:
    """Records that a fit counted money, and how many missing amounts it had to fill in."""

    has_unit_cost: bool
    filled_in: dict[str, int]  # the number of rows, by the name of the option that they lack
    markdown: float | None = optional()  # what the discounts that were given took off, in all
    markdown_by_segment: tuple[float, ...] | None = optional()
    sales: float | None = optional()  # what all purchases paid


@dataclass(frozen=True)
class Duration:
    """A length of time, such as 121 weeks."""

    count: int
    unit: Literal["day", "week", "month", "period"]


@dataclass(frozen=True)
class Market:
    """The rows that compete for the same purchases. Gains are net of what siblings lose."""

    columns: tuple[str, ...]  # empty for the user's day; for receipts, any category
    # How returns were measured, unless each row was valued together with its siblings.
    method: Literal["receipts", "periods", "depths"] | None = optional()
    period: Duration | None = optional()  # that a table of products by period covers


@dataclass(frozen=True)
class BalanceCheck:
    """A check of random assignment: the feature that best predicts a row's arm, with its test."""

    feature: str
    difference: float  # between a treated arm and the control, in standard deviations
    p_adjusted: float
    predicts_arm: bool
    is_adjusted: bool  # by weights, strata or groups


@dataclass(frozen=True)
class Reports:
    """The reports of a fit's steps. A step that did not run leaves None, and no key in the JSON."""

    funnel: Funnel | None = optional(FUNNEL_KEY)
    audited: AuditSample | None = optional()
    instrument: InstrumentReport | None = optional()
    weights: Weights | None = optional()
    adjustment: Adjustment | None = optional()
    balance: BalanceCheck | None = optional()
    money: Money | None = optional()
    market: Market | None = optional()
    holdout: Holdout | None = optional()
    score_model: LearnedScore | ConstantScore | ScoreColumn | None = optional()
    score_models: tuple[LearnedScore, ...] | None = optional()
    imputations: tuple[Imputation, ...] | None = optional()
    reference: Reference | None = optional()
    plain_tree: tuple[PlainSegment, ...] | None = optional()
    scenarios: SampledScenarios | None = optional()
    importances: dict[str, float] | None = optional()  # a forest's, the largest first
    out_of_bag: tuple[RankingCheck, ...] | None = optional()

    @property
    def ranks_well(self) -> bool:
        """Whether a forest ranks rows better than chance out of bag, for some arm."""
        return any(check.better_than_chance for check in self.out_of_bag or ())
