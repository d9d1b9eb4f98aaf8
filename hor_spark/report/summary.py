"""The summary: what a fitted model says, as records. Every report is drawn from it.

`as_plain` turns it into the dict that `Model.summary` returns, so fields are named as its keys.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

from hor_spark.model.diagnostics import Diagnostic
from hor_spark.model.effects import Effect, effect_under
from hor_spark.model.estimates import ArmEffect, Implied, Interval, Range, Response, ends_of
from hor_spark.model.funnel import Receipts
from hor_spark.model.records import inlined, optional, unlisted
from hor_spark.model.reports import InstrumentReport, Reports
from hor_spark.model.tree import Verdict
from hor_spark.policy.actions import PROFIT, REVENUE, Decision
from hor_spark.policy.advice import Advice
from hor_spark.policy.audit_plan import AuditPlan
from hor_spark.policy.returns import Returns, Steps
from hor_spark.report.stakes import Stakes
from hor_spark.report.vocabulary import Vocabulary, measure_of


@dataclass(frozen=True, kw_only=True)
class EffectSummary:
    """One treated arm against the control."""

    arm: str
    interval: Interval = inlined()
    range: Range | None = inlined()
    treated_rate: float | None
    control_rate: float | None
    few_clusters: bool
    implied: Implied | None = inlined()
    response: Response | None = optional()
    plain: Interval | None = optional()

    @classmethod
    def of(cls, effect: ArmEffect) -> Self:
        return cls(
            arm=effect.arm,
            interval=effect.interval,
            range=effect.range,
            treated_rate=effect.treated_rate,
            control_rate=effect.control_rate,
            few_clusters=effect.few_clusters,
            implied=effect.implied,
            response=effect.response,
            plain=effect.plain,
        )

    @property
    def ends(self) -> tuple[float | None, float | None]:
        """The low and high end of the range if there is one, and otherwise of the interval."""
        return ends_of(self.interval, self.range)


@dataclass(frozen=True)
class StabilitySummary:
    """A split's `Stability`, with cuts on dates and times as text."""

    resamples: int
    same_place: float
    anywhere: float
    agreement: float | None
    cuts: tuple[int | float | str, ...]


@dataclass(frozen=True, kw_only=True)
class SplitSummary:
    """A split that stands, or one that was undone for a `reason`."""

    feature: str
    depth: int
    within: str  # the rule of the node that it divides
    left: str
    right: str
    rows: int
    q: float
    p_value: float
    p_adjusted: float
    q_unclustered: float | None = optional()
    stability: StabilitySummary | None = optional()
    robust: Verdict | None = inlined()
    reason: str | None = optional()
    by_money: bool | None = optional()


@dataclass(frozen=True, kw_only=True)
class Segment:
    """A leaf of the tree."""

    id: int
    rule: str
    rows: int
    bought: int
    best_arm: str | None
    effects: tuple[EffectSummary, ...]
    decision: Decision
    net: Returns | None = optional()
    held_rows: int | None = optional()
    bought_discounted: int | None = optional()  # where only purchases are sure to show a discount


@dataclass(frozen=True)
class CheckSummary:
    """What one check found, and whether it corrected the answer, withheld it or only noted that."""

    code: str
    outcome: str
    message: str


class Group(NamedTuple):
    """Rows that share a decision: a segment, or everybody in a model without segments."""

    id: str
    rule: str
    rows: int
    effects: tuple[EffectSummary, ...]
    decision: Decision


@dataclass(frozen=True)
class RangesPart:
    """The summary's extra keys for a robust tree with ranges: its gamma, and its audit plans."""

    gamma: float
    audit_plans: tuple[AuditPlan, ...]


@dataclass(frozen=True)
class ForestPart:
    """The summary's extra keys for a forest."""

    trees: int
    treat_above: dict[str, float | None]  # each arm's break-even, on the scale of `hor_effect`
    has_intervals: bool


@dataclass(frozen=True)
class ErrorBound:
    """The paper's bound on a leaf's error, and the α, k and π₀ that this tree has."""

    log_odds_ratio: float
    alpha: float
    k: int
    cell_share: float


