"""The results of an evaluation, as records. Their fields are named as the keys that users see."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hor_spark.model.effects import Effect, effect_under
from hor_spark.model.estimates import Interval
from hor_spark.model.records import from_plain, inlined, optional
from hor_spark.model.reports import InstrumentReport
from hor_spark.report.summary import EffectSummary


@dataclass(frozen=True, kw_only=True)
class EffectThenAndNow:
    """One arm's effect in a segment of the new rows, and whether it has drifted since the fit."""

    now: EffectSummary = inlined()
    fitted: EffectSummary
    p_value: float | None
    p_adjusted: float | None
    drift: bool | None  # None: it cannot be told


@dataclass(frozen=True)
class EvaluatedSegment:
    """A segment of the model, in the new rows."""

    id: int
    rule: str
    rows: int
    effects: tuple[EffectThenAndNow, ...]


@dataclass(frozen=True)
class QiniPoint:
    """The gain from treating the rows that the model ranks highest, up to this many."""

    rows: int
    share: float | None
    gain: float | None


@dataclass(frozen=True)
class QiniCurve:
    """One arm's curve, and its area over random targeting, per treated row."""

    arm: str
    area: Interval
    curve: tuple[QiniPoint, ...]


@dataclass(frozen=True)
class PolicyValue:
    """What following the model's decisions brings per row, in the units of `basis`."""

    treated_share: float
    everybody_arm: str  # the arm that treating everybody would use
    value: Interval
    against_nobody: Interval
    against_everybody: Interval
    basis: str


@dataclass(frozen=True)
class Evaluated:
    """A whole evaluation. A part that is None has its reason in `left_out`."""

    model_id: str
    rows: int
    effect: str
    forest: bool
    unbought: str | None
    assumption: str
    overall: tuple[EffectSummary, ...]
    segments: tuple[EvaluatedSegment, ...]
    drift: bool | None
    qini: tuple[QiniCurve, ...] | None
    policy: PolicyValue | None
    left_out: dict[str, str]
    notes: tuple[str, ...]
    instrument: InstrumentReport | None = optional()
    exposure: str | None = optional()
    outcome: str | None = optional()
    goal: str | None = optional()

    @property
    def scale(self) -> Effect:
        """The estimand, which gives its label and the value that means no effect."""
        return effect_under(vars(self))

    @property
    def several_arms(self) -> bool:
        """Whether there is more than one treated arm."""
        return len(self.overall) > 1


def read_evaluation(plain: Mapping[str, Any]) -> Evaluated:
    """Rebuild an `Evaluated` from its plain dict, by nesting the keys that `as_plain` inlined."""

    def effect(values: Mapping[str, Any]) -> Mapping[str, Any]:
        parts = {
            "range": "range_low" in values,
            "implied": "odds_ratio" in values,
            "interval": True,
        }
        return {
            **values,
            **{name: values if is_there else None for name, is_there in parts.items()},
        }

    def compared(values: Mapping[str, Any]) -> Mapping[str, Any]:
        return {**values, "now": effect(values), "fitted": effect(values["fitted"])}

    segments = [
        {**segment, "effects": list(map(compared, segment["effects"]))}
        for segment in plain["segments"]
    ]
    overall = list(map(effect, plain["overall"]))
    return from_plain(Evaluated, {**plain, "overall": overall, "segments": segments})
