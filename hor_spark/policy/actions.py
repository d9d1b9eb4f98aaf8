"""Choose an action from the value of each. An action is an arm, or a depth of discount.

Segments, a forest's rows and depths all get their verdicts from `choose`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from hor_spark.model.estimates import Interval, MeanPrices
from hor_spark.model.records import optional
from hor_spark.stats.cells import Array, finite

TREAT = "treat"
DO_NOT_TREAT = "do not treat"
CANNOT_TELL = "cannot tell"
VERDICTS = (DO_NOT_TREAT, CANNOT_TELL, TREAT)  # from the worst to the best
# The values of `Decision.basis`: the quantity that a decision tries to improve.
PROFIT = "profit"
REVENUE = "revenue"
PURCHASES = "purchases"
OUTCOME = "outcome"
_UNKNOWN = Interval()


@dataclass(frozen=True)
class EValues:
    """How strong a confounder must be to explain away a risk ratio, as E-values.

    `estimate` is for the point estimate, and `limit` for the interval's value that is nearest to 1.
    """

    estimate: float | None = None
    limit: float | None = None


@dataclass(frozen=True)
class Decision:
    """Whether to treat one node's rows, with the figures of the arm that the decision rests on."""

    action: str
    arm: str
    basis: str
    break_even: float | None
    prices: MeanPrices | None = None
    risk_ratio: Interval = _UNKNOWN
    # The largest discount that pays, as a share of the regular price; at most the observed one.
    largest_discount: Interval = _UNKNOWN
    extra_purchases: Interval = _UNKNOWN  # from treating all its rows instead of none
    e_value: EValues = field(default_factory=EValues)
    # The next two are set if the treatment is a depth or a price, and costs are known.
    best_depth: Interval | None = optional()
    profit_gain: Interval | None = optional()  # at that depth, relative to the reference depth
    # The next two are set if the treatment has arms. Both are per row, in the units of `basis`.
    # For a harmful outcome, the gain is the amount avoided.
    gain: Interval | None = optional()
    cost: float | None = None  # discounts given and contacts
    reason: str | None = None  # the code of the check that withheld the action


class Choice(NamedTuple):
    """The best action and its verdict, each as an index or an array of indices."""

    action: Array
    verdict: Array  # an index into `VERDICTS`


def choose(margins: Array) -> Choice:
    """Return the action with the best verdict, breaking ties by the largest estimate.

    `margins` [3, ..., action] says how far each action lies beyond break-even: the estimate and the
    two ends of its interval, with NaN for an open end. The verdict is "treat" if the whole interval
    is above 0, "do not treat" if it is all below, and otherwise "cannot tell". Given estimates
    alone, as [1, ..., action], their signs decide.
    """
    estimate, low, high = np.broadcast_to(margins, (3, *margins.shape[1:]))
    verdicts = 1 + (low > 0).astype(int) - (high < 0)
    best = verdicts.max(axis=-1)
    ranked = np.nan_to_num(estimate, nan=np.finfo(float).min)
    return Choice(np.where(verdicts == best[..., None], ranked, -np.inf).argmax(axis=-1), best)


def verdict_of(margin: Interval) -> str:
    """Return the verdict on one action, from how far its interval lies beyond break-even."""
    return VERDICTS[int(choose(margin.values[:, None]).verdict)]


class ActionValues(NamedTuple):
    """What each action is worth in one node."""

    figures: Sequence[Decision]  # each action's decision, with its verdict still to be set
    margins: Array  # [3, action]: see `choose`
    withheld: str | None = None  # the code of a check that allows no verdict

    def best(self) -> Decision:
        """Return the decision for the most promising action."""
        action, verdict = choose(self.margins)
        verdict_text = CANNOT_TELL if self.withheld else VERDICTS[int(verdict)]
        return replace(self.figures[int(action)], action=verdict_text, reason=self.withheld)

    def confirmed_by(self, other: "ActionValues", treat_only: bool = False) -> "ActionValues":
        """Return values whose verdicts need the intervals of `other` too, and whose ranks are its.

        Where that changes a verdict, the figures show intervals that span both, so that the
        interval beside a verdict is the one that decided it. With `treat_only`, "do not treat"
        needs no confirming.
        """
        highs = self.margins[2] if treat_only else np.maximum(self.margins[2], other.margins[2])
        margins = np.array([other.margins[0], np.minimum(self.margins[1], other.margins[1]), highs])
        is_changed = choose(margins[..., None]).verdict != choose(self.margins[..., None]).verdict
        figures = [
            _spanning(own, others) if changed else own
            for own, others, changed in zip(self.figures, other.figures, is_changed, strict=True)
        ]
        return self._replace(figures=figures, margins=margins)

    def of_arm(self, arm: str) -> "ActionValues":
        """Return the values of only those actions that belong to the treated arm `arm`."""
        indices = [index for index, figures in enumerate(self.figures) if figures.arm == arm]
        figures = [self.figures[index] for index in indices]
        return self._replace(figures=figures, margins=self.margins[:, indices])


def _spanning(own: Decision, other: Decision) -> Decision:
    """Return `own`, with each of its intervals stretched to hold the other's."""
    stretched: dict[str, Any] = {}
    for name, interval in vars(own).items():
        if isinstance(interval, Interval):
            _, lows, highs = np.array([interval.values, getattr(other, name).values]).T
            stretched[name] = Interval(interval.estimate, finite(lows.min()), finite(highs.max()))
    return replace(own, **stretched)
