"""The score equation for known treatments: Poisson pseudo-likelihood for E[y] = μ·exp(ψ·doses).

Rows are counted at a provisional fit: μ is a row's fitted mean, and w its doses less their fitted
means. A table then tells the step δ from that fit to its own, under an intercept of its own:

    k = Σy/Σμ     c = Σμw/Σμ     U = Σ(w − c)y     J = k·Σμ(w − c)²     δ = U/J

with the sandwich variance Σs(w − c)²(y − kμ)²/J². s undoes a row's pull on its own group's fit.
That one step makes a split's Q a score test. Estimates solve for δ, taking w as normal within
each arm, and the fit counts rows again until δ vanishes.
"""

from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple, Self

import numpy as np

from hor_spark.estimation.score.moments import (
    MomentConditions,
    applied,
    diagonal,
    masked_inverse,
    outer,
    sandwich,
)
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells, Moment, divide, product
from hor_spark.stats.equation import Equation, Estimate, Settings

MEAN, OUTCOME, LEVERAGE, FIRST_DOSE = range(4)  # the terms; the provisional ψ follow the doses
_STEPS, _LONGEST_STEP, _SETTLED = 7, 2.0, 0.02  # the last two in log rate, at the furthest arm
_FLAT = 1e-6  # of a dose's mean square: with less variance, it does not vary
_FEW_OUTCOMES = 30  # below which a sandwich is not believed alone
_PARENT_OUTCOMES = 50  # that a parent's dispersion counts for, in a child's


class Layout(NamedTuple):
    """Where a table holds which sums. x is a row's 1 and then its w."""

    moments: tuple[Moment, ...]
    outcomes: Array  # [x]: Σyx
    means: Array  # [x, x]: Σμxxᵀ
    start: Array  # [dose]: Σψ over rows
    linear: int  # how many the sums up to here are
    higher: Array  # [dose, 2]: Σμw³ and Σμw⁴
    lean: int  # likewise
    residuals: Array  # [2, 2, x, x]: Σs·(μ, y)(μ, y)ᵀ·xxᵀ


@cache
def layout(doses: int) -> Layout:
    places: dict[Moment, int] = {(): 0}

    def place(*terms: int) -> int:
        return places.setdefault(product(*terms), len(places))

    w = range(FIRST_DOSE, FIRST_DOSE + doses)
    x = [(), *((term,) for term in w)]

    def square(*terms: int) -> Array:
        found = np.empty((len(x), len(x)), dtype=int)
        for i, j in combinations_with_replacement(range(len(x)), 2):
            found[i, j] = found[j, i] = place(*terms, *x[i], *x[j])
        return found

    outcomes, means = np.array([place(OUTCOME, *own) for own in x]), square(MEAN)
    start, linear = np.array([place(term + doses) for term in w]), len(places)
    higher = np.array([[place(MEAN, *[term] * power) for power in (3, 4)] for term in w])
    lean, pair = len(places), (MEAN, OUTCOME)
    residuals = np.array([[square(LEVERAGE, first, second) for second in pair] for first in pair])
    return Layout(tuple(places), outcomes, means, start, linear, higher, lean, residuals)


def _inverse(variance: Array, squares: Array) -> Array:
    """Return the inverse of the doses' covariance, with zeros for a dose that does not vary."""
    return masked_inverse(variance, diagonal(variance) > _FLAT * squares)


