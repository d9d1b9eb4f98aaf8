"""The score equation for known treatments: Poisson pseudo-likelihood for E[y] = μ·exp(θ·doses).

Rows are counted at a provisional fit: μ is a row's fitted mean, and w is its doses minus their
fitted means. A table's sums then give the step δ from the provisional θ to the table's own,
allowing the table its own intercept k:

    k = Σy/Σμ     c = Σμw/Σμ     U = Σ(w − c)y     J = k·Σμ(w − c)²     δ = U/J

The sandwich variance is Σs(w − c)²(y − kμ)²/J², where s corrects for a row's leverage on its own
group's fixed effect. The split search takes only this one step, which makes its statistic Q a score
test. Final estimates solve for δ, treating w as normal within each arm, and the rows are counted
again until δ vanishes.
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

# The indices of a row's terms: μ, y, s, and each dose's w. The provisional θ follow the doses.
MEAN, OUTCOME, LEVERAGE, FIRST_DOSE = range(4)
_NEWTON_STEPS = 7  # Newton steps on one table; they need no pass over the rows
_LONGEST_STEP = 2.0  # limits a step's change in the furthest arm's log rate, against overshooting
_SETTLED = 0.02  # a last step longer than this, in the same units, means no solution was reached
_FLAT = 1e-6  # a dose whose variance is below this share of its mean square counts as constant
_FEW_OUTCOMES = 30  # with fewer informative outcomes, the sandwich variance is given a floor
_PARENT_OUTCOMES = 50  # in a child's variance, the parent's dispersion weighs as this many outcomes


class Layout(NamedTuple):
    """The index of each sum on a table's last axis. x is a row's vector (1, w)."""

    moments: tuple[Moment, ...]
    outcomes: Array  # [x]: Σyx
    means: Array  # [x, x]: Σμxxᵀ
    start: Array  # [dose]: Σθ over rows
    linear: int  # the number of sums above, which are the linear sums
    higher: Array  # [dose, 2]: Σμw³ and Σμw⁴
    lean: int  # the number of sums above, which are all that a lean table holds
    residuals: Array  # [2, 2, x, x]: Σs·(μ, y)(μ, y)ᵀ·xxᵀ


@cache
def layout(doses: int) -> Layout:
    """Return the `Layout` of a Poisson table with this many doses."""
    indices: dict[Moment, int] = {(): 0}

    def place(*terms: int) -> int:
        return indices.setdefault(product(*terms), len(indices))

    w = range(FIRST_DOSE, FIRST_DOSE + doses)
    x = [(), *((term,) for term in w)]

    def square(*terms: int) -> Array:
        matrix = np.empty((len(x), len(x)), dtype=int)
        for i, j in combinations_with_replacement(range(len(x)), 2):
            matrix[i, j] = matrix[j, i] = place(*terms, *x[i], *x[j])
        return matrix

    outcomes = np.array([place(OUTCOME, *factors) for factors in x])
    means = square(MEAN)
    start = np.array([place(term + doses) for term in w])
    linear = len(indices)
    higher = np.array([[place(MEAN, *[term] * power) for power in (3, 4)] for term in w])
    lean, pair = len(indices), (MEAN, OUTCOME)
    residuals = np.array([[square(LEVERAGE, first, second) for second in pair] for first in pair])
    return Layout(tuple(indices), outcomes, means, start, linear, higher, lean, residuals)


def _inverse(variance: Array, squares: Array) -> Array:
    """Return the inverse of the doses' covariance, with zeros for a dose that does not vary."""
    return masked_inverse(variance, diagonal(variance) > _FLAT * squares)


