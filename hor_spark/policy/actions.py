"""From what each action is worth to the one to take. An action is an arm, or a depth of discount.

Segments, a forest's rows and depths all get their verdicts from `choose`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from hor_spark.model.estimates import Interval, MeanPrices
from hor_spark.model.records import optional
from hor_spark.stats.cells import Array

TREAT, DO_NOT_TREAT, CANNOT_TELL = "treat", "do not treat", "cannot tell"
VERDICTS = (DO_NOT_TREAT, CANNOT_TELL, TREAT)  # from the worst to the best
PROFIT, REVENUE, PURCHASES, OUTCOME = "profit", "revenue", "purchases", "outcome"  # the bases
_UNKNOWN = Interval()


@dataclass(frozen=True)
class EValues:
    """How strong a confounder must be to explain away the estimate, and its interval's limit."""

    estimate: float | None = None
    limit: float | None = None


@dataclass(frozen=True)
class Decision:
    """What to do with one node's rows, and the figures of the arm that it was judged by."""

    action: str
    arm: str
    basis: str
    break_even: float | None
    prices: MeanPrices | None = None
    risk_ratio: Interval = _UNKNOWN
    # The largest that pays, as a share of the regular price; at most the one that was seen.
    largest_discount: Interval = _UNKNOWN
    extra_purchases: Interval = _UNKNOWN  # from treating all its rows instead of none
    e_value: EValues = field(default_factory=EValues)
    # Where the treatment is a depth or a price, and costs are known.
    best_depth: Interval | None = optional()
    profit_gain: Interval | None = optional()  # there, as a share of that at the reference depth
    # Where it has arms. Both are per row, in the units of `basis`; for a harm, what is avoided.
    gain: Interval | None = optional()
    cost: float | None = None  # discounts given and contacts


class Choice(NamedTuple):
    """The best of several actions. Each is a place, or an array of places."""

    action: Array
    verdict: Array  # in `VERDICTS`


def choose(margins: Array) -> Choice:
    """Return the action with the best verdict, and among those with the largest estimate.

    `margins` [3, ..., action] say how far each action lies beyond break-even: an estimate, and the
    ends of its interval, with NaN for an open one. An action pays if its whole interval is above 0,
    and loses if that is below. With estimates alone, [1, ..., action], their signs decide.
    """
    estimate, low, high = np.broadcast_to(margins, (3, *margins.shape[1:]))
    verdicts = 1 + (low > 0).astype(int) - (high < 0)
    best = verdicts.max(axis=-1)
    ranked = np.nan_to_num(estimate, nan=np.finfo(float).min)
    return Choice(np.where(verdicts == best[..., None], ranked, -np.inf).argmax(axis=-1), best)


class ActionValues(NamedTuple):
    """What each action is worth in one node."""

    figures: Sequence[Decision]  # by action: the decision for it, but for the verdict
    margins: Array  # [3, action]: see `choose`

    def best(self) -> Decision:
        """Return the decision for the most promising action."""
        action, verdict = choose(self.margins)
        return replace(self.figures[int(action)], action=VERDICTS[int(verdict)])

    def of_arm(self, arm: str) -> "ActionValues":
        """Return those actions that are of one treated arm."""
        places = [place for place, figures in enumerate(self.figures) if figures.arm == arm]
        return ActionValues([self.figures[place] for place in places], self.margins[:, places])
