"""Money where arms cannot be compared plainly: with an instrument, or within groups."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from hor_spark.engine.block import Block
from hor_spark.engine.statistics import Terms
from hor_spark.estimation.money.values import ValueEquation
from hor_spark.estimation.rows import MoneySizes
from hor_spark.model.reports import ValueLayout
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells, divide
from hor_spark.stats.fieller import STRONG
from hor_spark.stats.pricing import CONTACT, COST, PAID, REGULAR, UNITS, contrast

_STEP = 1e-7


@dataclass(frozen=True, kw_only=True)
class CentredValues(ValueEquation):
    """Levels come from a centred instrument w, or from arms that are centred within their groups.

    With μ a row's fitted rate, Σ(w − c)·ρ·v = 0 over the rows of stratum 0, where c = Σwμ/Σμ. That
    tells for each kind v the factor ρ by which a treated arm's `ratios` overstate its effect on
    that kind. The price paid keeps its share of the regular price. After the kinds, the terms are
    μ, each μw, and each compared kind times each w.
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

    def _sides(self, sums: Array) -> tuple[Array, Array]:
        """Return Σ(w − c)v as [..., kind, w, arm], and c."""
        read, first, doses = (
            sums[..., 0, :, :, :].sum(axis=-2),
            1 + len(self.kinds),
            len(self.ratios),
        )
        fitted = read[..., first : first + 1 + doses].sum(axis=-2)
        centre = divide(fitted[..., 1:], fitted[..., :1], 0.0)
        crossed = read[..., first + 1 + doses :].reshape(*read.shape[:-1], -1, doses)
        plain = read[..., 1:][..., self.compared, None]
        return np.moveaxis(crossed - centre[..., None, None, :] * plain, -3, -1), centre

    def _factors(self, sums: Array) -> Array:
        """Return each treated arm's effect on each compared kind: [..., kind, treated arm]."""
        sides, _ = self._sides(sums)
        system, identity = sides[..., 1:], np.eye(len(self.ratios))
        present = np.einsum("...ii->...i", system) > 0
        system = np.where(present[..., :, None] & present[..., None, :], system, identity)
        singular = np.linalg.det(system)[..., None, None] == 0
        found = np.linalg.solve(np.where(singular, identity, system), -sides[..., :1])[..., 0]
        factors = divide(np.array(self.ratios), np.where(present & ~singular[..., 0], found, 0))
        unused = np.abs(sides).sum(axis=(-2, -1))[..., None] == 0  # a cost that is 0 on every row
        return np.where(unused, factors[..., :1, :], factors)

    def levels(self, sums: Array) -> Array:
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

    def slopes_of(self, coefficients: Array, sums: Array) -> Array:
        """Return the gradient by finite differences. It is the same for both outcomes."""
        figure = partial(contrast, coefficients, kinds=self.kinds)
        merged = sums.sum(axis=-2, keepdims=True)
        value = figure(self.levels(merged))
        steps = _STEP * np.abs(merged).sum(axis=(-4, -3, -2))
        found = np.zeros((*value.shape, *sums.shape[-4:]))
        for stratum, arm, term in np.ndindex(*merged.shape[-4:-2], self.terms):
            moved = merged.copy()
            moved[..., stratum, arm, 0, term] += steps[..., term]
            change = divide(figure(self.levels(moved)) - value, steps[..., term, None], 0.0)
            found[..., stratum, arm, :, term] = change[..., None]
        return found

    def filled(self, cells: Cells) -> Array:
        """Return each arm's purchases, or −1 where one instrument says too little of the money."""
        sides, centre = self._sides(self.sums(cells))
        squares, centre = self.squares(cells)[..., 0, :, 1, :, :], centre[..., None, :]
        plain = 1 + np.array(self.compared)
        crossed = self.terms - len(plain) + np.arange(len(plain))
        scatter = squares[..., crossed, crossed] - centre * (
            2 * squares[..., plain, crossed] - centre * squares[..., plain, plain]
        )
        signed = np.moveaxis(sides[..., 0, :] * [-1, 1], -1, -2)
        strong = (signed >= STRONG * np.sqrt(np.maximum(scatter, 0))).all(axis=-1)
        return np.where(strong, cells[..., 0, :, 1, tables.COUNT], -1.0)

    def arm_rows(self, cells: Cells) -> Array:
        return tables.rows(cells[..., :1, :, :, :])[..., None] * [0.5, 0.5]
