"""The value equation for fits with an instrument or fixed effects, where raw arm means mislead."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from hor_spark.engine.block import Block
from hor_spark.engine.statistics import Terms
from hor_spark.estimation.money.values import ValueEquation
from hor_spark.estimation.rows import MoneyBounds
from hor_spark.estimation.score.moments import MomentConditions
from hor_spark.model.reports import ValueLayout
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells, divide
from hor_spark.stats.fieller import STRONG
from hor_spark.stats.pricing import CONTACT, OF_SIBLINGS, PAID, REGULAR, SOLD, UNITS, contrast

_STEP = 1e-7  # the relative step of finite differences: near the square root of float precision
_MOVED_SUMS = 1 << 18  # the sums that finite differences evaluate at once, which fit the cache
_MOST_VISIT_WEIGHT = 32.0  # the most that a lone visit weighs in an instrumented fit


@dataclass(frozen=True, kw_only=True)
class CentredValues(ValueEquation):
    """Estimates potential-outcome means by the score equation, with each kind as the outcome.

    w is a centred instrument, or the arms' indicators centred within their groups, and μ is a row's
    fitted baseline. Each kind of amount gets its own ratio, as a factor on the provisional
    `ratios`. The price paid keeps its observed share of the regular price, or with
    `weighs_paid` its share in the sales that w accounts for.

    A row's terms are its weight, the kinds, μ, μ times each w, and each `compared` kind times each
    w. A kind of the siblings' is summed times w, which shows what the row's discount does to them.
    """

    ratios: tuple[float, ...]  # provisional, for each treated arm
    # For an instrument, which may move deep discounts more than shallow ones, and no coupon at all.
    # The last term is then the amount paid times w.
    weighs_paid: bool = False

    @property
    def compared(self) -> list[int]:
        """The indices of the kinds that get a ratio: units, regular price and cost.

        A purchase has the same amount of these whatever its arm, unlike the price paid.
        """
        return [index for index, kind in enumerate(self.kinds) if kind in SOLD]

    @property
    def _crossed(self) -> list[int]:
        """The indices of the kinds that are summed times w too."""
        return self.compared + ([self.kinds.index(PAID)] if self.weighs_paid else [])

    @property
    def _of_siblings(self) -> Array:
        """The indices of the siblings' kinds."""
        return np.flatnonzero([kind in OF_SIBLINGS for kind in self.kinds])

    @property
    def terms(self) -> int:
        return 2 + len(self.kinds) + len(self.ratios) * (1 + len(self._crossed))

    @property
    def is_guarded(self) -> bool:
        return False

    @property
    def layout(self) -> ValueLayout:
        return ValueLayout(self.kinds, self.ratios, weighs_paid=self.weighs_paid or None)

    def row_terms(self, block: Block, base_terms: Terms) -> Array:
        """Return the rows' terms [term, row]. `base_terms` holds their μ and w."""
        money = super().row_terms(block, base_terms)
        baseline = base_terms[0]
        centred = np.atleast_2d(base_terms[1])
        money[1 + self._of_siblings] *= centred[0] * block.get("visit_weight", 1.0)
        crossed = [baseline, *money[1:][self._crossed]]
        return np.vstack([money, baseline, *(term * centred for term in crossed)])

    def bounds(self, sizes: MoneyBounds, weight: float, value: float) -> list[float]:
        money = super().bounds(sizes, weight, value)
        for index in self._of_siblings:
            money[1 + index] *= value * _MOST_VISIT_WEIGHT
        crossed = [weight, *(money[1 + index] for index in self._crossed)]
        return [*money, weight, *(size * value for size in crossed for _ in self.ratios)]

    def with_weights(self, weighted: bool) -> Self:
        return self

    def stratum_factors(self, sums: Array) -> Array:
        return np.outer(np.arange(sums.shape[1]) == 0, np.ones(sums.shape[2]))

    def _conditions(self, sums: Array) -> MomentConditions:
        """Return the moment conditions of each compared kind, on the last of the batch axes."""
        by_arm = sums[..., 0, :, :, :].sum(axis=-2)
        instruments = len(self.ratios)
        first = 1 + len(self.kinds)
        baseline = by_arm[..., first : first + 1 + instruments].sum(axis=-2)
        outcomes = by_arm[..., self._outcome_indices].swapaxes(-2, -3)
        return MomentConditions.of(baseline[..., None, :], outcomes)

    @property
    def _outcome_indices(self) -> Array:
        """For each compared kind v, the indices of the terms v and each v·w: [kind, 1 + w]."""
        first = 2 + len(self.kinds) + len(self.ratios)
        crossed = first + np.arange(len(self.compared) * len(self.ratios))
        own = 1 + np.array(self.compared)[:, None]
        return np.hstack([own, crossed.reshape(len(own), -1)])

    def _kind_ratios(self, sums: Array) -> Array:
        """Return each treated arm's ratio for each compared kind: [..., kind, treated arm]."""
        conditions = self._conditions(sums)
        factors = np.array(self.ratios) * conditions.ratios()[0]
        # A kind that is 0 on every row, as a cost may be, takes the ratio of the units.
        is_absent = np.abs(conditions.sums).sum(axis=(-2, -1)) == 0
        return np.where(is_absent[..., None], factors[..., :1, :], factors)

    def arm_means(self, sums: Array) -> Array:
        by_arm = sums.sum(axis=(-4, -2))
        size = by_arm[..., 0]
        totals = np.moveaxis(by_arm[..., 1 : 1 + len(self.kinds)], -1, -2)
        factors = self._kind_ratios(sums)
        factors = np.concatenate([np.ones_like(factors[..., :1]), factors], axis=-1)
        observed = totals[..., self.compared, :]
        untreated_total = np.where(observed != 0, observed / factors, 0.0).sum(
            axis=-1, keepdims=True
        )
        means = np.zeros_like(totals)
        means[..., self.compared, :] = divide(
            untreated_total * factors, size.sum(axis=-1)[..., None, None]
        )
        base = self.kinds.index(REGULAR if REGULAR in self.kinds else UNITS)
        # The discounted sales that w accounts for.
        discounted = by_arm[..., 1, self._outcome_indices[self.compared.index(base), 1], None]
        if len(siblings := self._of_siblings):
            change = divide(totals[..., siblings, :].sum(axis=-1), discounted)
            means[..., siblings, 1] = change * means[..., base, 1:]
        if PAID in self.kinds:
            paid = self.kinds.index(PAID)
            share = divide(totals[..., paid, :], totals[..., base, :], 0.0)
            if self.weighs_paid:
                share[..., 1:] = divide(by_arm[..., 1, -1:], discounted)
            means[..., paid, :] = means[..., base, :] * share
        if CONTACT in self.kinds:
            contact = self.kinds.index(CONTACT)
            means[..., contact, :] = divide(totals[..., contact, :], size, 0.0)
        means = np.moveaxis(means, -1, -2)
        treated = means[..., 1:, :]
        return np.stack([np.broadcast_to(means[..., :1, :], treated.shape), treated], axis=-2)

    def derivatives_of(self, coefficients: Array, sums: Array) -> Array:
        """Return the gradient by finite differences. It is the same for both outcomes."""
        contrast_of = partial(contrast, coefficients, kinds=self.kinds)
        merged = sums.sum(axis=-2, keepdims=True)
        value = contrast_of(self.arm_means(merged))
        steps = _STEP * np.abs(merged).sum(axis=(-4, -3, -2))
        gradient = np.zeros((*value.shape, *sums.shape[-4:]))
        entries = np.array(list(np.ndindex(*merged.shape[-4:-2], self.terms)))
        together = max(1, _MOVED_SUMS // max(1, merged.size))
        for first in range(0, len(entries), together):
            stratum, arm, term = entries[first : first + together].T
            step = np.moveaxis(steps[..., term], -1, 0)
            moved = np.repeat(merged[None], len(term), axis=0)
            moved[np.arange(len(term)), ..., stratum, arm, 0, term] += step
            change = divide(contrast_of(self.arm_means(moved)) - value, step[..., None], 0.0)
            gradient[..., stratum, arm, :, term] = change[..., None]
        return gradient

    def support(self, cells: Cells) -> Array:
        """Return each arm's purchases, or −1 where the instrument is weak for a compared kind."""
        conditions = self._conditions(self.sums(cells))
        indices = self._outcome_indices
        of_purchases = self.squares(cells)[..., 0, :, 1, :, :]
        squares = of_purchases[..., indices[:, :, None], indices[:, None, :]].swapaxes(-3, -4)
        is_absent = ~squares.any(axis=(-2, -1))
        is_strong = ((conditions.strength(squares) >= STRONG) | is_absent).all(axis=-2)
        return np.where(is_strong, cells[..., 0, :, 1, tables.COUNT], -1.0)

    def arm_rows(self, cells: Cells) -> Array:
        return tables.rows(cells[..., :1, :, :, :])[..., None] * [0.5, 0.5]