class Score(NamedTuple):
    """A table's score equation, at the provisional fit."""

    conditions: MomentConditions  # over all arms together
    start: Array  # ψ [dose]
    outcomes: Array  # Σy
    factor: Array  # k
    squares: Array  # Σμw²/Σμ [dose]
    variance: Array  # J/Σy [dose, dose]

    @classmethod
    def of(cls, sums: Array, at: Layout) -> Self:
        total = np.einsum("...kayl->...l", sums)
        outcomes, means = total[..., at.outcomes], total[..., at.means]
        conditions = MomentConditions.of(means[..., 0, :], outcomes[..., None, :])
        per_mean = divide(means, means[..., :1, :1], 0.0)
        return cls(
            conditions=conditions,
            start=divide(total[..., at.start], total[..., :1], 0.0),
            outcomes=outcomes[..., 0],
            factor=divide(outcomes[..., 0], means[..., 0, 0], 0.0),
            squares=diagonal(per_mean)[..., 1:],
            variance=conditions.centred_squares(per_mean),
        )

    @property
    def centre(self) -> Array:
        """c [dose]."""
        return self.conditions.centre

    @property
    def observed(self) -> Array:
        """Σyw/Σy [dose]."""
        return self.centre + divide(self.conditions.sums[..., 0], self.outcomes[..., None], 0.0)

    @property
    def plain(self) -> Array:
        """1/J: the covariance of δ if y were Poisson."""
        return divide(_inverse(self.variance, self.squares), self.outcomes[..., None, None], 0.0)


class Tilted(NamedTuple):
    """The fitted means after a step δ, as a mixture of one normal law of w for each arm."""

    step: Array  # δ [dose]
    log_total: Array  # log Σμ·exp(δw)
    shares: Array  # [arm]
    gaps: Array  # [arm, dose]: an arm's mean w, less that of all
    mean: Array  # [dose]
    variance: Array  # [dose, dose]


class Mixture(NamedTuple):
    """A table's Σμ [arm], with the mean [arm, dose] and the covariance of w under μ."""

    sizes: Array
    means: Array
    variances: Array

    @classmethod
    def of(cls, sums: Array, at: Layout) -> Self:
        means = np.einsum("...kayl->...al", sums)[..., at.means]
        per_mean = divide(means, means[..., :1, :1], 0.0)
        centres = per_mean[..., 0, 1:]
        return cls(means[..., 0, 0], centres, per_mean[..., 1:, 1:] - outer(centres, centres))

    def tilted(self, step: Array) -> Tilted:
        shift = applied(self.variances, step[..., None, :])
        logs = np.einsum("...aj,...j->...a", self.means + shift / 2, step)
        logs = np.where(self.sizes > 0, logs + np.log(np.maximum(self.sizes, 1e-300)), -1e300)
        top = logs.max(axis=-1)
        shares = np.exp(logs - top[..., None])
        log_total = top + np.log(shares.sum(axis=-1))
        shares /= shares.sum(axis=-1, keepdims=True)
        mean = np.einsum("...a,...aj->...j", shares, self.means + shift)
        gaps = (self.means + shift - mean[..., None, :]) * (self.sizes > 0)[..., None]
        variance = np.einsum("...a,...aij->...ij", shares, self.variances + outer(gaps, gaps))
        return Tilted(step, log_total, shares, gaps, mean, variance)

    def solved(self, score: Score) -> tuple[Tilted, Array]:
        """Return the tilt whose mean w is the outcomes' own, and the doses for which one exists."""
        spread = np.sqrt(np.maximum(diagonal(self.variances), 0))
        tilt, observed = self.tilted(np.zeros_like(score.centre)), score.observed
        for _ in range(_STEPS):
            inverse = _inverse(tilt.variance, score.squares) * (score.outcomes > 0)[..., None, None]
            more = applied(inverse, observed - tilt.mean)
            reach = np.abs(more) * (np.abs(tilt.gaps) + spread).max(axis=-2)
            shortened = np.maximum(reach.max(axis=-1, keepdims=True) / _LONGEST_STEP, 1)
            tilt = self.tilted(tilt.step + more / shortened)
        return tilt, (diagonal(inverse) > 0) & (reach < _SETTLED)


