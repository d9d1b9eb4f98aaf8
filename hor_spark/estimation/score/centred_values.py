"""Money where arms cannot be compared plainly: with an instrument, or within groups."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from hor_spark.engine.block import Block
from hor_spark.engine.statistics import Terms
from hor_spark.estimation.money.values import ValueEquation
from hor_spark.estimation.rows import MoneySizes
from hor_spark.estimation.score.moments import MomentConditions
from hor_spark.model.reports import ValueLayout
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells, divide
from hor_spark.stats.fieller import STRONG
from hor_spark.stats.pricing import CONTACT, COST, PAID, REGULAR, UNITS, contrast

_STEP = 1e-7


@dataclass(frozen=True, kw_only=True)
class CentredValues(ValueEquation):
    """Means by the score equation, with each kind of amount as its outcome in turn.

    The instrument w is a centred one, or the arms' own indicators centred within their groups. Each
    kind gets its own ratio, as a factor on the provisional `ratios`. The price paid keeps its share
    of the regular price. After the kinds, the terms are μ, each μw, and each compared kind times
    each w.
    """

    ratios: tuple[float, ...]  # provisional, for each treated arm

    @property
    def compared(self) -> list[int]:
        """The places of the kinds that a purchase has whatever its arm."""
        return [place for place, kind in enumerate(self.kinds) if kind in (UNITS, REGULAR, COST)]

    @property
    def terms(self) -> int:
        return 2 + len(self.kinds) + len(self.ratios) * (1 + len(self.compared))

    @property
    def is_guarded(self) -> bool:
        return False

    @property
    def layout(self) -> ValueLayout:
        return ValueLayout(self.kinds, self.ratios)

    def row_terms(self, block: Block, own: Terms) -> Array:
        """Return the rows' terms. Their `own` two are μ and w."""
        money, baseline, centred = super().row_terms(block, own), own[0], np.atleast_2d(own[1])
        crossed = [baseline, *money[1:][self.compared]]
        return np.vstack([money, baseline, *(term * centred for term in crossed)])

    def bounds(self, sizes: MoneySizes, weight: float, value: float) -> list[float]:
        money = super().bounds(sizes, weight, value)
        crossed = [weight, *(money[1 + place] for place in self.compared)]
        return [*money, weight, *(size * value for size in crossed for _ in self.ratios)]

    def with_weights(self, weighted: bool) -> Self:
        return self

    def stratum_factors(self, sums: Array) -> Array:
        return np.outer(np.arange(sums.shape[1]) == 0, np.ones(sums.shape[2]))

    def _conditions(self, sums: Array) -> MomentConditions:
        """Return the equation of each compared kind. The kind is their last leading axis."""
        by_arm, instruments = sums[..., 0, :, :, :].sum(axis=-2), len(self.ratios)
        first = 1 + len(self.kinds)
        baseline = by_arm[..., first : first + 1 + instruments].sum(axis=-2)
        outcomes = by_arm[..., self._outcome_places].swapaxes(-2, -3)
        return MomentConditions.of(baseline[..., None, :], outcomes)

    @property
    def _outcome_places(self) -> Array:
        """Where the terms vx of each compared kind v lie: [kind, x]."""
        crossed = np.arange(self.terms - len(self.compared) * len(self.ratios), self.terms)
        return np.c_[1 + np.array(self.compared), crossed.reshape(len(self.compared), -1)]

    def _factors(self, sums: Array) -> Array:
        """Return each treated arm's effect on each compared kind: [..., kind, treated arm]."""
        conditions = self._conditions(sums)
        factors = np.array(self.ratios) * conditions.ratios()[0]
        is_absent = (
            np.abs(conditions.sums).sum(axis=(-2, -1)) == 0
        )  # as a cost that is 0 on every row
        return np.where(is_absent[..., None], factors[..., :1, :], factors)

    def arm_means(self, sums: Array) -> Array:
        by_arm = sums.sum(axis=(-4, -2))
        size, own = by_arm[..., 0], np.moveaxis(by_arm[..., 1 : 1 + len(self.kinds)], -1, -2)
        factors = self._factors(sums)
        factors = np.concatenate([np.ones_like(factors[..., :1]), factors], axis=-1)
        seen = own[..., self.compared, :]
        deflated = np.where(seen != 0, seen / factors, 0.0).sum(axis=-1, keepdims=True)
        found = np.zeros_like(own)
        found[..., self.compared, :] = divide(
            deflated * factors, size.sum(axis=-1)[..., None, None]
        )
        if PAID in self.kinds:
            paid = self.kinds.index(PAID)
            base = self.kinds.index(REGULAR if REGULAR in self.kinds else UNITS)
            share = divide(own[..., paid, :], own[..., base, :], 0.0)
            found[..., paid, :] = found[..., base, :] * share
        if CONTACT in self.kinds:
            contact = self.kinds.index(CONTACT)
            found[..., contact, :] = divide(own[..., contact, :], size, 0.0)
        found = np.moveaxis(found, -1, -2)
        treated = found[..., 1:, :]
        return np.stack([np.broadcast_to(found[..., :1, :], treated.shape), treated], axis=-2)

    def derivatives_of(self, coefficients: Array, sums: Array) -> Array:
        """Return the gradient by finite differences. It is the same for both outcomes."""
        figure = partial(contrast, coefficients, kinds=self.kinds)
        merged = sums.sum(axis=-2, keepdims=True)
        value = figure(self.arm_means(merged))
        steps = _STEP * np.abs(merged).sum(axis=(-4, -3, -2))
        found = np.zeros((*value.shape, *sums.shape[-4:]))
        for stratum, arm, term in np.ndindex(*merged.shape[-4:-2], self.terms):
            moved = merged.copy()
            moved[..., stratum, arm, 0, term] += steps[..., term]
            change = divide(figure(self.arm_means(moved)) - value, steps[..., term, None], 0.0)
            found[..., stratum, arm, :, term] = change[..., None]
        return found

    def support(self, cells: Cells) -> Array:
        """Return each arm's purchases, or −1 where one instrument says too little of the money."""
        conditions, places = self._conditions(self.sums(cells)), self._outcome_places
        of_purchases = self.squares(cells)[..., 0, :, 1, :, :]
        squares = of_purchases[..., places[:, :, None], places[:, None, :]].swapaxes(-3, -4)
        is_absent = ~squares.any(axis=(-2, -1))
        is_strong = ((conditions.strength(squares) >= STRONG) | is_absent).all(axis=-2)
        return np.where(is_strong, cells[..., 0, :, 1, tables.COUNT], -1.0)

    def arm_rows(self, cells: Cells) -> Array:
        return tables.rows(cells[..., :1, :, :, :])[..., None] * [0.5, 0.5]