@dataclass(frozen=True)
class BoundPart:
    """The summary's extra key for a tree of odds ratios with known treatments.

    `error_bound` is None if the tree has no splits, or if a leaf has an empty cell.
    """

    error_bound: ErrorBound | None


@dataclass(frozen=True, kw_only=True)
class Summary:
    """Everything that the reports show of one model. docs/reference.md explains the keys."""

    model_id: str
    rows: int
    bought: int
    effect: str
    unbought: str | None
    interval_kind: str
    assumption: str
    cluster: tuple[str, ...]
    treatment: str
    outcome: str
    exposure: str | None = optional()
    within: tuple[str, ...] | None = optional()
    control: str
    goal: str
    currency: str | None = optional()  # where decisions count money
    features: tuple[str, ...]
    overall: tuple[EffectSummary, ...]
    decision: Decision
    advice: Advice | None = optional()  # unless the treatment is a number
    net: Returns | None = optional()  # of the decision's arm, if that is a discount
    steps: Steps | None = unlisted()
    splits: tuple[SplitSummary, ...]
    segments: tuple[Segment, ...]  # a forest has none
    left_out: dict[str, int]
    checks: tuple[CheckSummary, ...]
    notes: tuple[str, ...]
    doubts: tuple[str, ...] | None = optional()  # the notes that a report puts before its answer
    hints: tuple[str, ...] | None = optional()  # those on how other splits change the advice
    diagnostics: tuple[Diagnostic, ...] = unlisted()  # the codes behind notes, doubts and hints
    undone: tuple[SplitSummary, ...]
    ranges: RangesPart | None = inlined()
    forest: ForestPart | None = inlined()
    bound: BoundPart | None = inlined()
    reports: Reports = inlined()
    # The rest serves the report's first screen.
    words: Vocabulary = unlisted()
    plain_rules: dict[str, str] = unlisted()  # each node's, by its rule
    stakes: Stakes = unlisted()
    period: str | None = unlisted()  # that the amounts cover, such as "39 weeks"
    sales: float | None = unlisted()  # in that period
    test_size: int = unlisted()  # the rows of a test that would settle every "cannot tell", or 0
    has_regular_price: bool = unlisted()  # else depths are measured from the highest price
    covariates: tuple[str, ...] = unlisted()  # the columns that the estimates allow for
    states_belief: bool = unlisted()  # the user said how the unknown discounts were given

    @property
    def scale(self) -> Effect:
        """The estimand, which gives its label and the value that means no effect."""
        return effect_under(vars(self))

    @property
    def is_priced(self) -> bool:
        """Whether its decisions count money."""
        return self.decision.basis in (PROFIT, REVENUE)

    @property
    def has_costs(self) -> bool:
        """Whether its decisions weigh a gain against a cost."""
        return self.is_priced or bool(self.advice and self.advice.curve)

    @property
    def measure(self) -> str:
        """The unit of its gains, such as "extra profit"."""
        return measure_of(self.decision.basis, self.outcome, self.goal)

    def in_words(self, rule: str) -> str:
        """Return a node's rule in plain words. The root's is empty."""
        return self.plain_rules.get(rule, rule)

    def name_of(self, rule: str) -> str:
        """Return a group's name for a table or a chart."""
        return self.in_words(rule) or f"all {self.words.subjects}"

    @property
    def receipts(self) -> Receipts | None:
        """How receipts became the visits, if they did."""
        return self.reports.funnel.receipts if self.reports.funnel else None

    def size_of(self, rows: int) -> str:
        """Return a group's size. Visits that were made from receipts mean nothing as a count."""
        if self.receipts:
            return f"{rows / self.rows:.0%} of the data"
        return f"{rows:,} {self.words.units}"

    @property
    def several_arms(self) -> bool:
        """Whether there is more than one treated arm."""
        return len(self.overall) > 1

    @property
    def readings(self) -> InstrumentReport | None:
        """The report on the instrument, if the estimates are from one."""
        report = self.reports.instrument
        return report if report and report.usable else None

    @property
    def groups(self) -> list[Group]:
        """The segments as groups. A forest has the single group "everybody"."""
        segments = [Group(str(s.id), s.rule, s.rows, s.effects, s.decision) for s in self.segments]
        return segments or [Group("", "everybody", self.rows, self.overall, self.decision)]
