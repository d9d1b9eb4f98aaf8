"""The rule by which a policy gives any row its offer. `report/offer_sql.py` writes it as SQL.

Rows are drawn by the MD5 digest of their id, since every SQL dialect has that one hash.
"""

from dataclasses import dataclass, field
from hashlib import md5
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.model.amounts import Single
from hor_spark.model.diagnostics import Diagnostic
from hor_spark.model.values import categories, floats
from hor_spark.policy.budget import Total
from hor_spark.stats.cells import Array
from hor_spark.stats.knapsack import Path

NO_OFFER = -1
# A digest's first 12 hexadecimal digits order a group's rows, and the first 4 of those are the
# row's lot. The next 8 draw the control group.
ORDER_DIGITS, LOT_DIGITS, CONTROL_DIGITS = 12, 4, 8
LOTS = 16**LOT_DIGITS
# The control group costs nothing. It keeps this much weight in the knapsack, so that a group which
# lies wholly in it is still chosen, or not, as it would have been.
HELD_BACK = 1e-12
_LEAST_SPENT = 0.9  # of a budget that binds, unless many rows are drawn together
WHOLE_FLOATS = 9e18  # below this, an id that is stored as a float counts as its whole number
# Rows are grouped by their cost's share of the price, to a tenth of a point.
COST_SHARE_EDGES = (np.arange(1_000) + 0.5) / 1_000
HIGHEST_COST_SHARE = 10.0  # a higher cost, or a negative one, counts as missing


@dataclass(frozen=True)
class Draws:
    """Draws rows at random, and the same ones on every engine and run."""

    ids: tuple[str, ...] = ()  # without any, rows are drawn by their position
    floating: frozenset[str] = frozenset()  # those of them that are stored as floats
    seed: int = 0
    control_share: float = 0.0
    is_stated: bool = False  # the user named the ids for this policy, so a table must have them

    @property
    def control_cut(self) -> int:
        """A row is in the control group if its digits for that are below this number."""
        return int(self.control_share * 16**CONTROL_DIGITS)

    def __call__(self, table: pa.Table) -> tuple[Array, Array]:
        """Return each row's lot, and whether it is in the control group."""
        texts = [pc.fill_null(self._text(name, table[name]), "") for name in self.ids]
        joined = pc.binary_join_element_wise(str(self.seed), *texts, "|").cast(pa.binary())
        digests = b"".join(md5(id_, usedforsecurity=False).digest() for id_ in joined.to_pylist())
        words = np.frombuffer(digests, ">u2").reshape(-1, 8).astype(np.int64)
        return words[:, 0], (words[:, 3] << 16 | words[:, 4]) < self.control_cut

    def _text(self, name: str, column: pa.ChunkedArray) -> pa.Array:
        if name not in self.floating:
            return categories(column)
        values = floats(column)
        is_whole = np.abs(values) < WHOLE_FLOATS
        whole = np.floor(np.where(is_whole, values, 0)).astype(np.int64)
        return categories(pa.array(whole, mask=~is_whole))


class Split(NamedTuple):
    """The group in which the budget ends: its rows with a lot below `cut` get this action."""

    group: int
    action: int
    cut: int


class Margins(NamedTuple):
    """How a segment's rows are grouped by their margins. One without any has no offer."""

    unit_cost: Single
    highest: Array  # [group]: its highest cost share. A segment's groups are in rising order.


@dataclass(frozen=True)
class OfferRule:
    """Each group's action and place in the list. An action is an index into `actions`."""

    actions: tuple[str, ...]  # the treated arms, or names of the depths
    segment: Array  # [group]: its segment, or its band in a forest
    action: Array  # [group]
    priority: Array  # [group]: rows are ranked by this, and then by their draw
    split: Split | None = None
    draws: Draws = field(default_factory=Draws)
    id_choices: tuple[tuple[str, ...], ...] = ()  # a table is drawn by the first that it has
    depths: Array | None = None
    price: Single | None = None  # the regular one, for depths
    margins: Margins | None = None

    @property
    def amount_columns(self) -> list[str]:
        """The columns of prices and costs that the rule reads."""
        amounts = self.price, self.margins and self.margins.unit_cost
        return [amount for amount in amounts if isinstance(amount, str)]

    @property
    def draws_offers(self) -> bool:
        """Whether a row's offer, and not only its rank, depends on its draw."""
        return bool(self.split or self.draws.control_share)


def cut_within(weights: Array, share: float) -> int:
    """Return the most lots, from the lowest, whose `weights` [lot] stay within a share of all."""
    within = weights.cumsum().searchsorted(share * weights.sum() * (1 + 1e-12), side="right")
    return min(int(within), LOTS - 1)


def whole_actions(path: Path, budget: float | None) -> tuple[Array, Split | None]:
    """Return the action [group] that all of a group's rows get, and the step that only some do."""
    taken = path.taken(budget)
    shares = path.shares_after(np.floor(taken))
    action = np.c_[shares, ~shares.any(axis=1)].argmax(axis=1)
    action[action == shares.shape[1]] = NO_OFFER
    for step in np.flatnonzero(taken % 1):
        return action, Split(int(path.group[step]), int(path.target[step]), int(taken[step] * LOTS))
    return action, None


def on_draws(
    rule: OfferRule, budget: float | None, total: Total, control_rows: int
) -> list[Diagnostic]:
    """Return a note if a table's rows have no ids to draw by, or too few different ones."""
    if not rule.draws.ids:
        return [Diagnostic("offers_by_position")] * rule.draws_offers
    expected = rule.draws.control_share * (total.rows + control_rows)
    is_uneven = abs(control_rows - expected) > expected / 2 + 4 * expected**0.5
    is_short = bool(rule.split and budget and total.cost < _LEAST_SPENT * budget)
    return [Diagnostic("coarse_draw")] * (is_uneven or is_short)