@dataclass(frozen=True)
class Poisson(Equation):
    """ψ for each of `doses`: one number, or an indicator for each treated arm."""

    doses: int = 1
    is_ratio: bool = True
    is_lean: bool = False  # its tables lack the sandwich's sums, so y is taken for Poisson

    @classmethod
    def of(cls, settings: Settings) -> Self:
        return cls(settings.arms - 1, settings.is_ratio, weighted=settings.weighted)

    def lean(self) -> Self:
        return replace(self, is_lean=True)

    @property
    def is_guarded(self) -> bool:
        return not self.is_lean

    @property
    def layout(self) -> Layout:
        return layout(self.doses)

    @property
    def moments(self) -> tuple[Moment, ...]:
        return self.layout.moments[: self.layout.lean if self.is_lean else None]

    @property
    def linear(self) -> tuple[Moment, ...]:
        return self.layout.moments[: self.layout.linear]

    def sums(self, cells: Cells) -> Array:
        return cells[..., : self.layout.linear]

    def score(self, sums: Array) -> Score:
        return Score.of(sums, self.layout)

    def solved(self, sums: Array) -> tuple[Score, Tilted, Array]:
        """Return the equation, its solution, and the doses for which it has one."""
        score = self.score(sums)
        return score, *Mixture.of(sums, self.layout).solved(score)

    def point(self, sums: Array) -> Array:
        score, tilt, exists = self.solved(sums)
        return np.where(exists, score.start + tilt.step, np.nan)

    def means(self, sums: Array) -> Array:
        by_arm = sums.sum(axis=-2)
        return divide(by_arm[..., self.layout.outcomes[0]], by_arm[..., 0])

    def informative(self, cells: Cells) -> Array:
        """Return the outcomes other than 0 that tell of each dose: all, over w's kurtosis.

        With 100 purchases and a discount on 5% of rows, that is about 5.
        """
        score, total = self.score(cells), np.einsum("...kayl->...l", cells)
        size = total[..., self.layout.means[0, 0], None]
        third, fourth = (divide(total[..., own], size, 0.0) for own in self.layout.higher.T)
        c, variance = score.centre, diagonal(score.variance)
        centred = fourth - c * (4 * third - c * (6 * score.squares - 3 * c**2))
        share = divide(variance**2, np.maximum(centred, variance**2), 0.0)
        outcomes = tables.counts(cells)[..., 1].sum(axis=-1, keepdims=True)
        return np.where(variance > _FLAT * score.squares, outcomes * share, -1.0)

    def support(self, cells: Cells) -> Array:
        # Halved, because an even experiment has that many in each of its two arms.
        by_dose = self.informative(cells) / 2
        return np.concatenate([by_dose.max(axis=-1, keepdims=True), by_dose], axis=-1)

    def estimate(self, cells: Cells, parent: Cells | None = None) -> Estimate:
        value = self.point(cells)
        variance = self.tested(cells, parent).variance
        return Estimate(np.where(np.isnan(variance), np.nan, value), variance + 0 * value)

    def tested(self, cells: Cells, parent: Cells | None) -> Estimate:
        score = self.score(cells)
        plain = score.plain
        step = applied(plain, score.conditions.sums[..., 0])
        variance = diagonal(plain)
        if not self.is_lean:
            variance = self._guarded(cells, score, variance, parent)
        known = (diagonal(plain) > 0) & (variance > 0)
        return Estimate(*(np.where(known, own, np.nan) for own in (score.start + step, variance)))

    def _guarded(self, cells: Cells, score: Score, plain: Array, parent: Cells | None) -> Array:
        """Return the sandwich variance, raised where few outcomes leave it to chance."""
        own, outcomes = self._sandwich(cells, score), self.informative(cells)
        floor = divide(self._residuals(cells, score)[..., 0, 0], score.outcomes, 0.0)
        own = np.where(outcomes < _FEW_OUTCOMES, np.maximum(own, floor[..., None] * plain), own)
        if parent is None:
            return own
        above = self.score(parent)
        dispersion = divide(self._sandwich(parent, above), diagonal(above.plain), 0.0)
        borrowed = _PARENT_OUTCOMES / (_PARENT_OUTCOMES + np.maximum(outcomes, 0))
        return own + borrowed * np.maximum(dispersion * plain - own, 0)

    def _residuals(self, cells: Cells, score: Score) -> Array:
        """Return Σs(y − kμ)²xxᵀ."""
        total = np.einsum("...kayl->...l", cells)
        (squared, mixed), (_, own) = ((total[..., p] for p in row) for row in self.layout.residuals)
        k = score.factor[..., None, None]
        return own - k * (2 * mixed - k * squared)

    def _sandwich(self, cells: Cells, score: Score) -> Array:
        scatter = score.conditions.centred_squares(self._residuals(cells, score))
        return diagonal(sandwich(score.plain, scatter))

    def squares(self, cells: Cells) -> Array:
        at = self.layout
        places = np.array([at.means[0], at.outcomes])
        squares = np.zeros((*cells.shape[:-1], at.linear, at.linear))
        squares[..., places[:, None, :, None], places[None, :, None, :]] = cells[..., at.residuals]
        return squares

    def covariance(self, cells: Cells, parent: Cells | None = None) -> Array:
        return self.score(cells).plain if self.is_lean else super().covariance(cells, parent)

    def gradient(self, cells: Cells) -> Array:
        """Return the gradient at the provisional fit, where the tests are made."""
        score, mixture = self.score(cells), Mixture.of(cells, self.layout)
        tilt = mixture.tilted(np.zeros_like(score.centre))
        return self._slopes(self.sums(cells), score, mixture, tilt)

    def derivatives(self, sums: Array) -> Array:
        score, mixture = self.score(sums), Mixture.of(sums, self.layout)
        return self._slopes(sums, score, mixture, mixture.solved(score)[0])

    def _slopes(self, sums: Array, score: Score, mixture: Mixture, tilt: Tilted) -> Array:
        """Return the gradient of Σyw/Σy less the tilted mean of w, over that mean's derivative."""
        at, identity = self.layout, np.eye(self.doses)
        found = np.zeros((*tilt.gaps.shape, at.linear))  # [..., arm, dose, sum]
        per_outcome = divide(1.0, score.outcomes, 0.0)[..., None, None]
        found[..., at.outcomes[0]] = -tilt.mean[..., None, :] * per_outcome
        found[..., at.outcomes[1:]] = identity * per_outcome[..., None]
        weight = divide(tilt.shares, mixture.sizes, 0.0)[..., None]
        by_dose = identity + outer(tilt.gaps, tilt.step[..., None, :])
        found[..., at.means[0, 0]] = -weight * (tilt.gaps - applied(by_dose, mixture.means))
        found[..., at.means[0, 1:]] = -weight[..., None] * by_dose
        found = np.einsum("...mj,...ajl->...mal", _inverse(tilt.variance, score.squares), found)
        shape = (*found.shape[:-2], *sums.shape[-4:])
        return np.broadcast_to(found[..., None, :, None, :], shape)

    def influence_by_size(self, cells: Cells, by_arm: Array) -> Array:
        """Return the form that hands out the values by the rows' information, μ(w − c)²."""
        at, centre = self.layout, self.score(cells).centre
        share = np.zeros(at.linear)
        share[at.means[0, 0]], share[at.means[0, 1:]] = centre @ centre, -2 * centre
        share[diagonal(at.means)[1:]] = 1
        share = divide(share, (self.sums(cells) @ share).sum(), 0.0)
        form = share[:, None] * by_arm.sum(axis=(0, 1))
        return np.broadcast_to(form, (*cells.shape[:-1], *form.shape))


@dataclass(frozen=True)
class KnownDose(Poisson):
    """The treatment is a number. The table's arm axis only parts low doses from high ones."""

    def arm_rows(self, cells: Cells) -> Array:
        return tables.rows(cells)[..., None] * [0.5, 0.5]


@dataclass(frozen=True)
class KnownArms(Poisson):
    """Each treated arm's indicator is a dose."""

    def support(self, cells: Cells) -> Array:
        return np.minimum(tables.counts(cells)[..., 1], 2 * super().support(cells))