class Score(NamedTuple):
    """The parts of a table's score equation at the provisional fit, in the module's notation."""

    conditions: MomentConditions  # over all arms together
    start: Array  # the provisional θ [dose]
    outcomes: Array  # Σy
    factor: Array  # k
    squares: Array  # Σμw²/Σμ [dose]
    variance: Array  # J/Σy [dose, dose]

    @classmethod
    def of(cls, sums: Array, layout: Layout) -> Self:
        total = np.einsum("...kayl->...l", sums)
        outcomes = total[..., layout.outcomes]
        means = total[..., layout.means]
        conditions = MomentConditions.of(means[..., 0, :], outcomes[..., None, :])
        per_mean = divide(means, means[..., :1, :1], 0.0)
        return cls(
            conditions=conditions,
            start=divide(total[..., layout.start], total[..., :1], 0.0),
            outcomes=outcomes[..., 0],
            factor=divide(outcomes[..., 0], means[..., 0, 0], 0.0),
            squares=diagonal(per_mean)[..., 1:],
            variance=conditions.centred_squares(per_mean),
        )

    @property
    def centre(self) -> Array:
        """c = Σμw/Σμ: the mean of w under the fitted means, [..., dose]."""
        return self.conditions.centre

    @property
    def observed(self) -> Array:
        """Σyw/Σy: the mean of w under the observed outcomes, [..., dose]."""
        return self.centre + divide(self.conditions.sums[..., 0], self.outcomes[..., None], 0.0)

    @property
    def poisson_covariance(self) -> Array:
        """1/J [..., dose, dose]: the covariance of δ if y were Poisson."""
        return divide(_inverse(self.variance, self.squares), self.outcomes[..., None, None], 0.0)


class Tilted(NamedTuple):
    """The distribution of w when rows are weighted by μ·exp(δw), their mean after a step δ.

    It is approximated by a mixture with one normal component for each arm.
    """

    step: Array  # δ [dose]
    log_total: Array  # log Σμ·exp(δw)
    shares: Array  # [arm]: each arm's share of that total
    gaps: Array  # [arm, dose]: an arm's mean w, minus the overall mean
    mean: Array  # [dose]
    variance: Array  # [dose, dose]


class Mixture(NamedTuple):
    """The distribution of w when rows are weighted by μ, as one normal component for each arm."""

    sizes: Array  # Σμ [arm]
    means: Array  # [arm, dose]
    variances: Array  # [arm, dose, dose]

    @classmethod
    def of(cls, sums: Array, layout: Layout) -> Self:
        means = np.einsum("...kayl->...al", sums)[..., layout.means]
        per_mean = divide(means, means[..., :1, :1], 0.0)
        centres = per_mean[..., 0, 1:]
        return cls(means[..., 0, 0], centres, per_mean[..., 1:, 1:] - outer(centres, centres))

    def tilted(self, step: Array) -> Tilted:
        """Return the mixture after its weights are multiplied by exp(`step`·w)."""
        shift = applied(self.variances, step[..., None, :])
        logs = np.einsum("...aj,...j->...a", self.means + shift / 2, step)
        logs = np.where(self.sizes > 0, logs + np.log(np.maximum(self.sizes, 1e-300)), -1e300)
        largest_log = logs.max(axis=-1)
        shares = np.exp(logs - largest_log[..., None])
        log_total = largest_log + np.log(shares.sum(axis=-1))
        shares /= shares.sum(axis=-1, keepdims=True)
        mean = np.einsum("...a,...aj->...j", shares, self.means + shift)
        gaps = (self.means + shift - mean[..., None, :]) * (self.sizes > 0)[..., None]
        variance = np.einsum("...a,...aij->...ij", shares, self.variances + outer(gaps, gaps))
        return Tilted(step, log_total, shares, gaps, mean, variance)

    def solved(self, score: Score) -> tuple[Tilted, Array]:
        """Find by Newton's method the step δ at which the fitted mean of w equals Σyw/Σy.

        Return the mixture at that step, and a mask [..., dose] of the doses that converged.
        """
        deviations = np.sqrt(np.maximum(diagonal(self.variances), 0))
        tilt = self.tilted(np.zeros_like(score.centre))
        observed = score.observed
        for _ in range(_NEWTON_STEPS):
            inverse = _inverse(tilt.variance, score.squares) * (score.outcomes > 0)[..., None, None]
            increment = applied(inverse, observed - tilt.mean)
            log_rate_change = np.abs(increment) * (np.abs(tilt.gaps) + deviations).max(axis=-2)
            damping = np.maximum(log_rate_change.max(axis=-1, keepdims=True) / _LONGEST_STEP, 1)
            tilt = self.tilted(tilt.step + increment / damping)
        return tilt, (diagonal(inverse) > 0) & (log_rate_change < _SETTLED)


@dataclass(frozen=True)
class Poisson(Equation):
    """The log rate ratio θ per unit of each dose, by Poisson pseudo-likelihood.

    The doses are either one numeric treatment, or a 0/1 indicator for each treated arm.
    """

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
        """Return the table's score equation at the provisional fit."""
        return Score.of(sums, self.layout)

    def solved(self, sums: Array) -> tuple[Score, Tilted, Array]:
        """Return the table's score, the mixture at its solution, and which doses have one."""
        score = self.score(sums)
        return score, *Mixture.of(sums, self.layout).solved(score)

    def point(self, sums: Array) -> Array:
        score, tilt, exists = self.solved(sums)
        return np.where(exists, score.start + tilt.step, np.nan)

    def means(self, sums: Array) -> Array:
        by_arm = sums.sum(axis=-2)
        return divide(by_arm[..., self.layout.outcomes[0]], by_arm[..., 0])

    def informative(self, cells: Cells) -> Array:
        """Return the effective number of outcomes behind each dose's estimate: [..., dose].

        It is the number of non-zero outcomes divided by the kurtosis of w, or −1 if the dose does
        not vary. With 100 purchases and a discount on 5% of rows, it is about 5.
        """
        score = self.score(cells)
        total = np.einsum("...kayl->...l", cells)
        size = total[..., self.layout.means[0, 0], None]
        third, fourth = (divide(total[..., indices], size, 0.0) for indices in self.layout.higher.T)
        c, variance = score.centre, diagonal(score.variance)
        fourth_central = fourth - c * (4 * third - c * (6 * score.squares - 3 * c**2))
        share = divide(variance**2, np.maximum(fourth_central, variance**2), 0.0)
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
        """Return the one-step estimate θ + U/J and its variance, which split tests compare."""
        score = self.score(cells)
        poisson_covariance = score.poisson_covariance
        step = applied(poisson_covariance, score.conditions.sums[..., 0])
        variance = diagonal(poisson_covariance)
        if not self.is_lean:
            variance = self._guarded_variance(cells, score, variance, parent)
        known = (diagonal(poisson_covariance) > 0) & (variance > 0)
        return Estimate(
            *(np.where(known, values, np.nan) for values in (score.start + step, variance))
        )

    def _guarded_variance(
        self, cells: Cells, score: Score, poisson_variance: Array, parent: Cells | None
    ) -> Array:
        """Return the sandwich variance, raised where few outcomes make it unreliable.

        With few outcomes it is at least the Poisson variance times the table's dispersion. With
        `parent`, it is also raised toward what the parent's dispersion implies, if that is more.
        """
        variance = self._sandwich(cells, score)
        outcomes = self.informative(cells)
        row_dispersion = divide(self._residuals(cells, score)[..., 0, 0], score.outcomes, 0.0)
        variance = np.where(
            outcomes < _FEW_OUTCOMES,
            np.maximum(variance, row_dispersion[..., None] * poisson_variance),
            variance,
        )
        if parent is None:
            return variance
        parent_score = self.score(parent)
        dispersion = divide(
            self._sandwich(parent, parent_score), diagonal(parent_score.poisson_covariance), 0.0
        )
        parent_weight = _PARENT_OUTCOMES / (_PARENT_OUTCOMES + np.maximum(outcomes, 0))
        return variance + parent_weight * np.maximum(dispersion * poisson_variance - variance, 0)

    def _residuals(self, cells: Cells, score: Score) -> Array:
        """Return Σs(y − kμ)²xxᵀ."""
        total = np.einsum("...kayl->...l", cells)
        (mean_squares, mixed), (_, outcome_squares) = (
            (total[..., indices] for indices in row) for row in self.layout.residuals
        )
        k = score.factor[..., None, None]
        return outcome_squares - k * (2 * mixed - k * mean_squares)

    def _sandwich(self, cells: Cells, score: Score) -> Array:
        scatter = score.conditions.centred_squares(self._residuals(cells, score))
        return diagonal(sandwich(score.poisson_covariance, scatter))

    def squares(self, cells: Cells) -> Array:
        layout = self.layout
        indices = np.array([layout.means[0], layout.outcomes])
        squares = np.zeros((*cells.shape[:-1], layout.linear, layout.linear))
        squares[..., indices[:, None, :, None], indices[None, :, None, :]] = cells[
            ..., layout.residuals
        ]
        return squares

    def covariance(self, cells: Cells, parent: Cells | None = None) -> Array:
        return (
            self.score(cells).poisson_covariance
            if self.is_lean
            else super().covariance(cells, parent)
        )

    def gradient(self, cells: Cells) -> Array:
        """Return the gradient at the provisional fit, where the tests are made."""
        score = self.score(cells)
        mixture = Mixture.of(cells, self.layout)
        tilt = mixture.tilted(np.zeros_like(score.centre))
        return self._gradient_at(self.sums(cells), score, mixture, tilt)

    def derivatives(self, sums: Array) -> Array:
        score = self.score(sums)
        mixture = Mixture.of(sums, self.layout)
        return self._gradient_at(sums, score, mixture, mixture.solved(score)[0])

    def _gradient_at(self, sums: Array, score: Score, mixture: Mixture, tilt: Tilted) -> Array:
        """Return δ's gradient in the linear sums, in the shape of `derivatives`.

        δ solves Σyw/Σy − (the tilted mean of w) = 0. So its gradient is that of the left side,
        divided by the tilted mean's derivative in δ, which is the tilted variance.
        """
        layout, identity = self.layout, np.eye(self.doses)
        gradient = np.zeros((*tilt.gaps.shape, layout.linear))  # [..., arm, dose, sum]
        per_outcome = divide(1.0, score.outcomes, 0.0)[..., None, None]
        gradient[..., layout.outcomes[0]] = -tilt.mean[..., None, :] * per_outcome
        gradient[..., layout.outcomes[1:]] = identity * per_outcome[..., None]
        weight = divide(tilt.shares, mixture.sizes, 0.0)[..., None]
        by_dose = identity + outer(tilt.gaps, tilt.step[..., None, :])
        gradient[..., layout.means[0, 0]] = -weight * (tilt.gaps - applied(by_dose, mixture.means))
        gradient[..., layout.means[0, 1:]] = -weight[..., None] * by_dose
        gradient = np.einsum(
            "...mj,...ajl->...mal", _inverse(tilt.variance, score.squares), gradient
        )
        shape = (*gradient.shape[:-2], *sums.shape[-4:])
        return np.broadcast_to(gradient[..., None, :, None, :], shape)

    def influence_by_size(self, cells: Cells, by_arm: Array) -> Array:
        """Return influence functions that divide the values in `by_arm` among the rows.

        A row's share is its share of the information Σμ(w − c)².
        """
        layout, centre = self.layout, self.score(cells).centre
        share = np.zeros(layout.linear)
        share[layout.means[0, 0]], share[layout.means[0, 1:]] = centre @ centre, -2 * centre
        share[diagonal(layout.means)[1:]] = 1
        share = divide(share, (self.sums(cells) @ share).sum(), 0.0)
        influence = share[:, None] * by_arm.sum(axis=(0, 1))
        return np.broadcast_to(influence, (*cells.shape[:-1], *influence.shape))


@dataclass(frozen=True)
class KnownDose(Poisson):
    """The effect of a numeric treatment. The arm axis only separates low doses from high ones."""

    def arm_rows(self, cells: Cells) -> Array:
        return tables.rows(cells)[..., None] * [0.5, 0.5]


@dataclass(frozen=True)
class KnownArms(Poisson):
    """The effects of treated arms, each of which enters the model as a 0/1 dose."""

    def support(self, cells: Cells) -> Array:
        return np.minimum(tables.counts(cells)[..., 1], 2 * super().support(cells))
